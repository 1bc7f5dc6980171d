//! The numeric range of every setting, declared once.

use std::ops::RangeInclusive;
use std::time::Duration;

/// Stands for "no limit" wherever a max is a number.
pub(crate) const UNLIMITED: u64 = u64::MAX;

/// The largest max or burst.
pub(crate) const MAX_AMOUNT: u64 = 1_000_000_000_000_000;
pub(crate) const MAX_LOG: u64 = 1_000_000;
pub(crate) const MAX_PERMITS: u64 = 1_000_000_000;

/// Where counts saturate: under an unlimited max, or settled past a finite one. It is also the
/// largest integer that a double holds exactly, which Redis scripts rely on.
pub(crate) const MAX_COUNT: u64 = (1 << 53) - 1;

pub(crate) const WINDOW: RangeInclusive<Duration> =
    Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);

pub(crate) const BOOST_TIMES: RangeInclusive<u64> = 1..=1_000;

/// Clock readings saturate here, in nanoseconds: the year 2262.
pub(crate) const MAX_TIME: u64 = i64::MAX as u64;

/// Limits in one bucket, or in one `Limiter`: a grant keeps one bit for each.
pub(crate) const MAX_BUCKET_LIMITS: usize = 64;

/// Subjects in one combination, and so the parts of a tuple that is a key.
pub(crate) const MAX_PARTS: usize = 4;

pub(crate) const MAX_NAME_BYTES: usize = 128;
