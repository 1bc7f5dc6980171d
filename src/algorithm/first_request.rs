//! A fixed window that opens with a key's first request: a count, and the elapsed time of its end.

use super::{Charged, MAX_MARK, Receipt, Refusal, halves, joined};
use crate::bounds::{MAX_COUNT, UNLIMITED};
use crate::status::Gauge;

// Within the high half, above the count.
const MARK_SHIFT: u32 = MAX_COUNT.count_ones();

/// A short tag will do, since the end tells one window from another too.
pub(crate) const TAG_SHIFT: u32 = 64 + MARK_SHIFT + MAX_MARK.count_ones();

/// A word taken apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    pub(crate) end: u64,
    pub(crate) count: u64,
    /// How many alert thresholds have fired in this window.
    pub(crate) mark: u8,
    tag: u8,
}

impl Window {
    #[inline]
    pub(crate) fn of(word: u128) -> Self {
        let (end, high) = halves(word);
        let (mark, tag) = ((high >> MARK_SHIFT) as u8 & MAX_MARK, (word >> TAG_SHIFT) as u8);
        Self { end, count: high & MAX_COUNT, mark, tag }
    }

    #[inline]
    pub(crate) fn word(self) -> u128 {
        joined(self.end, self.count + (u64::from(self.mark) << MARK_SHIFT))
            + (u128::from(self.tag) << TAG_SHIFT)
    }

    pub(crate) fn with(self, end: u64, count: u64, mark: u8) -> Self {
        Self { end, count, mark, ..self }
    }

    /// A window whose count is back at 0 is no longer in use.
    #[inline]
    pub(crate) fn is_in_use(self, now: u64) -> bool {
        self.count > 0 && now < self.end
    }

    #[inline]
    pub(crate) fn charge(
        self,
        length: u64,
        max: u64,
        now: u64,
        cost: u64,
    ) -> Result<Charged, Refusal> {
        let room = max.checked_sub(cost).ok_or(Refusal::Never)?;
        // A reading that is older than the word opens no earlier window.
        let window =
            if self.is_in_use(now) { self } else { self.with(self.end.max(now + length), 0, 0) };
        if window.count > room && max != UNLIMITED {
            return Err(Refusal::After(window.end - now));
        }
        let added = cost.min(MAX_COUNT - window.count);
        let counting = |count| Self { count, ..window }.word();
        Ok((counting(window.count + added), Receipt(counting(added))))
    }

    /// Gives back up to `units` of a charge, if the word still counts the same window.
    pub(crate) fn refund(self, receipt: Receipt, units: u64) -> u128 {
        let charged = Self::of(receipt.0);
        let units = if self.is_same(charged) { units.min(charged.count) } else { 0 };
        Self { count: self.count.saturating_sub(units), ..self }.word()
    }

    fn is_same(self, other: Self) -> bool {
        (self.end, self.tag) == (other.end, other.tag)
    }

    pub(crate) fn gauge(self, max: u64, now: u64) -> Gauge {
        let (used, reset) = if self.is_in_use(now) { (self.count, self.end - now) } else { (0, 0) };
        Gauge { max, used, reset: Some(reset) }
    }
}

/// One receipt for two charges, if they went to the same window.
pub(super) fn merged(earlier: Receipt, later: Receipt) -> Option<Receipt> {
    let (earlier, later) = (Window::of(earlier.0), Window::of(later.0));
    let count = (earlier.count + later.count).min(MAX_COUNT);
    earlier.is_same(later).then(|| Receipt(Window { count, ..later }.word()))
}
