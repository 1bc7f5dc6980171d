//! The sliding log: each admitted request, until it is a window old.

use super::Refusal;
use crate::status::Gauge;

/// One admitted request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Elapsed time. Never less than that of the entry before.
    pub(crate) at: u64,
    /// 0 once it is refunded.
    pub(crate) units: u32,
}

impl Entry {
    pub(crate) fn has_expired(self, window: u64, now: u64) -> bool {
        self.at + window <= now
    }
}

/// A log as one thread sees it.
pub(crate) struct View<Entries> {
    /// Oldest first. Only as many are read as the answer needs.
    pub(crate) entries: Entries,
    /// The units in `entries`. It is too high while a refund is under way.
    pub(crate) sum: u64,
    pub(crate) window: u64,
    pub(crate) now: u64,
    /// The time of the newest entry, or 0.
    pub(crate) newest: u64,
}

impl<Entries: DoubleEndedIterator<Item = Entry>> View<Entries> {
    /// The time to record a request at: a reading older than the log counts as the log's.
    pub(crate) fn time(&self) -> u64 {
        self.now.max(self.newest)
    }

    /// `max` is finite.
    pub(crate) fn admit(mut self, max: u64, cost: u64) -> Result<(), Refusal> {
        let room = max.checked_sub(cost).ok_or(Refusal::Never)?;
        let Some(excess @ 1..) = self.sum.checked_sub(room) else { return Ok(()) };
        // The newest entry that has to expire, found from whichever end is nearer.
        let mut units = 0;
        let mut reaches = |entry: &Entry, total: u64| {
            units += u64::from(entry.units);
            units >= total
        };
        let blocking = if room < excess {
            self.entries.rfind(|entry| reaches(entry, room + 1))
        } else {
            self.entries.find(|entry| reaches(entry, excess))
        };
        // Without one, the sum is too high for the entries, and they fit or all have to go.
        match blocking.map(|entry| entry.at).or((units > room).then_some(self.newest)) {
            Some(at) if at + self.window > self.time() => {
                Err(Refusal::After(at + self.window - self.now))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn gauge(mut self, max: u64) -> Gauge {
        let (window, time) = (self.window, self.time());
        let last = self.entries.rfind(|entry| entry.units > 0 || entry.has_expired(window, time));
        let Some(last) = last.filter(|entry| !entry.has_expired(window, time)) else {
            return Gauge { max, used: 0, reset: Some(0) };
        };
        let expired = self.entries.take_while(|entry| entry.has_expired(window, time));
        let expired: u64 = expired.map(|entry| u64::from(entry.units)).sum();
        Gauge {
            max,
            used: self.sum.saturating_sub(expired),
            reset: Some(last.at + window - self.now),
        }
    }
}
