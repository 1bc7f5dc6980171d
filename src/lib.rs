//! Enforce a whole pricing page inside a server: rates, sliding and fixed windows, calendar quotas,
//! concurrency permits and stock, per key and plan, all or nothing. A decision on a known key takes
//! no lock and allocates nothing.
//!
//! ```
//! use ratewell::{Limit, Limiter};
//! use std::time::Duration;
//!
//! let limiter = Limiter::new([
//!     Limit::gcra(60, Duration::from_secs(60)),
//!     Limit::monthly(30_000),
//!     Limit::concurrent(2),
//! ])?;
//! match limiter.check("alice") {
//!     // The permit returns when the grant drops.
//!     Ok(grant) => println!("{:?} left this minute", grant.usage()[0].remaining()),
//!     Err(denied) => println!("retry after {:?}", denied.retry_after()),
//! }
//! # Ok::<(), ratewell::Error>(())
//! ```
//!
//! - A [`Limiter`] is one list of [`Limit`]s, for any [`Key`].
//! - An [`Engine`] runs a [`Policy`]: plans, routes, several subjects and units, and reload.
//! - Both answer with a [`Grant`], which can be refunded or settled, or with [`Denied`].
//! - [`Options`] caps their memory, and gives them a [`ManualClock`] in tests.
//!
//! [The manual](manual) has [recipes](manual::recipes), and helps with
//! [choosing a limit](manual::choosing).
//!
//! # Features
//!
//! None is on by default.
//!
//! | feature | adds |
//! |---|---|
//! | `toml` | `Policy::from_path`, and `str::parse` |
//! | `zones` | `Limit::zone`: time zones for calendar quotas |
//! | `http` | the module `http`: headers, denial bodies and client addresses |
//! | `tower` | `http::RateLimitLayer` |
//! | `axum` | the layer, with axum's peer address and full path |
//! | `tokio` | `wait`, beside [`Limiter::blocking_wait`], and `Throttled` readers, writers and streams |
//! | `tonic` | the layer, with tonic's peer address and statuses |
//! | `actix` | the same middleware, for actix-web |
//! | `snapshot` | the module `snapshot`: quotas that survive a restart |
//! | `metrics` | `Stats::export` |
//! | `tracing` | an event for each denial, full table, reload and outage |
//! | `redis` | the module `redis`: one budget across many servers |
//! | `redis-tls` | the same over TLS |
//! | `cli` | the `ratewell` command |

#![cfg_attr(docsrs, feature(doc_cfg))]

mod bounds;
mod denied;
mod error;
mod events;
mod key;
mod limit;
mod list;
mod name;
mod status;
mod zone;

mod algorithm;
mod sync;

mod clock;
mod store;

pub mod policy;

mod decide;
mod report;

mod engine;
mod limiter;

mod wait;

#[cfg(test)]
mod proofs;

#[cfg(feature = "cli")]
#[doc(hidden)]
#[path = "cli.rs"]
pub mod __cli;
#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(feature = "snapshot")]
pub mod snapshot;

pub use clock::{Clock, ManualClock};
pub use decide::{Alert, Bucket, Grant, Options, OwnedGrant, Plan, Request, Subject, Unit};
pub use denied::{Denied, Reason};
pub use engine::Engine;
pub use error::{Error, ErrorKind};
pub use key::{Key, KeyBuf};
pub use limit::{Kind, Limit};
pub use limiter::Limiter;
pub use policy::Policy;
pub use report::{Count, Stats, Usage};
pub use status::Status;
#[cfg(feature = "tokio")]
pub use wait::Throttled;
pub use wait::Wait;

#[cfg(doc)]
pub mod manual;

/// Compiles and runs the README's example.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
