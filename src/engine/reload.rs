//! The compiled policy in force, and putting another in its place.

use crate::decide::{Change, CompiledPolicy};
use crate::events;
use crate::policy::Policy;
use crate::report::Stats;
use crate::sync::Mutex;
use arc_swap::{ArcSwap, Guard};
use std::sync::Arc;

pub(super) struct Current {
    compiled: ArcSwap<CompiledPolicy>,
    /// Policies that requests or grants may still use. A later reload or `stats` frees them, so
    /// that no request pays for it. The lock also keeps reloads in order.
    earlier: Mutex<Vec<Arc<CompiledPolicy>>>,
}

impl Current {
    pub(super) fn new(compiled: Arc<CompiledPolicy>) -> Self {
        Self { compiled: ArcSwap::new(compiled), earlier: Mutex::new(Vec::new()) }
    }

    #[inline]
    pub(super) fn load(&self) -> Guard<Arc<CompiledPolicy>> {
        self.compiled.load()
    }

    /// Both policies charge the same words for a limit that stays, so no request is lost or free
    /// whichever of them it meets.
    pub(super) fn reload(&self, policy: Policy) {
        let mut earlier = self.earlier.lock();
        let next = Arc::new(self.compiled.load().reloaded(policy));
        // The swap turns every guard of the old compiled policy into a counted reference.
        let old = self.compiled.swap(Arc::clone(&next));
        old.retire(&next);
        next.shared.signal.send(Change::Policy);
        earlier.push(old);
        free_unused(&mut earlier);
        let terms = next.terms();
        events::reloaded(terms.limits.len(), terms.buckets.len(), terms.plans.len());
    }

    pub(super) fn stats(&self) -> Stats {
        let mut earlier = self.earlier.lock();
        free_unused(&mut earlier);
        self.compiled.load().stats(&earlier)
    }
}

fn free_unused(earlier: &mut Vec<Arc<CompiledPolicy>>) {
    earlier.retain(|compiled| Arc::strong_count(compiled) > 1);
}
