//! A kind with its numbers: all that a step needs to know.

use super::boost::Boosted;
use super::capped::Capped;
use super::count::Count;
use super::gcra::Gcra;
use super::window::{Open, Schedule};
use super::{Charged, Now, Refusal};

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
    /// Whether a request takes 1, whatever its cost.
    pub(crate) fn ignores_cost(&self) -> bool {
        matches!(self, Self::Permits { .. } | Self::Interval { .. })
    }

    /// The most that one request can take, leaving a boost aside.
    #[inline]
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

    /// The common case of a kind that is one count under a cap.
    #[inline(always)]
    pub(crate) fn capped(&self) -> Option<Capped> {
        match *self {
            Self::Window { ref schedule, max } => Some(Capped::window(schedule.step(), max)),
            Self::Permits { max } => Some(Capped::held(max, true)),
            Self::Stock { max } => Some(Capped::held(max, false)),
            _ => None,
        }
    }

    /// Steps the first word where that alone admits the cost, which is nearly every request of
    /// the cheapest kinds. `None` says nothing: the full step decides.
    #[inline(always)]
    pub(crate) fn try_charge(&self, word: u128, now: Now, cost: u64) -> Option<Charged> {
        match self {
            Self::Gcra(gcra) => gcra.try_charge(word, now.elapsed, cost),
            _ => self.capped()?.try_charge(word, now, cost),
        }
    }

    /// The verdict, where the first word and a few instructions give it.
    #[inline(always)]
    pub(crate) fn try_test(&self, word: u128, now: Now, cost: u64) -> Option<Result<(), Refusal>> {
        match *self {
            Self::Gcra(ref gcra) => gcra.try_test(word, now.elapsed, cost),
            Self::Window { ref schedule, max } => {
                Some(Open::plain(word, schedule.step(), now)?.charge(max, cost).map(drop))
            }
            Self::Permits { max } => Some(Count::of(word).charge(max, 1).map(drop)),
            Self::Stock { max } => Some(Count::of(word).charge(max, cost).map(drop)),
            _ => None,
        }
    }
}
