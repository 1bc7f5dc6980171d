//! Counts of decisions, for operators.

use crate::decide::{CompiledPolicy, Totals};
use crate::name::Name;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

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

impl CompiledPolicy {
    /// `earlier` are the policies that grants still keep alive, with their stores.
    pub(crate) fn stats(&self, earlier: &[Arc<Self>]) -> Stats {
        let totals = self.shared.counters.totals();
        let stores = earlier.iter().flat_map(|earlier| earlier.stores()).chain(self.stores());
        let mut seen = HashSet::new();
        let stores = stores.filter(|(_, store)| seen.insert(Arc::as_ptr(store)));
        Stats {
            counts: counts(&totals),
            keys: self.stores().iter().map(|(_, store)| store.keys()).sum(),
            memory: stores.map(|(_, store)| store.bytes()).sum(),
            table_full: totals.iter().map(|totals| totals.table_full).sum(),
            unavailable: 0,
        }
    }
}

/// Adds up each bucket and limit over all the lists that they have been in.
fn counts(totals: &[Totals]) -> Vec<Count> {
    let (mut counts, mut places) = (Vec::new(), HashMap::new());
    for &Totals { bucket, admitted, ref denials, .. } in totals {
        let all = denials.iter().map(|&(_, denied, _)| denied).sum();
        for &(limit, denied, shadow_denied) in denials {
            let place = *places.entry((bucket, limit)).or_insert_with(|| {
                counts.push(Count { bucket, limit, admitted: 0, denied: 0, shadow_denied: 0 });
                counts.len() - 1
            });
            counts[place].admitted += admitted;
            counts[place].denied += if limit.is_some() { denied } else { all };
            counts[place].shadow_denied += shadow_denied;
        }
    }
    counts.sort_by_key(|count| count.bucket.id());
    counts
}
