//! The middleware as a tower layer.

mod body;
mod future;
mod metered;
mod service;

pub use body::ResponseBody;
pub use future::ResponseFuture;
pub use metered::{Metered, MeteredBody};
pub use service::RateLimit;
