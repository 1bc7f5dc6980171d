//! Saving usage, stock, plans, anchors, overrides and lockouts, so that quotas survive a restart.
//!
//! The calls are on [`Engine`](crate::Engine) and [`Limiter`](crate::Limiter).
//!
//! ```
//! use ratewell::{Limit, Limiter, Options};
//! use std::time::Duration;
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("quotas");
//! let limits = [Limit::monthly(30_000)];
//! let (limiter, _) = Limiter::restore_file(limits.clone(), Options::new(), &path)?;
//! let saver = limiter.saver(&path, Duration::from_secs(10), |error| eprintln!("{error}"))?;
//! drop(limiter.check("alice")?);
//! saver.stop()?;
//!
//! let (limiter, restored) = Limiter::restore_file(limits, Options::new(), &path)?;
//! assert_eq!(limiter.usage("alice")[0].used(), 1);
//! assert!(restored.dropped().is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod calls;
mod file;
mod frames;
mod restore;
mod save;
mod saver;
mod values;

pub use restore::{Dropped, Restored};
pub use saver::Saver;

use crate::error::{Error, ErrorKind};
use std::io;

fn corrupt(what: &str) -> Error {
    Error::new(ErrorKind::Snapshot, format!("the snapshot is corrupt: {what}"))
}

fn failed(doing: &str, error: &io::Error) -> Error {
    Error::new(ErrorKind::Io, format!("cannot {doing} the snapshot: {error}"))
}
