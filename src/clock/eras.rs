//! When the wall clock stepped back.

use crate::algorithm::Now;
use crate::sync::{Acquire, AtomicU64, Relaxed, Release};

const REMEMBERED: u64 = 16;

/// The latest steps back. It has one writer at a time.
#[derive(Debug)]
pub(super) struct EraLog {
    steps: AtomicU64,
    ends: [AtomicU64; REMEMBERED as usize],
}

impl EraLog {
    pub(super) fn new() -> Self {
        Self { steps: AtomicU64::new(0), ends: std::array::from_fn(|_| AtomicU64::new(0)) }
    }

    #[inline]
    fn steps(&self) -> u64 {
        // Acquire: pairs with the Release in `begin_next`, which publishes the end.
        self.steps.load(Acquire)
    }

    #[inline]
    pub(super) fn present(&self) -> u16 {
        (self.steps() % u64::from(Now::ERAS)) as u16
    }

    /// Ends the present era at `elapsed`. Call it before any reading shows the next one.
    pub(super) fn begin_next(&self, elapsed: u64) {
        let steps = self.steps();
        self.ends[(steps % REMEMBERED) as usize].store(elapsed, Relaxed);
        // Release: pairs with the Acquire in `steps`.
        self.steps.store(steps + 1, Release);
    }

    /// An era that is no longer remembered ended no later than the oldest that is.
    pub(super) fn ended(&self, era: u16) -> Option<u64> {
        let steps = self.steps();
        let age = steps.wrapping_sub(era.into()) % u64::from(Now::ERAS);
        let slot = steps.wrapping_sub(age.min(REMEMBERED)) % REMEMBERED;
        (age > 0).then(|| self.ends[slot as usize].load(Relaxed))
    }
}
