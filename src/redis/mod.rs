//! One budget across many servers, on Redis 7 or Valkey: a single node, or Cluster.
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

mod accounts;
#[cfg(feature = "tower")]
mod backend;
mod call;
mod connection;
mod courier;
mod denials;
mod engine;
mod exact;
mod grant;
mod lease;
mod node;
mod options;
mod reply;

pub use engine::Engine;
pub use grant::Grant;
pub use options::{Options, Outage};
