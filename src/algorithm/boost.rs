//! A fixed window with a pool of extra units at its start: two words, `[sustained, pool]`.

use super::window::{self, MAX_PLAIN_COUNT, Open, Plain, Schedule, Tally};
use super::{Charged, Eras, Now, Receipt, Refusal};
use crate::bounds::UNLIMITED;
use crate::status::Gauge;

/// The receipt has room for only this many of the pool's tags.
const POOL_TAGS: u32 = Now::ERAS as u32;

#[derive(Clone, Debug)]
pub(crate) struct Boosted {
    pub(crate) schedule: Schedule,
    pub(crate) first: u64,
    pub(crate) times: u64,
}

/// Both counts of one window.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View {
    pub(crate) sustained: Open,
    pool: Tally,
    max: u64,
    /// The size of the pool at the start of a window.
    extra: u64,
    /// Nanoseconds until the pool lapses, while it lasts.
    lapses_in: u64,
    /// Nanoseconds until there is a new pool.
    refills_in: u64,
}

/// The words that a charge changes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Split {
    pub(crate) sustained: Option<u128>,
    pub(crate) pool: Option<u128>,
    pub(crate) receipt: Receipt,
}

impl Boosted {
    /// The size of the pool at the start of a window.
    #[inline]
    fn extra(&self, max: u64) -> u64 {
        if max == UNLIMITED { 0 } else { max * (self.times - 1) }
    }

    /// The common case of a charge: one count takes all of the cost, its word is in this window
    /// already, and usage stays within `cap`, or that many times over while the pool lasts.
    /// Returns which word it changes and what that holds, too.
    #[inline]
    pub(super) fn try_charge(
        &self,
        words: [u128; 2],
        max: u64,
        cap: u64,
        now: Now,
        cost: u64,
    ) -> Option<(usize, u128, Charged)> {
        let (sustained, pool, length) =
            (Tally::of(words[0]), Tally::of(words[1]), self.schedule.step());
        if sustained.sealed && sustained.end >= pool.end {
            let (word, _) = window::try_charge(words[0], length, cap, now, cost)?;
            return Some((0, words[0], (word, receipt(sustained, cost, None))));
        }
        // The pool is drawn on first, so while it lasts its word is in this window.
        let open_pool = Plain::of(words[1], now)?;
        if pool.end < sustained.end || now.wall + length >= pool.end * length + self.first {
            return None;
        }
        let most = (cap * self.times).min(MAX_PLAIN_COUNT);
        let room = most.checked_sub(open_pool.count())?.checked_sub(cost)?;
        let sustained = if sustained.end < pool.end {
            sustained.reopened(pool.end, now.era)
        } else {
            let open = Plain::of(words[0], now)?;
            (open.count() <= room).then_some(())?;
            if open_pool.count() >= self.extra(max) {
                return Some((0, words[0], (open.plus(cost).0, receipt(sustained, cost, None))));
            }
            sustained
        };
        (open_pool.count() + cost <= self.extra(max)).then_some(())?;
        Some((1, words[1], (open_pool.plus(cost).0, receipt(sustained, 0, Some(pool)))))
    }

    pub(crate) fn view(&self, words: [u128; 2], max: u64, now: Now, eras: &dyn Eras) -> View {
        let in_force = words.map(|word| self.schedule.in_force(word, now, eras));
        let ends = in_force.map(|open| open.map(|open| open.tally.end));
        // A reading that is older than one word follows that word into its window.
        let leader = usize::from(ends[1] > ends[0]);
        let latest = in_force[leader].unwrap_or_else(|| self.schedule.open(0, now, eras));
        let [mut tally, pool] = [0, 1].map(|side| match in_force[side] {
            Some(open) if ends[side] == ends[leader] => open.tally,
            _ => Tally::of(words[side]).reopened(latest.tally.end, latest.tally.era),
        });
        let lapses_in =
            ((tally.end - 1) * self.schedule.step() + self.first).saturating_sub(now.wall);
        // A step back ends the pool of a window in use, since it may have lapsed before the step.
        let has_stepped_back = ends[leader].is_some() && Tally::of(words[leader]).era != now.era;
        tally.sealed |= lapses_in == 0 || has_stepped_back;
        let extra = self.extra(max);
        let refills_in = self.refills_in(latest, now.wall);
        View {
            sustained: Open { tally, left: latest.left },
            pool,
            max,
            extra,
            lapses_in,
            refills_in,
        }
    }

    /// After a step back, `window` can be let go in the middle of another, whose pool has lapsed.
    fn refills_in(&self, window: Open, wall: u64) -> u64 {
        let (length, let_go) = (self.schedule.step(), wall + window.left);
        if let_go == window.tally.end * length || let_go % length < self.first {
            return window.left;
        }
        let_go.next_multiple_of(length) - wall
    }
}

impl View {
    fn lasts(&self) -> bool {
        !self.sustained.tally.sealed
    }

    fn pool_share(&self, cost: u64) -> u64 {
        if self.lasts() { cost.min(self.extra.saturating_sub(self.pool.count)) } else { 0 }
    }

    pub(crate) fn charge(&self, cost: u64) -> Result<Split, Refusal> {
        if cost > self.max + self.extra {
            return Err(Refusal::Never);
        }
        // After a downgrade one count can be over its share, which the other must not make up for.
        let Gauge { max, used, .. } = self.gauge();
        if max != UNLIMITED && used + cost > max {
            let fits_without_pool = self.sustained.tally.count + cost <= self.max;
            return Err(Refusal::After(if fits_without_pool {
                self.lapses_in
            } else if cost > self.max {
                self.refills_in
            } else {
                self.sustained.left
            }));
        }
        Ok(self.force(cost))
    }

    /// Charges `cost` even past the max.
    pub(crate) fn force(&self, cost: u64) -> Split {
        let pool_units = self.pool_share(cost);
        let (sustained, added) = self.sustained.tally.plus(cost - pool_units);
        Split {
            sustained: (cost > pool_units).then_some(sustained),
            pool: (pool_units > 0).then(|| self.pool.plus(pool_units).0),
            receipt: receipt(
                self.sustained.tally,
                Tally::of(added.0).count,
                (pool_units > 0).then_some(self.pool),
            ),
        }
    }

    pub(crate) fn gauge(&self) -> Gauge {
        let mut gauge = self.sustained.gauge(self.max);
        if self.lasts() {
            gauge.max += self.extra;
            gauge.used += self.pool.count;
        }
        gauge
    }
}

/// A window's receipt for the `count` that `sustained` took. If a `pool` paid the rest, the receipt is
/// sealed, and has that pool's tag in place of the era.
#[inline]
fn receipt(sustained: Tally, count: u64, pool: Option<Tally>) -> Receipt {
    let era = pool.map_or(0, |pool| (pool.tag % POOL_TAGS) as u16);
    Receipt(Tally { count, era, sealed: pool.is_some(), mark: 0, ..sustained }.word())
}

/// Gives back what the pool paid of `units`. The sustained count is
/// refunded first, by `window::refund` with the same receipt.
pub(crate) fn refund_pool(word: u128, receipt: Receipt, units: u64) -> u128 {
    let (pool, charged) = (Tally::of(word), Tally::of(receipt.0));
    if !charged.sealed || pool.end != charged.end || pool.tag % POOL_TAGS != u32::from(charged.era)
    {
        return word;
    }
    pool.minus(units.saturating_sub(charged.count))
}
