//! Stands in for `x86_64.rs` on other processors, and for tools that cannot see into assembly:
//! loom, Miri, the stepping tests, and sanitizers, which get it by `--cfg ratewell_portable`.

use super::{Acquire, AtomicU128, SeqCst};

pub(crate) fn detect() {}

/// `Word` names the partners of its orderings.
#[derive(Clone, Copy)]
pub(crate) struct Direct(());

impl Direct {
    #[inline]
    pub(crate) fn get() -> Option<Self> {
        Some(Self(()))
    }

    #[inline]
    pub(crate) fn load(self, word: &impl AsRef<AtomicU128>) -> u128 {
        word.as_ref().load(Acquire)
    }

    #[inline]
    pub(crate) fn load_halves(self, word: &impl AsRef<AtomicU128>) -> u128 {
        self.load(word)
    }

    #[inline]
    pub(crate) fn swap(self, word: &impl AsRef<AtomicU128>, old: u128, new: u128) -> bool {
        word.as_ref().compare_exchange(old, new, SeqCst, Acquire).is_ok()
    }

    /// It ignores the high half just as the instruction does, so that loom checks the same protocol.
    #[inline]
    pub(crate) fn swap_low(self, word: &impl AsRef<AtomicU128>, old: u64, new: u64) -> bool {
        let mut found = self.load(word);
        while found as u64 == old {
            let next = found >> 64 << 64 | u128::from(new);
            match word.as_ref().compare_exchange(found, next, SeqCst, Acquire) {
                Ok(_) => return true,
                Err(changed) => found = changed,
            }
        }
        false
    }
}
