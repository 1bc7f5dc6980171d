//! How callers who wait learn that a denial may no longer hold.

use crate::key::KeyBuf;
use crate::name::NameId;
use crate::sync::{AtomicUsize, SeqCst};
use std::any::Any;
use std::sync::OnceLock;

/// What has changed. Keys are in their stored form.
#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    /// One key's standing in one limit: by a refund, a release, a reset, an override or a pause.
    Limit(NameId, &'a KeyBuf),
    /// The plan or the anchor of a key of the `plans_by` subject.
    Account(&'a KeyBuf),
    /// The policy.
    Policy,
}

/// The queues of those who wait. It is called from refunds and releases, so it must not block.
pub(crate) trait Listener: Any + Send + Sync {
    fn changed(&self, change: Change<'_>);
}

pub(crate) struct Signal {
    /// A waiter raises this, with SeqCst, before the check that it sleeps on.
    pub(crate) waiting: AtomicUsize,
    pub(crate) listener: OnceLock<Box<dyn Listener>>,
}

impl Signal {
    pub(super) fn new() -> Self {
        Self { waiting: AtomicUsize::new(0), listener: OnceLock::new() }
    }

    /// Costs one load while nobody waits.
    #[inline]
    pub(crate) fn send(&self, change: Change<'_>) {
        // SeqCst: follows the SeqCst in `Word::swap`. Either the waiter's check sees that swap,
        // or this load sees the waiter.
        if self.waiting.load(SeqCst) != 0
            && let Some(listener) = self.listener.get()
        {
            listener.changed(change);
        }
    }
}
