//! The atomics and locks that ship.

pub(crate) use parking_lot::{Mutex, MutexGuard};
pub(crate) use portable_atomic::AtomicU128;
pub(crate) use std::sync::atomic::{
    AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
};

/// Pauses after a lost race, for a bounded time, so that the winner can keep the cache line.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    pub(crate) fn pause(&mut self) {
        for _ in 0..16 << self.0 {
            std::hint::spin_loop();
        }
        self.0 = (self.0 + 1).min(3);
    }
}
