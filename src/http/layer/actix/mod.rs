//! The middleware for actix-web.

mod body;
mod convert;
mod service;

pub use body::ActixBody;
pub use service::ActixRateLimit;
