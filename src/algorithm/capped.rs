//! The common case that windows, stock and permits share: a count in the low bits of a word, and
//! room for the cost.

use super::window::Open;
use super::{Charged, Now, Receipt, halves, joined};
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
        Self { step, ..Self::held(max, false) }
    }

    #[inline(always)]
    pub(super) fn held(max: u64, ignores_cost: bool) -> Self {
        Self { cap: max.min(MAX_COUNT), step: 0, ignores_cost }
    }

    /// `None` says nothing: the kind's full step decides.
    #[inline(always)]
    pub(crate) fn try_charge(&self, word: u128, now: Now, mut cost: u64) -> Option<Charged> {
        if self.step != 0 {
            Open::plain(word, self.step, now)?;
        } else if self.ignores_cost {
            cost = 1;
        }
        let (low, high) = halves(word);
        let fits = (low & MAX_COUNT).checked_add(cost)? <= self.cap;
        // Each of these kinds reads a receipt as its word with the cost for a count.
        fits.then(|| (joined(low + cost, high), Receipt(joined(cost, high))))
    }
}
