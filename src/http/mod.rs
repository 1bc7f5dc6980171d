//! Headers and denial responses, as a policy's [`Http`](crate::policy::Http) settings describe them.
//!
//! [`headers`] and [`denial`] work with any framework that uses the `http` crate. The features
//! `tower`, `axum`, `tonic` and `actix` each add `RateLimitLayer`, which does all of it for each
//! request.

mod address;
mod body;
mod credentials;
mod fields;
#[cfg(any(feature = "tower", feature = "actix"))]
mod grpc;
mod ietf;
#[cfg(any(feature = "tower", feature = "actix"))]
pub(crate) mod layer;
#[cfg(any(feature = "tower", feature = "actix"))]
mod merge;
mod outcome;
mod response;
mod template;

pub use address::ClientAddress;
pub use credentials::bearer_token;
pub use fields::header_names;
#[cfg(feature = "actix")]
pub use layer::{ActixBody, ActixRateLimit};
#[cfg(any(feature = "tower", feature = "actix"))]
pub use layer::{Backend, Caller, MeterLayer, RateLimitLayer, SharedGrant, Source};
#[cfg(feature = "tower")]
pub use layer::{Metered, MeteredBody, RateLimit, ResponseBody, ResponseFuture};
pub use response::{denial, headers};
