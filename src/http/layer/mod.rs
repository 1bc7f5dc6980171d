//! The middleware. Only `tower`, `axum`, `tonic`, `actix` and `peer` know a framework.

#[cfg(feature = "actix")]
mod actix;
mod admitted;
pub(crate) mod answer;
#[cfg(feature = "axum")]
mod axum;
pub(crate) mod backend;
mod builder;
mod caller;
mod grant;
pub(crate) mod held;
mod local;
mod meter;
mod peer;
pub(crate) mod responder;
pub(crate) mod running;
mod settings;
mod source;
#[cfg(feature = "tonic")]
mod tonic;
#[cfg(feature = "tower")]
mod tower;

#[cfg(feature = "actix")]
pub use self::actix::{ActixBody, ActixRateLimit};
#[cfg(feature = "tower")]
pub use self::tower::{Metered, MeteredBody, RateLimit, ResponseBody, ResponseFuture};
pub use backend::Backend;
pub use builder::{MeterLayer, RateLimitLayer};
pub use caller::Caller;
pub use grant::SharedGrant;
pub use source::Source;
