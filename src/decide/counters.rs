//! Counting decisions.

use crate::name::Name;
use crate::sync::{AtomicU64, Relaxed};
use crossbeam_utils::CachePadded;
use std::cell::Cell;
use std::collections::HashMap;
use std::num::NonZero;
use std::sync::{Arc, LazyLock};

const ADMITTED: usize = 0;
const TABLE_FULL: usize = 1;
/// Then a pair of denied and shadow-denied for the bucket, and one for each step.
const PAIRS: usize = 2;
const PER_LINE: usize = 8;

/// The counts of one bucket with one list of limits. Each stripe has cache lines of its own, and
/// each thread keeps to one stripe. They order nothing, so every access is relaxed.
pub(crate) struct Counters {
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
    fn new(limits: usize) -> Self {
        let lines_per_stripe = (PAIRS + 2 * (1 + limits)).div_ceil(PER_LINE);
        let line = |_| std::array::from_fn(|_| AtomicU64::new(0)).into();
        let lines = (0..*STRIPES * lines_per_stripe).map(line).collect();
        Self { lines, lines_per_stripe, stripe_mask: *STRIPES - 1 }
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

    #[inline]
    pub(crate) fn admitted(&self) {
        self.add(ADMITTED);
    }

    /// An admitted request that these steps would have denied.
    pub(crate) fn shadow_denied(&self, steps: impl Iterator<Item = usize>) {
        self.add(Self::pair(None) + 1);
        steps.for_each(|step| self.add(Self::pair(Some(step)) + 1));
    }

    /// `step` is `None` for a denial that names no limit.
    #[inline]
    pub(crate) fn denied(&self, step: Option<usize>) {
        self.add(Self::pair(step));
    }

    pub(crate) fn table_full(&self) {
        self.add(TABLE_FULL);
    }
}

/// What one bucket has counted while it had one list of limits.
pub(crate) struct Totals {
    pub(crate) bucket: Name,
    pub(crate) admitted: u64,
    pub(crate) table_full: u64,
    /// The denials and the shadow denials: first those of no limit, then each limit's.
    pub(crate) denials: Vec<(Option<Name>, u64, u64)>,
}

/// The counters of every bucket that there has been, so that no reload loses a count.
#[derive(Default)]
pub(crate) struct Registry(parking_lot::Mutex<Versions>);

#[derive(Default)]
struct Versions {
    /// Oldest first: a bucket, its limits and their counters.
    all: Vec<(Name, Vec<Name>, Arc<Counters>)>,
    places: HashMap<(Name, Vec<Name>), usize>,
}

impl Registry {
    pub(super) fn for_bucket(&self, bucket: Name, limits: Vec<Name>) -> Arc<Counters> {
        let Versions { all, places } = &mut *self.0.lock();
        let place = *places.entry((bucket, limits.clone())).or_insert_with(|| {
            let counters = Arc::new(Counters::new(limits.len()));
            all.push((bucket, limits, counters));
            all.len() - 1
        });
        Arc::clone(&all[place].2)
    }

    /// Oldest first.
    pub(crate) fn totals(&self) -> Vec<Totals> {
        let totals = |(bucket, limits, counters): &(Name, Vec<Name>, Arc<Counters>)| {
            let denials = |step: Option<usize>| {
                let pair = Counters::pair(step);
                (step.map(|step| limits[step]), counters.sum(pair), counters.sum(pair + 1))
            };
            Totals {
                bucket: *bucket,
                admitted: counters.sum(ADMITTED),
                table_full: counters.sum(TABLE_FULL),
                denials: [None]
                    .into_iter()
                    .chain((0..limits.len()).map(Some))
                    .map(denials)
                    .collect(),
            }
        };
        self.0.lock().all.iter().map(totals).collect()
    }
}
