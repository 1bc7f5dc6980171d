//! The common case that windows, stock and permits share: one count, and room for the cost.

use super::count::Count;
use super::window;
use super::{Charged, Now};
use crate::bounds::MAX_COUNT;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Capped {
    cap: u64,
    /// The step of a window's schedule, or 0 for a count that time does not end.
    step: u64,
    ignores_cost: bool,
}

impl Capped {
    #[inline(always)]
    pub(super) fn window(step: u64, max: u64) -> Self {
        Self { cap: max.min(window::MAX_PLAIN_COUNT), step, ignores_cost: false }
    }

    #[inline(always)]
    pub(super) fn held(max: u64, ignores_cost: bool) -> Self {
        Self { cap: max.min(MAX_COUNT), step: 0, ignores_cost }
    }

    /// Whether a charge needs to swap only the low half of the word.
    #[inline(always)]
    pub(crate) fn is_window(&self) -> bool {
        self.step != 0
    }

    /// `try_charge`, for one that `is_window`.
    #[inline(always)]
    pub(crate) fn try_window(&self, word: u128, now: Now, cost: u64) -> Option<Charged> {
        window::try_charge(word, self.step, self.cap, now, cost)
    }

    /// `None` says nothing: the kind's full step decides.
    #[inline(always)]
    pub(crate) fn try_charge(&self, word: u128, now: Now, cost: u64) -> Option<Charged> {
        if self.is_window() {
            return self.try_window(word, now, cost);
        }
        let (count, cost) = (Count::of(word), if self.ignores_cost { 1 } else { cost });
        (count.held.checked_add(cost)? <= self.cap).then(|| count.plus(cost))
    }
}
