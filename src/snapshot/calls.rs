//! The same calls on `Limiter` and `Engine`.

use super::restore::restore;
use super::{Restored, Saver, file, save};
use crate::decide::{CompiledPolicy, Options};
use crate::engine::Engine;
use crate::error::Error;
use crate::limit::Limit;
use crate::limiter::Limiter;
use crate::policy::Policy;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

fn restore_file(
    policy: Policy,
    options: Options,
    reloads: bool,
    path: &Path,
) -> Result<(CompiledPolicy, Restored), Error> {
    options.validate()?;
    match file::open(path)? {
        Some(mut file) => {
            restore(policy, options, reloads, &mut file).map_err(|error| error.in_file(path))
        }
        None => Ok((CompiledPolicy::new(policy, options, reloads)?, Restored::default())),
    }
}

macro_rules! snapshots {
    ($owner:ident, $terms:ident: $type:ty => $policy:expr, reloads: $reloads:literal, |$self:ident| $compiled:expr) => {
        /// Snapshots, with the `snapshot` feature. See [the module](crate::snapshot).
        impl $owner {
            /// Writes a snapshot while requests go on, and blocks none. Everything charged before
            /// the call is in it, except permits.
            ///
            /// # Errors
            ///
            /// If the writer fails.
            pub fn save(&$self, mut writer: impl Write) -> Result<(), Error> {
                save::save(&$compiled, &mut writer)
            }

            /// Like [`save`](Self::save), to a file that only its owner can read. A crash at any
            /// point leaves the old file or the new, whole.
            ///
            /// # Errors
            ///
            /// If the file cannot be written, or one is there that is not a whole snapshot which
            /// this release can read. That file is left as it is.
            pub fn save_file(&$self, path: impl AsRef<Path>) -> Result<(), Error> {
                file::save(|| $compiled, path.as_ref())
            }

            /// Saves to a file now, then on a thread `every` so often, and when the saver is stopped
            /// or dropped. `on_error` hears of each later save that fails.
            ///
            /// # Errors
            ///
            /// If the first [`save_file`](Self::save_file) fails, or `every` is under 1 ms.
            pub fn saver(&self, path: impl AsRef<Path>, every: Duration, on_error: impl FnMut(Error) + Send + 'static) -> Result<Saver, Error> {
                let saved = self.clone();
                Saver::start(path.as_ref(), every, move |path| saved.save_file(path), on_error)
            }

            /// Starts from a snapshot. The time since it was taken counts. A limit that has the same
            /// name, kind, subject and window keeps its usage; the report says what was dropped.
            ///
            /// # Errors
            ///
            /// If a setting is bad, or the snapshot is truncated, corrupt or from a newer release.
            pub fn restore($terms: $type, options: Options, mut reader: impl Read) -> Result<(Self, Restored), Error> {
                let (compiled, restored) = restore($policy, options, $reloads, &mut reader)?;
                Ok((Self::over(compiled), restored))
            }

            /// Like [`restore`](Self::restore), from a file. If there is none yet, it starts empty.
            ///
            /// # Errors
            ///
            /// As for [`restore`](Self::restore), or if the file cannot be read.
            pub fn restore_file($terms: $type, options: Options, path: impl AsRef<Path>) -> Result<(Self, Restored), Error> {
                let (compiled, restored) = restore_file($policy, options, $reloads, path.as_ref())?;
                Ok((Self::over(compiled), restored))
            }
        }
    };
}

snapshots!(Engine, policy: Policy => policy, reloads: true, |self| Arc::clone(&self.compiled()));
snapshots!(Limiter, limits: impl IntoIterator<Item = Limit> => Policy::of_limits(limits)?, reloads: false, |self| Arc::clone(&self.compiled));
