//! Plans, limits, buckets and routes: checked once, then read-only.
//!
//! A [`Policy`] is read from a TOML file or put together from the parts in this module.

mod assemble;
mod builder;
mod capacity;
mod duration;
mod fault;
#[cfg(feature = "toml")]
mod file;
pub(crate) mod http;
mod index;
mod of_limits;
mod route;
mod settings;
mod spec;
mod table;
mod terms;

pub use builder::PolicyBuilder;
#[cfg(feature = "cli")]
pub(crate) use file::duration::parse as parse_duration;
pub use http::{Denial, Http, Json, Reset};
pub use route::Route;
pub(crate) use route::Routed;
pub(crate) use spec::{Allowance, Boost, Ending, Shape, Spec};
pub use terms::Policy;
pub(crate) use terms::{BucketSpec, Terms};
