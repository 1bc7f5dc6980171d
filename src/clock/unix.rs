//! Wall times as numbers.

use crate::bounds::MAX_TIME;
use std::time::SystemTime;

/// Nanoseconds since the Unix epoch, held to the range of a reading.
pub(crate) fn unix_nanos(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_nanos().min(MAX_TIME.into()) as u64
}

/// Whole seconds since the Unix epoch, held to the range of a reading.
pub(crate) fn unix_seconds(time: SystemTime) -> u64 {
    unix_nanos(time) / 1_000_000_000
}
