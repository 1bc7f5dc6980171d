//! What a policy says about HTTP responses, as plain data.

mod json;
mod settings;
mod spec;
mod statuses;
mod template;

pub use json::Json;
#[cfg(feature = "http")]
pub(crate) use json::Tree;
pub use settings::{Denial, Http, Reset};
#[cfg(feature = "http")]
pub(crate) use settings::{Report, RetryAfter};
pub(crate) use spec::HttpSpec;
pub(crate) use statuses::Statuses;
#[cfg(feature = "http")]
pub(crate) use template::{Part, Placeholder, Template};
