//! New keys, and the idle ones that they reclaim, a little each, so that there is no thread.
//!
//! A new key first takes a *vacant* record, which no other thread can find. It is charged there,
//! and then published or abandoned.

use super::keyed::Store;
use super::record::Record;
use super::stop::{Full, Stop};
use super::table::Table;
use crate::algorithm::Now;
use crate::clock::Timer;
use crate::key::{KeyBuf, Width};
use crate::sync::Relaxed;

/// Below the cap, a key is left alone for this many nanoseconds after its usage has expired, and
/// the sweep rests as long between laps. Otherwise a caller well under its rate would be reclaimed
/// between any two requests, and always take the cold path.
const GRACE: u64 = 5_000_000_000;
/// Steps of the sweep for each new key. Over half meet a record, so it outruns the new keys.
const SWEEP: u32 = 4;
/// Steps that a new key takes at the cap, before it is refused.
const SWEEP_WHEN_FULL: u32 = 2_048;
/// For this many nanoseconds after such a search has failed, new keys search less, so that a flood
/// is refused cheaply.
const FLOOD: u64 = 1_000_000;
const SWEEP_IN_FLOOD: u32 = 64;

impl Store {
    /// An empty record for a key that has none, within `max_keys`.
    #[inline]
    pub(crate) fn vacant(&self, key: &KeyBuf, now: Now, timer: &Timer) -> Result<Record<'_>, Full> {
        self.take_room(now, timer)?;
        self.take_record(key)
    }

    /// Whether `vacant` would succeed.
    pub(crate) fn has_room(&self, now: Now, timer: &Timer) -> bool {
        self.keys() < self.max_keys
            || self.take_room(now, timer).map(|()| self.leave_room()).is_ok()
    }

    /// Stores a vacant record as the key's, as of `now`. If it cannot, the record is still vacant.
    #[inline]
    pub(crate) fn publish<'a>(
        &'a self,
        key: &KeyBuf,
        vacant: Record<'a>,
        now: Now,
    ) -> Result<Record<'a>, Stop> {
        let has_exceptions = || self.is_in_exception_tables(key);
        let found = match key.width() {
            Width::Narrow => self.narrow.publish(key, vacant, now.elapsed, has_exceptions)?,
            _ => self.wide.publish(key, vacant, now.elapsed, has_exceptions)?,
        };
        Ok(Record { found, ..vacant })
    }

    /// Has `write` fill a vacant record, and then publishes it or else abandons it.
    #[inline]
    pub(crate) fn insert<'a>(
        &'a self,
        key: &KeyBuf,
        vacant: Record<'a>,
        now: Now,
        write: impl FnOnce(Record<'a>) -> Result<(), Stop>,
    ) -> Result<Record<'a>, Stop> {
        let published = write(vacant).and_then(|()| self.publish(key, vacant, now));
        published.inspect_err(|_| self.abandon(vacant))
    }

    /// Gives back a vacant record, whatever was written to it.
    pub(crate) fn abandon(&self, vacant: Record<'_>) {
        self.free(vacant);
        self.leave_room();
    }

    /// Applies `change` to the key's record, which is made if need be, even past `max_keys`: what
    /// an operator sets, or a request has really used, is not lost to a flood of other keys.
    pub(crate) fn write(
        &self,
        key: &KeyBuf,
        timer: &Timer,
        change: impl Fn(Record<'_>) -> Result<(), Stop>,
    ) -> Result<(), Full> {
        let insert = || {
            let now = timer.now();
            self.tidy(now, timer);
            self.census.keys.fetch_add(1, Relaxed);
            self.insert(key, self.take_record(key)?, now, &change).map(drop)
        };
        loop {
            match self.find(key).map_or_else(insert, &change) {
                Err(Stop::Again) => {}
                Err(Stop::Full) => return Err(Full),
                Ok(()) | Err(Stop::Refused(_)) => return Ok(()),
            }
        }
    }

    /// The key is counted already.
    #[inline]
    fn take_record(&self, key: &KeyBuf) -> Result<Record<'_>, Full> {
        let taken = match key.width() {
            Width::Narrow => self.narrow.take(key.form()),
            _ => self.wide.take(key.form()),
        };
        let record = taken.inspect_err(|_| self.leave_room())?;
        self.columns.iter().for_each(|column| column.prepare(record));
        Ok(record)
    }

    fn free(&self, dead: Record<'_>) {
        for column in self.columns.iter().filter(|column| column.log(dead, &self.rings).is_some()) {
            // It gives the ring back. No other thread changes a dead record, so it is never gone.
            _ = column.reset(dead, &self.rings);
        }
        match Width::of(dead.found.form()) {
            Width::Narrow => self.narrow.free(dead),
            _ => self.wide.free(dead),
        }
    }

    /// Counts one more key. At the cap it takes over the count of a key that it reclaims, so that
    /// no other thread can come between.
    #[inline]
    fn take_room(&self, now: Now, timer: &Timer) -> Result<(), Full> {
        let (keys, max) = (&self.census.keys, self.max_keys);
        let count = || keys.fetch_update(Relaxed, Relaxed, |keys| (keys < max).then(|| keys + 1));
        if count().is_ok() {
            self.tidy(now, timer);
            return Ok(());
        }
        // Keys that were stored past the cap have to go first.
        let is_room =
            || keys.fetch_update(Relaxed, Relaxed, |keys| (keys > max).then(|| keys - 1)).is_err();
        let is_flood = now.elapsed < self.census.flood_until.load(Relaxed);
        let steps = if is_flood { SWEEP_IN_FLOOD } else { SWEEP_WHEN_FULL };
        let (narrow, wide) = (self.narrow.lap(), self.wide.lap());
        for step in 0..steps.min(narrow.max(wide)) {
            if (step < narrow && self.sweep(&self.narrow, 0, now, timer) && is_room())
                || (step < wide && self.sweep(&self.wide, 0, now, timer) && is_room())
            {
                return Ok(());
            }
        }
        if !is_flood {
            self.census.flood_until.store(now.elapsed + FLOOD, Relaxed);
        }
        count().map(drop).map_err(|_| Full)
    }

    fn leave_room(&self) {
        self.census.keys.fetch_sub(1, Relaxed);
    }

    /// Reclaims a few keys that have long been idle.
    #[inline]
    fn tidy(&self, now: Now, timer: &Timer) {
        self.tidy_table(&self.narrow, now, timer);
        self.tidy_table(&self.wide, now, timer);
    }

    #[inline]
    fn tidy_table<const KEY: usize>(&self, table: &Table<KEY>, now: Now, timer: &Timer) {
        for _ in
            (0..SWEEP).take_while(|_| now.elapsed >= table.lapped_at() + GRACE && table.lap() > 0)
        {
            if self.sweep(table, GRACE, now, timer) {
                self.leave_room();
            }
        }
    }

    /// One step of the sweep. Says whether it reclaimed a key, which had been idle for `grace`.
    /// That key is still counted.
    fn sweep<const KEY: usize>(
        &self,
        table: &Table<KEY>,
        grace: u64,
        now: Now,
        timer: &Timer,
    ) -> bool {
        let earlier = now.earlier_by(grace);
        let void = |record: Record<'_>| {
            self.columns
                .iter()
                .all(|column| column.void(record, &self.rings, now, timer) == Ok(true))
        };
        let idle = table.sweep(now.elapsed).filter(|(key, record)| {
            self.is_idle(*record, earlier, timer) && !self.is_paused(*record, key, now)
        });
        let dead = idle.and_then(|(key, record)| table.reclaim(&key, record, now.elapsed, void));
        dead.map(|dead| self.free(dead)).is_some()
    }
}
