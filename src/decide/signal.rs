//! How callers who wait learn that a denial may no longer hold.

use crate::key::KeyBuf;
use crate::sync::{AtomicUsize, SeqCst};
use std::any::Any;
use std::sync::OnceLock;

/// The queues of those who wait. It is called from refunds and releases, so it must not block.
pub(crate) trait Listener: Any + Send + Sync {
    /// Something came back to this key, in its stored form, or with `None` to any key.
    fn freed(&self, key: Option<&KeyBuf>);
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
    pub(crate) fn freed(&self, key: Option<&KeyBuf>) {
        // SeqCst: follows the SeqCst in `Record::swap`. Either the waiter's check sees that swap,
        // or this load sees the waiter.
        if self.waiting.load(SeqCst) != 0
            && let Some(listener) = self.listener.get()
        {
            listener.freed(key);
        }
    }
}
