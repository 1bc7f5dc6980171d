//! A kind with its numbers: all that a step needs to know.

use super::boost::Boosted;
use super::count::Count;
use super::gcra::Gcra;
use super::window::Schedule;
use super::{Charged, Now};

/// One limit, on one plan. Times are nanoseconds.
#[derive(Clone, Debug)]
#[repr(u8)]
pub(crate) enum Rule {
    Gcra(Gcra),
    /// A fixed window without a boost, or a calendar period.
    Window {
        schedule: Schedule,
        max: u64,
    },
    Permits {
        max: u64,
    },
    Stock {
        max: u64,
    },
    Boosted {
        boosted: Boosted,
        max: u64,
    },
    SlidingCounter {
        window: u64,
        max: u64,
    },
    SlidingLog {
        window: u64,
        max: u64,
    },
    Interval {
        every: u64,
    },
    Size {
        max: u64,
    },
}

impl Rule {
    /// The most that one request can take, leaving a boost aside.
    pub(crate) fn max(&self) -> u64 {
        match *self {
            Self::Gcra(ref gcra) => gcra.burst(),
            Self::Interval { .. } => 1,
            Self::Window { max, .. }
            | Self::Permits { max }
            | Self::Stock { max }
            | Self::Boosted { max, .. }
            | Self::SlidingCounter { max, .. }
            | Self::SlidingLog { max, .. }
            | Self::Size { max } => max,
        }
    }

    /// Whether a request takes 1, whatever its cost.
    pub(crate) fn ignores_cost(&self) -> bool {
        matches!(self, Self::Permits { .. } | Self::Interval { .. })
    }

    /// Steps the first word where that alone admits the cost, which is nearly every request of
    /// the cheapest kinds. `None` says nothing: the full step decides.
    #[inline(always)]
    pub(crate) fn try_charge(&self, word: u128, now: Now, cost: u64) -> Option<Charged> {
        match self {
            Self::Gcra(gcra) => gcra.try_charge(word, now.elapsed, cost),
            Self::Window { schedule, max } => schedule.try_charge(word, *max, now, cost),
            Self::Permits { max } => Count::of(word).charge(*max, 1).ok(),
            _ => None,
        }
    }
}
