//! A kind with its numbers: all that a step needs to know.

use super::boost::Boosted;
use super::count::{self, Count};
use super::gcra::{self, Gcra};
use super::window::{self, Schedule, Tally};
use super::{Charged, Now, Receipt, first_request, interval, sliding_counter};

/// A charge that one swap commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Swap {
    /// Which of the limit's words it changes.
    pub(crate) side: usize,
    pub(crate) old: u128,
    pub(crate) new: u128,
    /// Whether the low half alone changes, and tells `old` from any other state.
    pub(crate) is_low: bool,
    pub(crate) receipt: Receipt,
}

impl Swap {
    #[inline]
    pub(crate) fn whole(side: usize, old: u128, (new, receipt): Charged) -> Self {
        Self { side, old, new, is_low: false, receipt }
    }

    #[inline]
    fn low(old: u128, charged: Charged) -> Self {
        Self { is_low: true, ..Self::whole(0, old, charged) }
    }
}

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
    /// A calendar period that runs from the customer's anchor.
    Billing {
        schedule: Schedule,
        max: u64,
    },
    FirstRequest {
        window: u64,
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

/// A rule, and how far its quick step may go.
#[derive(Clone)]
pub(crate) struct PlanRule {
    pub(crate) rule: Rule,
    /// The most usage that the quick step admits: the max, or else just under the first alert.
    pub(crate) cap: u64,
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
            | Self::Billing { max, .. }
            | Self::FirstRequest { max, .. }
            | Self::Permits { max }
            | Self::Stock { max }
            | Self::Boosted { max, .. }
            | Self::SlidingCounter { max, .. }
            | Self::SlidingLog { max, .. }
            | Self::Size { max } => max,
        }
    }

    /// Whether the limit admits `cost` once enough time has passed or enough is freed.
    pub(crate) fn can_ever_admit(&self, cost: u64) -> bool {
        match *self {
            Self::Boosted { ref boosted, max } => cost <= max.saturating_mul(boosted.times),
            _ => self.max() >= if self.ignores_cost() { 1 } else { cost },
        }
    }

    /// The common case of each kind: an admitted cost, one swap, no division and no calendar.
    /// `None` says nothing, and the kind's full step decides.
    ///
    /// `words` are the limit's own. Usage stays within `cap`, which is at most the max and
    /// `MAX_PLAIN_COUNT`.
    #[inline(always)]
    pub(crate) fn try_charge(&self, words: &[u128], cap: u64, now: Now, cost: u64) -> Option<Swap> {
        let word = *words.first()?;
        let whole = |charged: Charged| Swap::whole(0, word, charged);
        let of_pair = |(side, old, charged)| Swap { side, ..Swap::low(old, charged) };
        Some(match *self {
            Self::Gcra(ref gcra) => Swap::low(word, gcra.try_charge(word, now.elapsed, cost)?),
            Self::Billing { .. } if Tally::of(word).count == 0 => return None,
            Self::Window { ref schedule, .. } | Self::Billing { ref schedule, .. } => {
                Swap::low(word, window::try_charge(word, schedule.step(), cap, now, cost)?)
            }
            Self::FirstRequest { window, .. } => {
                whole(first_request::Window::of(word).charge(window, cap, now.elapsed, cost).ok()?)
            }
            Self::Permits { .. } => whole(Count::of(word).charge(cap, 1).ok()?),
            Self::Stock { .. } => whole(Count::of(word).charge(cap, cost).ok()?),
            Self::Interval { every } => whole(interval::charge(word, every, now.elapsed).ok()?),
            Self::Boosted { ref boosted, max } => {
                of_pair(boosted.try_charge(*words.first_chunk()?, max, cap, now, cost)?)
            }
            Self::SlidingCounter { window, .. } => {
                of_pair(sliding_counter::try_charge(*words.first_chunk()?, window, cap, now, cost)?)
            }
            Self::SlidingLog { .. } | Self::Size { .. } => return None,
        })
    }

    /// The common case of a rate or a window that refuses `cost` for some nanoseconds. `None` says
    /// nothing, as above.
    #[inline]
    pub(crate) fn try_wait(&self, word: u128, now: Now, cost: u64) -> Option<u64> {
        match *self {
            Self::Gcra(ref gcra) => gcra.try_wait(word, now.elapsed, cost),
            Self::Window { ref schedule, max } => {
                window::try_wait(word, schedule.step(), max, now, cost)
            }
            _ => None,
        }
    }

    /// One receipt for two charges of a grant, if one refund can stand for both.
    pub(crate) fn merged(&self, earlier: Receipt, later: Receipt) -> Option<Receipt> {
        match self {
            Self::Gcra(_) => gcra::merged(earlier, later),
            Self::Window { .. }
            | Self::Billing { .. }
            | Self::Boosted { .. }
            | Self::SlidingCounter { .. } => window::merged(earlier, later),
            Self::FirstRequest { .. } => first_request::merged(earlier, later),
            Self::Permits { .. } | Self::Stock { .. } => count::merged(earlier, later),
            Self::SlidingLog { .. } | Self::Interval { .. } | Self::Size { .. } => {
                (earlier == later).then_some(later)
            }
        }
    }
}
