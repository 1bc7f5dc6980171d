//! When this engine last gave something back to a key or changed its terms. That ends the denials
//! it has cached, and wakes its waiters.

use super::job::{Budget, Job};
use super::keys::Owner;
use crate::denied::Denied;
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

/// Keys share these by their hash. A collision costs one call.
const STRIPES: usize = 1_024;

/// A count of the changes so far. Read it before asking Redis.
#[derive(Clone, Copy)]
pub(super) struct Version(u64);

/// A change is noted after it is queued, and a version is read before a request is. So a request
/// that Redis decides before a change has an older version. Every access is `SeqCst` for that.
pub(super) struct Changes {
    latest: AtomicU64,
    stripes: Box<[(AtomicU64, Notify)]>,
    hasher: ahash::RandomState,
}

impl Changes {
    pub(super) fn new() -> Self {
        let stripes = (0..STRIPES).map(|_| Default::default()).collect();
        Self { latest: AtomicU64::new(0), stripes, hasher: ahash::RandomState::new() }
    }

    fn stripe(&self, of: impl Hash) -> &(AtomicU64, Notify) {
        &self.stripes[self.hasher.hash_one(of) as usize % STRIPES]
    }

    fn note(&self, of: impl Hash) {
        let (version, waiters) = self.stripe(of);
        version.fetch_max(self.latest.fetch_add(1, SeqCst) + 1, SeqCst);
        waiters.notify_waiters();
    }

    pub(super) fn version(&self) -> Version {
        Version(self.latest.load(SeqCst))
    }

    pub(super) fn note_budget(&self, budget: Budget) {
        self.note(budget);
    }

    /// The customer's plan or anchor has changed.
    pub(super) fn note_customer(&self, customer: Owner) {
        self.note(customer.key);
    }

    /// Whether neither the budget nor the job's customer has changed since `version`.
    pub(super) fn is_current(&self, version: Version, job: &Job, budget: Budget) -> bool {
        let customer = job.lookup.map(|lookup| self.stripe(lookup.customer.key));
        customer
            .into_iter()
            .chain([self.stripe(budget)])
            .all(|(at, _)| at.load(SeqCst) <= version.0)
    }

    /// The same, for the limit that a denial names.
    pub(super) fn upholds(&self, version: Version, job: &Job, denied: Denied) -> bool {
        job.denier(denied)
            .is_some_and(|part| self.is_current(version, job, part.budget(&job.compiled)))
    }

    /// Ends at the budget's next change, counted from this call.
    pub(super) fn next(&self, budget: Budget) -> Notified<'_> {
        self.stripe(budget).1.notified()
    }
}
