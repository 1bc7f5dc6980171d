//! Rate limits, quotas, permits and stock.

mod bounds;
mod denied;
mod error;
mod key;
mod limit;
mod name;
mod status;
mod zone;

mod algorithm;
mod sync;

mod clock;
mod store;

pub mod policy;

mod ledger;

mod engine;
mod limiter;

mod wait;

#[cfg(test)]
mod proofs;

#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "metrics")]
mod metrics;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(feature = "snapshot")]
pub mod snapshot;

pub use clock::{Clock, ManualClock};
pub use denied::{Denied, Reason};
pub use engine::Engine;
pub use error::{Error, ErrorKind};
pub use key::{Key, KeyBuf};
pub use ledger::{
    Alert, Bucket, Count, Grant, Options, OwnedGrant, Plan, Request, Stats, Subject, Unit, Usage,
};
pub use limit::{Kind, Limit};
pub use limiter::Limiter;
pub use policy::Policy;
pub use status::Status;
pub use wait::Wait;

#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../docs/choosing.md")]
    struct Choosing;
    #[doc = include_str!("../docs/policy.md")]
    struct PolicyFile;
    #[cfg(all(feature = "axum", feature = "toml"))]
    #[doc = include_str!("../docs/http.md")]
    struct Http;
    #[cfg(feature = "tokio")]
    #[doc = include_str!("../docs/waiting.md")]
    struct Waiting;
}
