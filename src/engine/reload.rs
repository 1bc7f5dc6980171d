//! The compiled policy in force, and putting another in its place.

use crate::decide::CompiledPolicy;
use crate::policy::Policy;
use crate::sync::Mutex;
use arc_swap::{ArcSwap, Guard};
use std::sync::Arc;

pub(super) struct Current {
    compiled: ArcSwap<CompiledPolicy>,
    /// Ledgers that requests or grants may still use. They are freed here, by a later reload, so
    /// that no request pays for it. The lock also keeps reloads in order.
    earlier: Mutex<Vec<Arc<CompiledPolicy>>>,
}

impl Current {
    pub(super) fn new(compiled: CompiledPolicy) -> Self {
        Self { compiled: ArcSwap::from_pointee(compiled), earlier: Mutex::new(Vec::new()) }
    }

    #[inline(always)]
    pub(super) fn load(&self) -> Guard<Arc<CompiledPolicy>> {
        self.compiled.load()
    }

    /// Both compiled policys charge the same words for a limit that stays, so no request is lost or free
    /// whichever of them it meets.
    pub(super) fn reload(&self, policy: Policy) {
        let mut earlier = self.earlier.lock();
        let next = Arc::new(self.compiled.load().reloaded(policy));
        // The swap turns every guard of the old compiled policy into a counted reference.
        let old = self.compiled.swap(Arc::clone(&next));
        old.retire(&next);
        next.shared.signal.freed(None);
        earlier.push(old);
        earlier.retain(|compiled| Arc::strong_count(compiled) > 1);
    }
}
