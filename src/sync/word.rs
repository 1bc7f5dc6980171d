//! The 128-bit atomic that holds a limit's state.

use super::processor::Direct;
use super::{Acquire, AtomicU128, Release, SeqCst};

/// Its orderings are fixed, and are each other's partners. A `Direct` has the same operations.
#[derive(Debug)]
#[repr(transparent)]
pub(crate) struct Word(AtomicU128);

impl AsRef<AtomicU128> for Word {
    #[inline]
    fn as_ref(&self) -> &AtomicU128 {
        &self.0
    }
}

impl Word {
    pub(crate) fn new(value: u128) -> Self {
        Self(AtomicU128::new(value))
    }

    #[inline]
    pub(crate) fn load(&self) -> u128 {
        // Acquire: pairs with `store` and the swaps.
        Direct::get().map_or_else(|| self.0.load(Acquire), |direct| direct.load(self))
    }

    pub(crate) fn store(&self, value: u128) {
        // Release: pairs with the Acquire in `load`.
        self.0.store(value, Release);
    }

    /// Replaces `old`, and says whether the word still held it.
    #[inline]
    pub(crate) fn swap(&self, old: u128, new: u128) -> bool {
        // SeqCst: releases to the Acquire in `load`, and comes before the SeqCst load in
        // `Signal::refunded`, so that a permit cannot return unseen by a waiter.
        let portably = || self.0.compare_exchange(old, new, SeqCst, Acquire).is_ok();
        Direct::get().map_or_else(portably, |direct| direct.swap(self, old, new))
    }
}
