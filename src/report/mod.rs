//! Reading what has been decided: where keys stand, and the counts for operators.

mod stats;
mod usage;

pub use stats::{Count, Stats};
pub use usage::Usage;
#[cfg(feature = "http")]
pub(crate) use usage::UsageRef;
