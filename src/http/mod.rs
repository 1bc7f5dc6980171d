//! Headers and denial responses, as a policy's [`Http`](crate::policy::Http) settings describe them.
//!
//! [`headers`] and [`denial`] work with any framework that uses the `http` crate. The `tower`
//! feature adds `RateLimitLayer`, which does all of it for each request; with axum, turn on the
//! `axum` feature instead.

mod address;
mod body;
mod credentials;
mod fields;
mod ietf;
#[cfg(feature = "tower")]
pub(crate) mod layer;
mod outcome;
mod response;
mod template;

pub use address::ClientAddress;
pub use credentials::bearer_token;
pub use fields::header_names;
#[cfg(feature = "tower")]
pub use layer::{
    Backend, Caller, RateLimit, RateLimitLayer, ResponseBody, ResponseFuture, SharedGrant, Source,
};
pub use response::{denial, headers};
