//! Where a key stands against one limit.

use crate::bounds::UNLIMITED;
use crate::limit::Kind;
use crate::name::Name;
use std::time::{Duration, SystemTime};

/// Where a key stands against one limit.
///
/// ```
/// use ratewell::{Limit, Limiter};
///
/// let limiter = Limiter::new([Limit::stock(5).named("seats")])?;
/// drop(limiter.check_n("acme", 2)?);
///
/// let usage = limiter.usage("acme");
/// let seats = usage.limit("seats").unwrap();
/// assert_eq!((seats.used(), seats.remaining(), seats.max()), (2, Some(3), Some(5)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub(crate) name: Name,
    pub(crate) kind: Kind,
    /// The limit's place in its policy.
    pub(crate) index: usize,
    pub(crate) gauge: Gauge,
    /// Whether a lockout or a pause is in force.
    pub(crate) closed: bool,
    /// The wall time of the reading, in nanoseconds since the Unix epoch.
    pub(crate) wall: u64,
}

/// The figures of a [`Status`], as an algorithm gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gauge {
    pub(crate) max: u64,
    pub(crate) used: u64,
    /// Nanoseconds from now.
    pub(crate) reset: Option<u64>,
}

impl Status {
    /// The name of the limit.
    pub fn name(&self) -> &'static str {
        self.name.text()
    }

    /// The kind of the limit.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The max in force, or `None` if unlimited. For GCRA it is the burst, and while a boost lasts
    /// it includes the pool.
    pub fn max(&self) -> Option<u64> {
        Some(self.gauge.max).filter(|&max| max != UNLIMITED)
    }

    /// The units in use. They can exceed the max after a downgrade or a settlement.
    pub fn used(&self) -> u64 {
        self.gauge.used
    }

    /// The units left, or `None` if unlimited. During a lockout or a pause it is 0.
    pub fn remaining(&self) -> Option<u64> {
        if self.closed {
            return Some(0);
        }
        self.max().map(|max| max.saturating_sub(self.used()))
    }

    /// The time until the limit resets, or `None` for permits and stock, which time does not free.
    pub fn reset_after(&self) -> Option<Duration> {
        self.gauge.reset.map(Duration::from_nanos)
    }

    /// [`reset_after`](Self::reset_after) as a wall-clock time.
    pub fn reset_at(&self) -> Option<SystemTime> {
        Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.wall) + self.reset_after()?)
    }
}
