//! How callers who wait learn that a denial may no longer hold.

use crate::key::KeyBuf;
use crate::name::NameId;
use crate::sync::{AtomicUsize, SeqCst, fence};
use std::any::Any;
use std::sync::OnceLock;

/// What has changed. Keys are in their stored form.
#[derive(Clone, Copy)]
pub(crate) enum Change<'a> {
    /// One key's standing in one limit, by a refund or a returned permit.
    Limit(NameId, &'a KeyBuf),
    /// The same by a release, a reset, an override or a pause, which may concern waiters in other
    /// queues too.
    Admin(NameId, &'a KeyBuf),
    /// The plan or the anchor of a key of the `plans_by` subject.
    Account(&'a KeyBuf),
    /// The policy.
    Policy,
}

/// The queues of those who wait. It must not block on a `Change::Limit`, which refunds send.
pub(crate) trait Listener: Any + Send + Sync {
    fn changed(&self, change: Change<'_>);
}

pub(crate) struct Signal {
    /// A waiter raises this, and passes a SeqCst fence, before the check that it sleeps on.
    pub(crate) waiting: AtomicUsize,
    pub(crate) listener: OnceLock<Box<dyn Listener>>,
}

impl Signal {
    pub(super) fn new() -> Self {
        Self { waiting: AtomicUsize::new(0), listener: OnceLock::new() }
    }

    pub(crate) fn send(&self, change: Change<'_>) {
        // SeqCst: pairs with the waiter's fence. Either its check sees the change, or this sees it.
        fence(SeqCst);
        self.tell_listener(change);
    }

    /// `send` for a refund, whose SeqCst swap saves the fence: one load while nobody waits.
    #[inline]
    pub(crate) fn refunded(&self, limit: NameId, key: &KeyBuf) {
        // loom gives only fences the strength of SeqCst.
        if cfg!(ratewell_loom) && self.listener.get().is_some() {
            fence(SeqCst);
        }
        self.tell_listener(Change::Limit(limit, key));
    }

    #[inline]
    fn tell_listener(&self, change: Change<'_>) {
        // SeqCst: follows the fence in `send`, or the SeqCst in `Word::swap`.
        if self.waiting.load(SeqCst) != 0
            && let Some(listener) = self.listener.get()
        {
            listener.changed(change);
        }
    }
}
