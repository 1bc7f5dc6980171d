//! When idle keys are reclaimed. New keys do the work, a little each, so there is no thread.

use super::{Record, Store, Table};
use crate::algorithm::Now;
use crate::clock::Timer;
use crate::sync::Relaxed;

/// Below the cap, a key is left alone for this many nanoseconds after its usage has expired, and
/// the sweep rests as long between laps. Otherwise a caller well under its rate would be reclaimed
/// between any two requests, and always take the cold path.
const GRACE: u64 = 5_000_000_000;
/// Records that each new key considers. With more than one, the sweep outruns the new keys.
const SWEEP: usize = 3;
/// Records that a new key considers at the cap, before it is refused.
const SWEEP_WHEN_FULL: usize = 1_024;
/// For this many nanoseconds after such a search has failed, new keys search less, so that a flood
/// is refused cheaply.
const FLOOD: u64 = 1_000_000;
const SWEEP_IN_FLOOD: usize = 32;

#[derive(Clone, Copy)]
struct Sweep {
    count: usize,
    enough: usize,
    /// How long a key must have been idle, and the sweep at rest.
    grace: u64,
}

impl Store {
    /// Reclaims a few keys that have long been idle.
    pub(super) fn tidy(&self, now: Now, timer: &Timer) {
        self.sweep(Sweep { count: SWEEP, enough: SWEEP, grace: GRACE }, now, timer);
    }

    /// Says whether there is room for a new key, after reclaiming any idle key that it takes.
    pub(crate) fn make_room(&self, now: Now, timer: &Timer) -> bool {
        self.tidy(now, timer);
        if self.keys() >= self.max_keys {
            let flooded = now.elapsed < self.census.flood_until.load(Relaxed);
            let count = if flooded { SWEEP_IN_FLOOD } else { SWEEP_WHEN_FULL };
            // Keys stored past the cap have to go too, before there is room.
            let enough = (self.keys() + 1).saturating_sub(self.max_keys).max(1);
            if self.sweep(Sweep { count, enough, grace: 0 }, now, timer) == 0 && !flooded {
                self.census.flood_until.store(now.elapsed + FLOOD, Relaxed);
            }
        }
        self.keys() < self.max_keys
    }

    fn sweep(&self, sweep: Sweep, now: Now, timer: &Timer) -> usize {
        let reclaimed = self.sweep_table(&self.narrow, sweep, now, timer)
            + self.sweep_table(&self.wide, sweep, now, timer);
        if reclaimed > 0 {
            self.census.keys.fetch_sub(reclaimed, Relaxed);
        }
        reclaimed
    }

    fn sweep_table<const KEY: usize>(
        &self,
        table: &Table<KEY>,
        Sweep { count, enough, grace }: Sweep,
        now: Now,
        timer: &Timer,
    ) -> usize {
        if grace > 0 && now.elapsed < table.lapped_at() + grace {
            return 0;
        }
        let earlier =
            Now { elapsed: now.elapsed - grace, wall: now.wall.saturating_sub(grace), ..now };
        let void = |record: Record<'_>| {
            self.columns
                .iter()
                .all(|column| column.void(record, &self.rings, now, timer) == Ok(true))
        };
        table.sweep(count, enough, now.elapsed, |record| self.is_idle(record, earlier, timer), void)
    }
}
