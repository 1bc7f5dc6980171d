//! Counts of decisions, for operators.

use super::{CompiledBucket, CompiledPolicy};
use crate::denied::Denied;
use crate::name::{Name, NameId};
use crate::sync::{AtomicU64, Relaxed};
use crossbeam_utils::CachePadded;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::{Arc, LazyLock};

/// What a limiter has decided since it was made, and what it holds now.
#[derive(Clone, Debug)]
pub struct Stats {
    pub(crate) counts: Vec<Count>,
    pub(crate) keys: usize,
    pub(crate) memory: usize,
    pub(crate) table_full: u64,
    pub(crate) unavailable: u64,
}

/// The decisions of one bucket, or of one limit in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count {
    bucket: Name,
    limit: Option<Name>,
    admitted: u64,
    denied: u64,
    shadow_denied: u64,
}

impl Stats {
    /// For each bucket, a count of its own and then one for each of its limits. They run on
    /// across reloads. Empty unless [statistics](crate::Options::statistics) are on.
    pub fn counts(&self) -> &[Count] {
        &self.counts
    }

    /// The keys stored, of all subjects. It includes idle keys that no new key has displaced yet.
    pub fn keys(&self) -> usize {
        self.keys
    }

    /// The bytes allocated for keys and their usage.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// The requests whose new key found the table full, whether they were then denied or admitted.
    pub fn table_full(&self) -> u64 {
        self.table_full
    }

    /// The requests that a Redis engine answered without Redis, because it was slow or gone.
    pub fn unavailable(&self) -> u64 {
        self.unavailable
    }
}

impl Count {
    /// The bucket. A `Limiter` has one, `default`.
    pub fn bucket(&self) -> &'static str {
        self.bucket.text()
    }

    /// The limit, or `None` for the bucket as a whole.
    pub fn limit(&self) -> Option<&'static str> {
        self.limit.map(Name::text)
    }

    /// The requests that the bucket admitted, while the limit was in it.
    pub fn admitted(&self) -> u64 {
        self.admitted
    }

    /// The denials that named the limit; for a bucket, all its denials, whatever their reason.
    pub fn denied(&self) -> u64 {
        self.denied
    }

    /// The admitted requests that the limit would have denied; for a bucket, that any would have.
    pub fn shadow_denied(&self) -> u64 {
        self.shadow_denied
    }
}

const ADMITTED: usize = 0;
const TABLE_FULL: usize = 1;
/// Then a pair of denied and shadow-denied for the bucket, and one for each step.
const PAIRS: usize = 2;
const PER_LINE: usize = 8;

/// The counts of one bucket with one list of limits. Each stripe has cache lines of its own, and
/// each thread keeps to one stripe. They order nothing, so every access is relaxed.
pub(crate) struct Counters {
    bucket: Name,
    limits: Vec<Name>,
    lines: Box<[CachePadded<[AtomicU64; PER_LINE]>]>,
    lines_per_stripe: usize,
    stripe_mask: usize,
}

static STRIPES: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    (2 * cores).next_power_of_two().clamp(8, 64)
});

/// Threads are numbered in the order that they first count something.
#[inline]
fn thread_number() -> usize {
    // Not from `sync`: a static cannot hold a loom atomic.
    static NEXT: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(1);
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(NEXT.fetch_add(1, Relaxed));
    }
    NUMBER.get()
}

impl Counters {
    fn new(bucket: Name, limits: Vec<Name>) -> Self {
        let lines_per_stripe = (PAIRS + 2 * (1 + limits.len())).div_ceil(PER_LINE);
        let line = |_| std::array::from_fn(|_| AtomicU64::new(0)).into();
        let lines = (0..*STRIPES * lines_per_stripe).map(line).collect();
        Self { bucket, limits, lines, lines_per_stripe, stripe_mask: *STRIPES - 1 }
    }

    #[inline]
    fn at(&self, stripe: usize, counter: usize) -> &AtomicU64 {
        &self.lines[stripe * self.lines_per_stripe + counter / PER_LINE][counter % PER_LINE]
    }

    #[inline]
    fn add(&self, counter: usize) {
        self.at(thread_number() & self.stripe_mask, counter).fetch_add(1, Relaxed);
    }

    fn sum(&self, counter: usize) -> u64 {
        (0..=self.stripe_mask).map(|stripe| self.at(stripe, counter).load(Relaxed)).sum()
    }

    #[inline]
    fn pair(step: Option<usize>) -> usize {
        PAIRS + 2 * step.map_or(0, |step| step + 1)
    }

    /// `shadowed` has a bit for each step that would have denied.
    #[inline]
    pub(crate) fn admitted(&self, shadowed: u64) {
        self.add(ADMITTED);
        if shadowed != 0 {
            self.add(Self::pair(None) + 1);
            super::charge::bits(shadowed).for_each(|step| self.add(Self::pair(Some(step)) + 1));
        }
    }

    /// `step` is `None` for a denial that names no limit.
    #[inline]
    pub(crate) fn denied(&self, step: Option<usize>) {
        self.add(Self::pair(step));
    }

    pub(crate) fn table_full(&self) {
        self.add(TABLE_FULL);
    }

    fn counts(&self) -> impl Iterator<Item = Count> {
        let count = |step: Option<usize>| Count {
            bucket: self.bucket,
            limit: step.map(|step| self.limits[step]),
            admitted: self.sum(ADMITTED),
            denied: self.sum(Self::pair(step)),
            shadow_denied: self.sum(Self::pair(step) + 1),
        };
        let limits: Vec<Count> = (0..self.limits.len()).map(Some).map(count).collect();
        let mut whole = count(None);
        whole.denied += limits.iter().map(|limit| limit.denied).sum::<u64>();
        [whole].into_iter().chain(limits)
    }
}

/// The counters of every bucket that there has been, so that no reload loses a count.
#[derive(Default)]
pub(crate) struct Registry(parking_lot::Mutex<BTreeMap<NameId, Vec<Arc<Counters>>>>);

impl Registry {
    pub(crate) fn for_bucket(&self, bucket: Name, limits: Vec<Name>) -> Arc<Counters> {
        let mut registry = self.0.lock();
        let versions = registry.entry(bucket.id()).or_default();
        versions.iter().find(|counters| counters.limits == limits).cloned().unwrap_or_else(|| {
            let counters = Arc::new(Counters::new(bucket, limits));
            versions.push(Arc::clone(&counters));
            counters
        })
    }

    /// The counts alone, with no keys and no memory.
    pub(crate) fn stats(&self) -> Stats {
        let mut stats =
            Stats { counts: Vec::new(), keys: 0, memory: 0, table_full: 0, unavailable: 0 };
        for versions in self.0.lock().values() {
            let first = stats.counts.len();
            stats.table_full +=
                versions.iter().map(|counters| counters.sum(TABLE_FULL)).sum::<u64>();
            for count in versions.iter().flat_map(|counters| counters.counts()) {
                match stats.counts[first..].iter_mut().find(|total| total.limit == count.limit) {
                    Some(total) => {
                        total.admitted += count.admitted;
                        total.denied += count.denied;
                        total.shadow_denied += count.shadow_denied;
                    }
                    None => stats.counts.push(count),
                }
            }
        }
        stats
    }
}

impl CompiledBucket {
    /// Counts a denial that was decided elsewhere, or earlier.
    pub(crate) fn count_denial(&self, denied: Denied) {
        if let Some(counters) = &self.counters {
            counters.denied(
                self.steps.iter().position(|step| Some(step.name.text()) == denied.limit()),
            );
        }
    }
}

impl CompiledPolicy {
    pub(crate) fn stats(&self) -> Stats {
        let stores = self.stores();
        let overrides = self.limits.iter().filter_map(|meter| Some(&**meter.overrides.get()?));
        Stats {
            keys: stores.iter().map(|(_, store)| store.keys()).sum(),
            memory: stores
                .iter()
                .map(|(_, store)| &***store)
                .chain(overrides)
                .map(|store| store.bytes())
                .sum(),
            ..self.shared.counters.stats()
        }
    }
}
