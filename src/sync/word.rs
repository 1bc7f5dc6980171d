//! The 128-bit atomic that holds a limit's state.

use super::processor::{self, Processor};
use super::{Acquire, AtomicU128, Release, SeqCst};

/// Its orderings are fixed, and are each other's partners.
#[derive(Debug)]
#[repr(transparent)]
pub(crate) struct Word(AtomicU128);

impl Word {
    pub(crate) fn new(value: u128) -> Self {
        Self(AtomicU128::new(value))
    }

    /// Chooses the instructions for this processor. Until then, words take the portable ones.
    pub(crate) fn detect() {
        processor::detect();
    }

    #[inline(always)]
    pub(crate) fn load(&self) -> u128 {
        if let Some(processor) = Processor::get() {
            return processor.load(&self.0);
        }
        self.load_portably()
    }

    #[cfg_attr(target_arch = "x86_64", cold)]
    #[cfg_attr(not(target_arch = "x86_64"), inline)]
    fn load_portably(&self) -> u128 {
        // Acquire: pairs with `store` and the swaps.
        self.0.load(Acquire)
    }

    pub(crate) fn store(&self, value: u128) {
        // Release: pairs with the Acquire in `load`.
        self.0.store(value, Release);
    }

    /// Replaces `old`, and says whether the word still held it.
    #[inline(always)]
    pub(crate) fn swap(&self, old: u128, new: u128) -> bool {
        if let Some(processor) = Processor::get() {
            return processor.swap(&self.0, old, new);
        }
        self.swap_portably(old, new)
    }

    #[cfg_attr(target_arch = "x86_64", cold)]
    #[cfg_attr(not(target_arch = "x86_64"), inline)]
    fn swap_portably(&self, old: u128, new: u128) -> bool {
        // SeqCst: releases to the Acquire in `load`, and comes before the SeqCst load in
        // `Signal::refunded`, so that a permit cannot return unseen by a waiter.
        self.0.compare_exchange(old, new, SeqCst, Acquire).is_ok()
    }

    /// `swap` for values with the same high half, which it may neither compare nor write.
    #[inline(always)]
    pub(crate) fn swap_low(&self, old: u128, new: u128) -> bool {
        if let Some(processor) = Processor::get() {
            return processor.swap_low(&self.0, old as u64, new as u64);
        }
        // The proofs ignore the high half just as the instruction does.
        #[cfg(test)]
        let (old, new) = {
            let high = self.load() >> 64 << 64;
            (high | u128::from(old as u64), high | u128::from(new as u64))
        };
        self.swap_portably(old, new)
    }
}
