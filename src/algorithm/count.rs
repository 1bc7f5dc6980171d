//! Stock and permits: a count that only its holders lower.

use super::{Charged, Receipt, Refusal, halves, joined};
use crate::bounds::{MAX_COUNT, UNLIMITED};

const MARK_SHIFT: u32 = MAX_COUNT.count_ones();

pub(crate) const TAG_SHIFT: u32 = 64;

/// A word taken apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Count {
    pub(crate) held: u64,
    /// How many alert thresholds the count is known to be past.
    pub(crate) mark: u8,
    tag: u64,
}

impl Count {
    #[inline]
    pub(crate) fn of(word: u128) -> Self {
        let (low, tag) = halves(word);
        Self { held: low & MAX_COUNT, mark: (low >> MARK_SHIFT) as u8, tag }
    }

    #[inline]
    pub(crate) fn word(self) -> u128 {
        joined(self.held + (u64::from(self.mark) << MARK_SHIFT), self.tag)
    }

    #[inline]
    pub(crate) fn holding(self, held: u64) -> Self {
        Self { held: held.min(MAX_COUNT), ..self }
    }

    pub(crate) fn marked(self, mark: u8) -> Self {
        Self { mark, ..self }
    }

    #[inline]
    pub(crate) fn charge(self, max: u64, cost: u64) -> Result<Charged, Refusal> {
        match max.checked_sub(cost) {
            Some(room) if self.held <= room || max == UNLIMITED => Ok(self.plus(cost)),
            Some(_) => Err(Refusal::WhenFreed),
            None => Err(Refusal::Never),
        }
    }

    /// Adds `cost`, or as much of it as a count can hold.
    #[inline]
    pub(crate) fn plus(self, cost: u64) -> Charged {
        let next = self.holding(self.held.saturating_add(cost));
        (next.word(), Receipt(joined(next.held - self.held, self.tag)))
    }

    pub(crate) fn minus(self, units: u64) -> u128 {
        self.holding(self.held.saturating_sub(units)).word()
    }

    /// Gives back up to `units` of a charge, unless the count was reset since.
    pub(crate) fn refund(self, receipt: Receipt, units: u64) -> u128 {
        let charged = Self::of(receipt.0);
        self.minus(if charged.tag == self.tag { units.min(charged.held) } else { 0 })
    }
}

/// One receipt for two charges, unless the count was reset between them.
pub(super) fn merged(earlier: Receipt, later: Receipt) -> Option<Receipt> {
    let (earlier, later) = (Count::of(earlier.0), Count::of(later.0));
    (earlier.tag == later.tag).then(|| Receipt(later.holding(earlier.held + later.held).word()))
}
