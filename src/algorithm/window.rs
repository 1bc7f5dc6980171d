//! Fixed windows and calendar periods: a count, and the end of the window that it belongs to.
//!
//! The word holds the end rather than the start, so that a check inside the window needs one
//! multiplication: no division, no calendar and no time zone.

use super::{Charged, Eras, MAX_MARK, Now, Receipt, Refusal, calendar, halves, joined, mask};
use crate::bounds::{MAX_COUNT, UNLIMITED};
use crate::limit::Period;
use crate::status::Gauge;
use crate::zone::Zone;

const SECOND: u64 = 1_000_000_000;

// From the low end: the tag, the seal, the count, the era, the mark and the end.
const SEAL_SHIFT: u32 = 16;
const COUNT_SHIFT: u32 = SEAL_SHIFT + 1;
const ERA_SHIFT: u32 = COUNT_SHIFT + MAX_COUNT.count_ones();
const MARK_SHIFT: u32 = ERA_SHIFT + Now::ERAS.ilog2();
const END_SHIFT: u32 = MARK_SHIFT + MAX_MARK.count_ones();

/// The most that the low half of a word can count.
pub(crate) const MAX_PLAIN_COUNT: u64 = u64::MAX >> COUNT_SHIFT;

/// A word taken apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    pub(crate) count: u64,
    /// A boost that has lapsed, or a sliding window that has become the previous one.
    pub(crate) sealed: bool,
    /// The clock's era when the window was written.
    pub(crate) era: u16,
    /// In steps of the schedule. 0 is no window, whatever the other fields say.
    pub(crate) end: u64,
    /// How many alert thresholds have fired in this window.
    pub(crate) mark: u8,
    pub(crate) tag: u32,
}

impl Tally {
    #[inline]
    pub(crate) fn of(word: u128) -> Self {
        Self {
            tag: (word as u64 & mask(SEAL_SHIFT)) as u32,
            count: (word >> COUNT_SHIFT) as u64 & MAX_COUNT,
            era: (word >> ERA_SHIFT) as u16 % Now::ERAS,
            sealed: word >> SEAL_SHIFT & 1 == 1,
            mark: (word >> MARK_SHIFT) as u8 & MAX_MARK,
            end: (word >> END_SHIFT) as u64,
        }
    }

    #[inline]
    pub(crate) fn word(self) -> u128 {
        u128::from(self.tag)
            + (u128::from(self.count) << COUNT_SHIFT)
            + (u128::from(self.era) << ERA_SHIFT)
            + (u128::from(self.sealed) << SEAL_SHIFT)
            + (u128::from(self.mark) << MARK_SHIFT)
            + (u128::from(self.end) << END_SHIFT)
    }

    /// The same, under the next tag.
    #[inline]
    pub(crate) fn retagged(self) -> Self {
        Self { tag: (self.tag + 1) % (1 << SEAL_SHIFT), ..self }
    }

    /// An empty window in the same word, under the next tag.
    #[inline]
    pub(crate) fn reopened(self, end: u64, era: u16) -> Self {
        Self { end, era, tag: self.tag, ..Self::default() }.retagged()
    }

    /// Adds `cost`, or as much of it as a count can hold.
    #[inline]
    pub(crate) fn plus(self, cost: u64) -> Charged {
        let added = cost.min(MAX_COUNT - self.count);
        (
            Self { count: self.count + added, ..self }.word(),
            Receipt(Self { count: added, ..self }.word()),
        )
    }

    pub(crate) fn minus(self, units: u64) -> u128 {
        Self { count: self.count.saturating_sub(units), ..self }.word()
    }
}

/// A word of the present era whose count is all in its low half, as the quick steps need it.
///
/// They change only that half. It has the count, the seal, and a tag that changes with every window
/// and key, so swapping it alone is enough.
#[derive(Clone, Copy)]
pub(super) struct Plain(u128);

impl Plain {
    #[inline]
    pub(super) fn of(word: u128, now: Now) -> Option<Self> {
        // One comparison covers the era and the count's bits in this half.
        (halves(word).1 & mask(MARK_SHIFT - 64) == u64::from(now.era) << (ERA_SHIFT - 64))
            .then_some(Self(word))
    }

    #[inline]
    pub(super) fn count(self) -> u64 {
        halves(self.0).0 >> COUNT_SHIFT
    }

    #[inline]
    pub(super) fn tally(self) -> Tally {
        Tally::of(self.0)
    }

    /// The count stays within `MAX_PLAIN_COUNT`. A receipt's count only bounds its refund, and all
    /// of the cost is in this one.
    #[inline]
    pub(super) fn plus(self, cost: u64) -> Charged {
        let (low, high) = halves(self.0);
        let next = joined(low + (cost << COUNT_SHIFT), high);
        (next, Receipt(next))
    }
}

/// The common case of a charge: the word's own window, with room for the cost under `cap`.
#[inline]
pub(super) fn try_charge(word: u128, step: u64, cap: u64, now: Now, cost: u64) -> Option<Charged> {
    let window = Plain::of(word, now)?;
    (now.wall < window.tally().end * step && window.count() <= cap.checked_sub(cost)?)
        .then(|| window.plus(cost))
}

/// The common case of a refusal: the word's own window has too little left. Gives the wait.
#[inline]
pub(super) fn try_wait(word: u128, step: u64, max: u64, now: Now, cost: u64) -> Option<u64> {
    let window = Plain::of(word, now)?;
    let left = (window.tally().end * step).checked_sub(now.wall).filter(|&left| left > 0)?;
    (max != UNLIMITED && window.count() > max.checked_sub(cost)?).then_some(left)
}

/// When windows begin and end.
#[derive(Clone, Debug)]
pub(crate) struct Schedule {
    /// Nanoseconds in one step of `Tally::end`.
    step: u64,
    calendar: Option<(Period, Option<Zone>)>,
}

/// The window that a word counts in at some instant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Open {
    pub(crate) tally: Tally,
    /// Nanoseconds until it ends.
    pub(crate) left: u64,
}

impl Schedule {
    pub(crate) fn every(window: u64) -> Self {
        Self { step: window, calendar: None }
    }

    pub(crate) fn calendar(period: Period, zone: Option<Zone>) -> Self {
        Self { step: SECOND, calendar: Some((period, zone)) }
    }

    #[inline]
    pub(crate) fn step(&self) -> u64 {
        self.step
    }

    /// The start and the end, in steps, of the window that holds step `at`.
    fn around(&self, at: u64) -> std::ops::Range<u64> {
        match &self.calendar {
            Some((period, zone)) => calendar::period_at(*period, zone.as_ref(), at),
            None => at..at + 1,
        }
    }

    /// Nanoseconds in the window that ends at step `end`, which may be a billing period's.
    fn length_to(&self, end: u64) -> u64 {
        let window = match (self.around(end - 1), &self.calendar) {
            (ordinary, Some((period, _))) if ordinary.end != end => {
                calendar::billing_period_at(*period, end, end - 1)
            }
            (ordinary, _) => ordinary,
        };
        (end - window.start) * self.step
    }

    /// The end, in steps, of the window that holds `wall`.
    pub(crate) fn end_after(&self, wall: u64) -> u64 {
        self.around(wall / self.step).end
    }

    /// The word's own window, if it is still in force.
    ///
    /// A window that lies ahead stays in force, so that neither a stale reading nor a step back
    /// reopens an earlier one. After a step back it ends one length later at the latest, so that a
    /// clock that was wrongly ahead does not lock the key out.
    pub(crate) fn in_force(&self, word: u128, now: Now, eras: &dyn Eras) -> Option<Open> {
        let tally = Tally::of(word);
        let left = (tally.end * self.step).saturating_sub(now.wall);
        if tally.era == now.era || tally.end == 0 {
            return (left > 0).then_some(Open { tally, left });
        }
        let length = self.length_to(tally.end);
        let Some(stepped_at) = eras.ended(tally.era) else {
            // The word is newer than the reading, which predates a step.
            return Some(Open { tally, left: length });
        };
        let held = (stepped_at + length).saturating_sub(now.elapsed);
        // Once the clock has caught up, the next charge makes it an ordinary window again.
        let era = if left <= length { now.era } else { tally.era };
        (left.min(held) > 0).then_some(Open { tally: Tally { era, ..tally }, left: left.min(held) })
    }

    /// The window to count in: the word's own, or an empty one.
    pub(crate) fn open(&self, word: u128, now: Now, eras: &dyn Eras) -> Open {
        self.in_force(word, now, eras)
            .unwrap_or_else(|| self.empty(word, self.end_after(now.wall), now))
    }

    /// `open`, for billing periods that run from `anchor`. A period in use keeps its end whatever
    /// the anchor is now, and one whose count is back at 0 is no longer in use.
    pub(crate) fn open_from(
        &self,
        anchor: Option<u64>,
        word: u128,
        now: Now,
        eras: &dyn Eras,
    ) -> Open {
        let end = || match (anchor, &self.calendar) {
            (Some(anchor), Some((period, _))) => {
                calendar::billing_period_at(*period, anchor, now.wall / SECOND).end
            }
            _ => self.end_after(now.wall),
        };
        // A reading that is older than the word reopens no earlier period.
        let is_kept = |open: &Open| {
            open.tally.count > 0
                || open.tally.end == end()
                || open.left > self.length_to(open.tally.end)
        };
        self.in_force(word, now, eras)
            .filter(is_kept)
            .unwrap_or_else(|| self.empty(word, end(), now))
    }

    fn empty(&self, word: u128, end: u64, now: Now) -> Open {
        Open { tally: Tally::of(word).reopened(end, now.era), left: end * self.step - now.wall }
    }

    pub(crate) fn is_idle(&self, word: u128, now: Now, eras: &dyn Eras) -> bool {
        self.in_force(word, now, eras)
            .is_none_or(|open| open.tally.count == 0 && open.tally.mark == 0)
    }
}

impl Open {
    pub(crate) fn charge(self, max: u64, cost: u64) -> Result<Charged, Refusal> {
        match max.checked_sub(cost) {
            Some(room) if max == UNLIMITED || self.tally.count <= room => Ok(self.tally.plus(cost)),
            Some(_) => Err(Refusal::After(self.left)),
            None => Err(Refusal::Never),
        }
    }

    pub(crate) fn gauge(self, max: u64) -> Gauge {
        Gauge { max, used: self.tally.count, reset: Some(self.left) }
    }
}

/// Gives back up to `units` of a charge, if the word still counts the same window.
pub(crate) fn refund(word: u128, receipt: Receipt, units: u64) -> u128 {
    let (tally, charged) = (Tally::of(word), Tally::of(receipt.0));
    if (tally.end, tally.tag) != (charged.end, charged.tag) {
        return word;
    }
    tally.minus(units.min(charged.count))
}

/// One receipt for two charges, if they went to the same window.
pub(super) fn merged(earlier: Receipt, later: Receipt) -> Option<Receipt> {
    let (earlier, later) = (Tally::of(earlier.0), Tally::of(later.0));
    // A boost's receipt has its pool's tag for an era, and is sealed if the pool paid.
    let (count, sealed) =
        ((earlier.count + later.count).min(MAX_COUNT), earlier.sealed | later.sealed);
    ((earlier.end, earlier.tag, earlier.era) == (later.end, later.tag, later.era))
        .then(|| Receipt(Tally { count, sealed, ..later }.word()))
}
