//! The ledger in force, and putting another in its place.

use crate::ledger::Ledger;
use crate::policy::Policy;
use crate::sync::Mutex;
use arc_swap::{ArcSwap, Guard};
use std::sync::Arc;

pub(super) struct Current {
    ledger: ArcSwap<Ledger>,
    /// Ledgers that requests or grants may still use. They are freed here, by a later reload, so
    /// that no request pays for it. The lock also keeps reloads in order.
    earlier: Mutex<Vec<Arc<Ledger>>>,
}

impl Current {
    pub(super) fn new(ledger: Ledger) -> Self {
        Self { ledger: ArcSwap::from_pointee(ledger), earlier: Mutex::new(Vec::new()) }
    }

    #[inline(always)]
    pub(super) fn load(&self) -> Guard<Arc<Ledger>> {
        self.ledger.load()
    }

    /// Both ledgers charge the same words for a limit that stays, so no request is lost or free
    /// whichever of them it meets.
    pub(super) fn reload(&self, policy: Policy) {
        let mut earlier = self.earlier.lock();
        let next = Arc::new(self.ledger.load().reloaded(policy));
        // The swap turns every guard of the old ledger into a counted reference.
        let old = self.ledger.swap(Arc::clone(&next));
        old.retire(&next);
        next.shared.signal.freed(None);
        earlier.push(old);
        earlier.retain(|ledger| Arc::strong_count(ledger) > 1);
    }
}
