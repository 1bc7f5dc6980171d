//! The only place that reads time.

mod eras;
mod manual;
mod system;

pub use manual::ManualClock;

use crate::algorithm::{Eras, Now};
use crate::bounds::MAX_TIME;
use std::sync::Arc;
use std::task::Waker;
use std::time::SystemTime;
use system::SystemClock;

/// Where a limiter gets the time. See [`Options::clock`](crate::Options::clock).
///
/// The default reads the processor's counter, which is cheaper than asking the operating system.
/// It is set by the system's clocks ten times a second, from inside ordinary calls, and gives way
/// to them for good if it keeps disagreeing. A [`ManualClock`] converts into a `Clock`.
#[derive(Clone, Debug, Default)]
pub struct Clock(Source);

#[derive(Clone, Debug, Default)]
enum Source {
    #[default]
    Counter,
    Std,
    Manual(ManualClock),
}

impl Clock {
    /// Asks the operating system at every reading, for machines whose counter cannot be trusted.
    pub fn std() -> Self {
        Self(Source::Std)
    }

    pub(crate) fn start(&self) -> Timer {
        match &self.0 {
            Source::Counter => Timer::System(Arc::new(SystemClock::with_counter())),
            Source::Std => Timer::System(Arc::new(SystemClock::without_counter())),
            Source::Manual(clock) => Timer::Manual(clock.clone()),
        }
    }
}

impl From<ManualClock> for Clock {
    fn from(clock: ManualClock) -> Self {
        Self(Source::Manual(clock))
    }
}

impl From<&ManualClock> for Clock {
    fn from(clock: &ManualClock) -> Self {
        clock.clone().into()
    }
}

/// A running [`Clock`].
pub(crate) enum Timer {
    System(Arc<SystemClock>),
    Manual(ManualClock),
}

/// A timer's readings that take no call. With a clock that has none, it always says no.
#[derive(Clone)]
pub(crate) struct Counter(Arc<SystemClock>);

impl Counter {
    #[inline(always)]
    pub(crate) fn try_elapsed(&self) -> Option<u64> {
        self.0.try_elapsed()
    }

    /// Only for a pass, which declines a wall time that is out of range.
    #[inline(always)]
    pub(crate) fn try_now(&self) -> Option<Now> {
        self.try_elapsed().map(|elapsed| self.0.wrapping_reading(elapsed))
    }
}

impl Timer {
    /// If the clock is manual, has its next move wake `waker`. Says whether it is.
    pub(crate) fn wake_when_moved(&self, waker: &Waker) -> bool {
        let Self::Manual(clock) = self else { return false };
        clock.wake_when_moved(waker);
        true
    }

    pub(crate) fn counter(&self) -> Counter {
        Counter(match self {
            Self::System(clock) => Arc::clone(clock),
            Self::Manual(_) => Arc::new(SystemClock::without_counter()),
        })
    }

    #[inline(always)]
    pub(crate) fn now(&self) -> Now {
        match self {
            Self::System(clock) => clock.now(),
            Self::Manual(clock) => clock.reading(),
        }
    }
}

impl Eras for Timer {
    fn ended(&self, era: u16) -> Option<u64> {
        match self {
            Self::System(clock) => clock.eras().ended(era),
            Self::Manual(clock) => clock.eras().ended(era),
        }
    }
}

/// Nanoseconds since the Unix epoch, held to the range of a reading.
pub(crate) fn unix_nanos(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_nanos().min(MAX_TIME.into()) as u64
}

/// Whole seconds since the Unix epoch, held to the range of a reading.
pub(crate) fn unix_seconds(time: SystemTime) -> u64 {
    unix_nanos(time) / 1_000_000_000
}
