//! Units that one call took from Redis, to be spent in this process.

use super::changes::Version;
use super::client::{Client, Origin};
use super::job::{Job, Part};
use super::reading::{Reading, Receipt};
use super::rows::Change;
use super::transport::Reply;
use crate::algorithm::Refusal;
use crate::decide::Account;
use crate::status::Gauge;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// In place of the units of a block that is replaced or returned.
const RETIRED: u64 = u64::MAX;

pub(super) struct Block {
    /// It orders nothing: the map that holds the block publishes the rest. So it is relaxed.
    units: AtomicU64,
    /// The next block is fetched when the units fall below this.
    pub(super) low: u64,
    /// The wall time from which it cannot be spent.
    pub(super) ends_at: u64,
    /// The next block's size starts from this.
    pub(super) size: u64,
    /// Elapsed times. Until `quiet_until`, what the limit could not give is not asked for again.
    pub(super) fetched_at: u64,
    pub(super) quiet_until: u64,
    /// Whether the limit had nothing more to give.
    pub(super) is_last: bool,
    pub(super) version: Version,
    /// It has the one part that was fetched.
    pub(super) job: Job,
    pub(super) account: Account,
    pub(super) reading: Reading,
}

impl Block {
    /// A block that is empty, and can be spent no more.
    pub(super) fn new(job: Job, account: Account, reading: Reading, version: Version) -> Self {
        let units = AtomicU64::new(0);
        Self {
            units,
            low: 0,
            ends_at: 0,
            size: 0,
            fetched_at: 0,
            quiet_until: 0,
            is_last: false,
            version,
            job,
            account,
            reading,
        }
    }

    pub(super) fn part(&self) -> &Part {
        &self.job.parts[0]
    }

    /// The units that can be spent at the wall time.
    pub(super) fn units(&self, wall: u64) -> u64 {
        Some(self.units.load(Relaxed))
            .filter(|&units| units != RETIRED && wall < self.ends_at)
            .unwrap_or(0)
    }

    /// Takes `cost`, if it has that much. Says whether this made it low.
    #[inline]
    pub(super) fn take(&self, cost: u64, wall: u64) -> Option<bool> {
        let step = |units: u64| {
            units.checked_sub(cost).filter(|_| units != RETIRED && wall < self.ends_at)
        };
        let before = self.units.fetch_update(Relaxed, Relaxed, step).ok()?;
        Some(before >= self.low && before - cost < self.low)
    }

    /// Says whether it could: a retired block takes nothing.
    pub(super) fn add(&self, more: u64) -> bool {
        self.units
            .fetch_update(Relaxed, Relaxed, |units| (units != RETIRED).then(|| units + more))
            .is_ok()
    }

    /// Gives what was left. Call it once the block is out of the map.
    pub(super) fn retire(&self) -> u64 {
        Some(self.units.swap(RETIRED, Relaxed)).filter(|&units| units != RETIRED).unwrap_or(0)
    }

    /// What refunds any `units` of it, or of the earlier blocks whose rest it took over.
    #[inline]
    pub(super) fn receipt(&self, units: u64) -> Receipt {
        Receipt { added: units, ..self.reading.receipt }
    }

    /// Gives Redis back units of this block.
    pub(super) fn refund(&self, client: &Client, units: u64) -> Option<Reply> {
        let origin = Origin { compiled: &self.job.compiled, account: self.account, grant: "" };
        (units > 0)
            .then(|| client.owe(origin, self.part(), Change::Refund(self.receipt(units), units)))
    }

    /// Where the key stands now by the last reading, less what is still unspent here.
    #[inline]
    pub(super) fn gauge_at(&self, elapsed: u64, wall: u64) -> Option<Gauge> {
        let (Gauge { max, used, reset }, passed) =
            (self.reading.gauge?, elapsed.saturating_sub(self.fetched_at));
        Some(Gauge {
            max,
            used: used.saturating_sub(self.units(wall)),
            reset: reset.map(|reset| reset.saturating_sub(passed)),
        })
    }

    /// The last reading as it stands now.
    pub(super) fn reading_at(&self, elapsed: u64, wall: u64) -> Reading {
        let (mut reading, passed) = (self.reading.clone(), elapsed.saturating_sub(self.fetched_at));
        reading.gauge = self.gauge_at(elapsed, wall);
        (reading.receipt.at, reading.refusal) = (reading.receipt.at + passed, None);
        reading.closed_for = reading.closed_for.saturating_sub(passed);
        reading
    }

    /// Why a request of `cost` is refused without asking Redis, if it is.
    pub(super) fn refusal_of(&self, cost: u64, elapsed: u64, wall: u64) -> Option<Refusal> {
        let quiet_for = self.quiet_until.checked_sub(elapsed).filter(|&left| left > 0)?;
        let (spec, plan) = (self.part().spec(&self.job.compiled), self.account.plan);
        if self.reading.refusal_of(spec, plan, cost) == Some(Refusal::Never) {
            return Some(Refusal::Never);
        }
        let lacking = cost.saturating_sub(self.units(wall)).max(1);
        Some(match self.reading.refusal_of(spec, plan, lacking)? {
            Refusal::After(wait) => Refusal::After(
                wait.saturating_sub(elapsed.saturating_sub(self.fetched_at)).max(quiet_for),
            ),
            other => other,
        })
    }
}
