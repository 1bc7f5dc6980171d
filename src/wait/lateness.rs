//! How late each caller's timer last was.
//!
//! A caller that waits in a loop comes back late because it was woken late. So for a moment its
//! next requests count as that much earlier, or it could never pass more than two for each tick.

use crate::sync::{AtomicU128, Relaxed};

/// The most that a late timer makes up, in nanoseconds.
pub(super) const MAX_LATE: u64 = 10_000_000;

/// Callers share slots. One that loses its slot only makes up less.
const SLOTS: usize = if cfg!(ratewell_loom) { 1 } else { 256 };
const LATE_BITS: u32 = MAX_LATE.ilog2() + 1;
const LATE_MASK: u64 = (1 << LATE_BITS) - 1;

/// From the low end, a slot has the lateness, the rest of the caller's id, and when it was woken.
/// That is all one word, so no access needs an ordering.
pub(super) struct Lateness([AtomicU128; SLOTS]);

impl Lateness {
    pub(super) fn new() -> Self {
        Self(std::array::from_fn(|_| AtomicU128::new(0)))
    }

    fn slot(&self, caller: u64) -> &AtomicU128 {
        &self.0[caller as usize % self.0.len()]
    }

    /// `late` is at most `MAX_LATE`.
    pub(super) fn record(&self, caller: u64, now: u64, late: u64) {
        let word = u128::from(now) << 64 | u128::from(caller & !LATE_MASK | late);
        self.slot(caller).store(word, Relaxed);
    }

    pub(super) fn of(&self, caller: u64, now: u64) -> u64 {
        let word = self.slot(caller).load(Relaxed);
        let (woken_at, low) = ((word >> 64) as u64, word as u64);
        let applies = (low ^ caller) <= LATE_MASK && now < woken_at + MAX_LATE;
        if applies { low & LATE_MASK } else { 0 }
    }
}
