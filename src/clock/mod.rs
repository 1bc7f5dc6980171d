//! The only place that reads time.

mod eras;
mod manual;
mod system;
mod unix;

pub(crate) use manual::Alarm;
pub use manual::ManualClock;
pub(crate) use unix::{unix_nanos, unix_seconds};

use crate::algorithm::{Eras, Now};
use crate::sync::Direct;
use std::task::Waker;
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
        let running = match &self.0 {
            Source::Counter => Running::System(SystemClock::with_counter()),
            Source::Std => Running::System(SystemClock::without_counter()),
            Source::Manual(clock) => Running::Manual(clock.clone()),
        };
        let timer = Timer { running, started: 0 };
        Timer { started: timer.now().elapsed, ..timer }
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
pub(crate) struct Timer {
    running: Running,
    /// The elapsed time of its first reading.
    started: u64,
}

#[expect(clippy::large_enum_variant, reason = "a box would cost every check a load")]
enum Running {
    System(SystemClock),
    Manual(ManualClock),
}

impl Timer {
    /// If the clock is manual, has it wake `waker` at the elapsed time `due`, which was worked out
    /// from the reading `seen`.
    pub(crate) fn alarm(&self, seen: Now, due: u64, waker: &Waker) -> Option<Alarm> {
        let Running::Manual(clock) = &self.running else { return None };
        Some(clock.alarm(seen, due, waker))
    }

    #[inline]
    pub(crate) fn now(&self) -> Now {
        match &self.running {
            Running::System(clock) => clock.now(),
            Running::Manual(clock) => clock.reading(),
        }
    }

    /// `now`, unless that takes a call. A caller who makes none keeps its values in registers.
    #[inline]
    pub(crate) fn try_now(&self, direct: Direct) -> Option<Now> {
        match &self.running {
            Running::System(clock) => clock.try_now(),
            Running::Manual(clock) => Some(clock.reading_by(direct)),
        }
    }
}

impl Eras for Timer {
    /// Only restored windows are of an era from before the start, which is when it ends for them.
    fn ended(&self, era: u16) -> Option<u64> {
        let log = match &self.running {
            Running::System(clock) => clock.eras(),
            Running::Manual(clock) => clock.eras(),
        };
        log.ended(era).map(|ended| ended.max(self.started))
    }
}
