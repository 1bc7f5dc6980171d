//! The only place that reads time.

mod eras;
mod manual;
mod system;

pub use manual::ManualClock;

use crate::algorithm::{Eras, Now};
use crate::bounds::MAX_TIME;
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
            Source::Counter => Timer::System(SystemClock::with_counter()),
            Source::Std => Timer::System(SystemClock::without_counter()),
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
#[expect(clippy::large_enum_variant, reason = "a box would add a load to every decision")]
pub(crate) enum Timer {
    System(SystemClock),
    Manual(ManualClock),
}

impl Timer {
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
