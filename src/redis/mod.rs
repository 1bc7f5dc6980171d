//! One budget across many servers, on Redis 7 or Valkey: a single node, Sentinel or Cluster.
//!
//! [`Engine`] takes the same [`Policy`](crate::Policy) and requests as the in-process
//! [`Engine`](crate::Engine), and gives the same answers. It needs a Tokio runtime with timers.
//!
//! ```no_run
//! use ratewell::redis::{Engine, Options, Outage};
//! use ratewell::{Limit, Policy, Request};
//!
//! # async fn serve() -> Result<(), Box<dyn std::error::Error>> {
//! let policy = Policy::builder().limit(Limit::monthly(30_000)).build()?;
//! let options = Options::new("redis://127.0.0.1").prefix("api").outage(Outage::Admit);
//! let engine = Engine::connect(policy, options).await?;
//!
//! let request = Request::new(engine.bucket("default")?).subject(engine.subject("key")?, "alice");
//! let grant = engine.check(request).await?;
//! # Ok(())
//! # }
//! ```

// A request goes from `engine` to `check`, becomes a `job`, is written out by `rows`, carried by
// `transport`, decided by `lua/`, and comes back as a `reading` for each limit.

mod accounts;
#[cfg(any(feature = "tower", feature = "actix"))]
mod backend;
mod block;
mod changes;
mod charges;
mod check;
mod client;
mod credentials;
mod denials;
mod engine;
mod grant;
mod health;
mod job;
mod keys;
mod lease;
mod lines;
mod local_share;
mod options;
mod permits;
mod reading;
mod rows;
mod shared;
mod transport;
mod wait;

pub use engine::Engine;
pub use grant::Grant;
pub use health::Health;
pub use options::{Options, Outage};
