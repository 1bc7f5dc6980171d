//! Stands in for `x86_64.rs` on other processors, and for tools that cannot see into assembly:
//! loom, Miri, the stepping tests, and sanitizers, which get it by `--cfg ratewell_portable`.

use super::AtomicU128;

pub(super) fn detect() {}

#[derive(Clone, Copy)]
pub(super) enum Processor {}

impl Processor {
    #[inline]
    pub(super) fn get() -> Option<Self> {
        None
    }

    pub(super) fn load(self, _: &AtomicU128) -> u128 {
        match self {}
    }

    pub(super) fn swap(self, _: &AtomicU128, _: u128, _: u128) -> bool {
        match self {}
    }

    pub(super) fn swap_low(self, _: &AtomicU128, _: u64, _: u64) -> bool {
        match self {}
    }
}
