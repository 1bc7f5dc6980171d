//! The real time: the processor's counter, anchored to the operating system's clocks.
//!
//! The counter is calibrated once, may differ between cores and may skip sleep. So it only measures
//! the short time since the latest anchor, and a reading outside that span asks the system instead.

use super::eras::EraLog;
use super::unix::unix_nanos;
use crate::algorithm::Now;
use crate::bounds::MAX_TIME;
use crate::sync::{Acquire, AtomicU64, Mutex, Relaxed, Release};
use std::time::{Instant, SystemTime};

/// How long an anchor serves. All times here are nanoseconds.
const SPAN: u64 = 100_000_000;
/// A sample that took longer than this was interrupted, and anchors nothing.
const MAX_SAMPLE_TIME: u64 = 100_000;
/// The wall clock is left alone while it agrees this well, so that noise is not taken for a step.
const TOLERANCE: u64 = 1_000_000;
/// Each disagreement of the counter adds this much doubt, and each agreement takes 1 away. One
/// jump, as after a sleep or a migration, is forgiven.
const DOUBT_PER_MISS: u32 = 16;
const MAX_DOUBT: u32 = 2 * DOUBT_PER_MISS;
/// Counts are shifted up by this, so that each is less than a nanosecond and the high half of one
/// product is the time. Counters elsewhere than on x86-64 can be as slow as a few megahertz.
const COUNT_SHIFT: u32 = if cfg!(target_arch = "x86_64") { 0 } else { 8 };
const ERA_MASK: u64 = Now::ERAS as u64 - 1;

/// No elapsed time is within a span of this.
const NEVER: u64 = 3 << 62;

pub(crate) struct SystemClock {
    /// The elapsed time of a counter at 0, wrapping.
    base: AtomicU64,
    /// The counter serves for one span from this elapsed time.
    counts_from: AtomicU64,
    /// Wall time less elapsed time, wrapping, with the era in place of its low bits.
    offset: AtomicU64,
    /// Nanoseconds in 2^64 shifted counts, or 0 if there is no counter that is fast enough.
    scale: u64,
    counter: Option<quanta::Clock>,
    started: Instant,
    /// The elapsed time of the latest anchor.
    anchored_at: AtomicU64,
    /// Only ever tried, never waited for.
    doubt: Mutex<u32>,
    eras: EraLog,
}

/// All three clocks at one instant.
#[derive(Clone, Copy)]
struct Sample {
    counter: u64,
    elapsed: u64,
    wall: u64,
}

/// What `counter.raw()` gives, without the call, which costs a plain check a tenth of its time.
/// With no counter, any number.
#[inline]
#[allow(unsafe_code)]
fn count(counter: Option<&quanta::Clock>) -> u64 {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    {
        let _ = counter;
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        unsafe { std::arch::x86_64::_rdtsc() }
    }
    #[cfg(not(all(target_arch = "x86_64", not(miri))))]
    counter.map_or(0, quanta::Clock::raw)
}

/// Whether quanta reads the same counter as `count`, and has not fallen back to the system's clock.
fn is_counted_directly(counter: &quanta::Clock) -> bool {
    // A move to a core whose counter lags could spoil one try.
    (0..3).any(|_| [counter.raw(), count(Some(counter)), counter.raw()].is_sorted())
}

#[inline]
fn scaled(counter: u64, scale: u64) -> u64 {
    ((u128::from(counter << COUNT_SHIFT) * u128::from(scale)) >> 64) as u64
}

impl Sample {
    fn base(self, scale: u64) -> u64 {
        self.elapsed.wrapping_sub(scaled(self.counter, scale))
    }

    fn offset(self, era: u16) -> u64 {
        self.wall.wrapping_sub(self.elapsed) & !ERA_MASK | u64::from(era)
    }
}

impl SystemClock {
    pub(super) fn with_counter() -> Self {
        Self::starting(Some(quanta::Clock::new()).filter(is_counted_directly))
    }

    pub(super) fn without_counter() -> Self {
        Self::starting(None)
    }

    fn starting(counter: Option<quanta::Clock>) -> Self {
        let scale = counter
            .as_ref()
            .and_then(|counter| {
                counter.delta_as_nanos(0, 1 << 32).checked_mul(1 << (32 - COUNT_SHIFT))
            })
            .unwrap_or(0);
        let (started, wall) = (Instant::now(), unix_nanos(SystemTime::now()));
        let first = Sample { counter: count(counter.as_ref()), elapsed: Now::ORIGIN, wall };
        Self { counter, started, ..Self::anchored(first, scale) }
    }

    fn anchored(first: Sample, scale: u64) -> Self {
        Self {
            base: AtomicU64::new(first.base(scale)),
            counts_from: AtomicU64::new(if scale == 0 { NEVER } else { first.elapsed }),
            offset: AtomicU64::new(first.offset(0)),
            scale,
            counter: None,
            started: Instant::now(),
            anchored_at: AtomicU64::new(first.elapsed),
            doubt: Mutex::new(0),
            eras: EraLog::new(),
        }
    }

    pub(super) fn eras(&self) -> &EraLog {
        &self.eras
    }

    #[inline]
    pub(super) fn now(&self) -> Now {
        let counted = self.elapsed_at(count(self.counter.as_ref()));
        self.reading(counted.unwrap_or_else(|| self.ask_system()))
    }

    #[inline]
    pub(super) fn try_now(&self) -> Option<Now> {
        Some(self.reading(self.elapsed_at(count(self.counter.as_ref()))?))
    }

    fn counts(&self) -> bool {
        self.counts_from.load(Relaxed) != NEVER
    }

    /// A time that lies outside the span is refused, whether the counter ran on or went back.
    #[inline]
    fn elapsed_at(&self, counter: u64) -> Option<u64> {
        // Acquire: pairs with the Release in `set_anchor`, so the base and offset are as new.
        let counts_from = self.counts_from.load(Acquire);
        let elapsed = scaled(counter, self.scale).wrapping_add(self.base.load(Relaxed));
        (elapsed.wrapping_sub(counts_from) < SPAN).then_some(elapsed)
    }

    #[inline]
    fn reading(&self, elapsed: u64) -> Now {
        // Acquire: pairs with the Release in `set_anchor`, so the era's log is visible.
        let offset = self.offset.load(Acquire);
        // The offset's low bits put the wall time about a microsecond off at most. A time before
        // 1970 wraps.
        let wall = elapsed.wrapping_add(offset);
        Now {
            elapsed,
            wall: if wall > MAX_TIME { 0 } else { wall },
            era: (offset & ERA_MASK) as u16,
        }
    }

    fn system_elapsed(&self) -> u64 {
        (self.started.elapsed().as_nanos() + u128::from(Now::ORIGIN)).min(MAX_TIME.into()) as u64
    }

    #[cold]
    fn ask_system(&self) -> u64 {
        let elapsed = self.system_elapsed();
        if (self.counts() || elapsed >= self.anchored_at.load(Relaxed) + SPAN)
            && let Some(mut doubt) = self.doubt.try_lock()
        {
            // A second try keeps one interruption from leaving this reading with an old wall time.
            if let Some(sample) = self.sample().or_else(|| self.sample()) {
                self.set_anchor(sample, &mut doubt);
            }
        }
        elapsed
    }

    fn sample(&self) -> Option<Sample> {
        let elapsed = self.system_elapsed();
        let counter = count(self.counter.as_ref());
        let wall = unix_nanos(SystemTime::now());
        (self.system_elapsed().saturating_sub(elapsed) <= MAX_SAMPLE_TIME).then_some(Sample {
            counter,
            elapsed,
            wall,
        })
    }

    fn set_anchor(&self, sample: Sample, doubt: &mut u32) {
        let elapsed = self.anchored_at.load(Relaxed);
        let passed = sample.elapsed.saturating_sub(elapsed);
        let base = sample.base(self.scale);
        let miss = (base.wrapping_sub(self.base.load(Relaxed)) as i64).unsigned_abs();
        // A calibration that is off by up to a thousandth does no harm within one span.
        *doubt = if miss > TOLERANCE + passed / 1_000 {
            doubt.saturating_add(DOUBT_PER_MISS)
        } else {
            doubt.saturating_sub(1)
        };

        let expected = self.reading(sample.elapsed).wall;
        if sample.wall.abs_diff(expected) > TOLERANCE {
            if sample.wall < expected {
                // No reading of the old era is later than this, however long the clock sat unread.
                self.eras.begin_next(sample.elapsed.min(elapsed + SPAN));
            }
            // Release: pairs with the Acquire in `reading`.
            self.offset.store(sample.offset(self.eras.present()), Release);
        }
        self.anchored_at.store(sample.elapsed, Relaxed);
        self.base.store(base, Relaxed);
        let trusted = self.counts() && *doubt <= MAX_DOUBT;
        // Release: pairs with the Acquire in `elapsed_at`.
        self.counts_from.store(if trusted { sample.elapsed } else { NEVER }, Release);
    }
}

#[cfg(all(test, not(ratewell_loom)))]
mod tests {
    use super::*;

    const WALL: u64 = 1_800_000_000_000_000_000;
    const MILLISECOND: u64 = 1_000_000;

    /// A counter of 2 GHz, `time` nanoseconds after the start.
    fn at(time: u64) -> Sample {
        Sample { counter: 5_000_000_000 + 2 * time, elapsed: Now::ORIGIN + time, wall: WALL + time }
    }

    fn clock() -> SystemClock {
        SystemClock::anchored(at(0), 1 << (63 - COUNT_SHIFT))
    }

    /// What `now` does, with the sample in place of the real clocks.
    fn read(clock: &SystemClock, sample: Sample) -> Now {
        clock.reading(clock.elapsed_at(sample.counter).unwrap_or_else(|| {
            clock.set_anchor(sample, &mut clock.doubt.lock());
            sample.elapsed
        }))
    }

    #[test]
    fn a_badly_calibrated_counter_stays_with_the_wall_clock_for_a_day() {
        let clock = clock();
        for time in (0..86_400_000 * MILLISECOND).step_by(170 * MILLISECOND as usize / 2) {
            let fast = Sample { counter: at(time + time / 12_000).counter, ..at(time) };
            assert!(read(&clock, fast).wall.abs_diff(fast.wall) < MILLISECOND / 10);
        }
        assert!(clock.counts());
    }

    #[test]
    fn a_step_moves_the_wall_time_alone_and_a_step_back_begins_an_era() {
        let clock = clock();
        let hour = 3_600_000 * MILLISECOND;
        let ahead = read(&clock, Sample { wall: at(SPAN + hour).wall, ..at(SPAN) });
        assert!(ahead.wall.abs_diff(WALL + SPAN + hour) < 2_000);
        assert_eq!((ahead.elapsed, ahead.era), (at(SPAN).elapsed, 0));

        let back = read(&clock, at(50 * SPAN));
        assert!(back.wall.abs_diff(at(50 * SPAN).wall) < 2_000);
        assert_eq!(back.era, 1);
        assert_eq!(clock.eras.ended(0), Some(at(2 * SPAN).elapsed));
        assert_eq!(clock.eras.ended(1), None);
    }

    #[test]
    fn a_counter_that_restarts_once_is_forgiven() {
        let clock = clock();
        let restarted = |time| Sample { counter: 2 * time, ..at(time) };
        for time in (1..50).map(|step| step * SPAN / 3) {
            assert!(read(&clock, restarted(time)).elapsed.abs_diff(at(time).elapsed) <= 1);
        }
        assert!(clock.counts());
    }

    #[test]
    fn cores_that_disagree_make_it_give_up_the_counter() {
        let clock = clock();
        for step in 1..10 {
            let time = step * MILLISECOND;
            let lag = step % 2 * 3_200_000_000;
            let now = read(&clock, Sample { counter: at(time).counter - lag, ..at(time) });
            assert_eq!(now.elapsed, at(time).elapsed);
        }
        assert!(!clock.counts());
    }

    #[test]
    fn both_real_clocks_tell_the_system_time() {
        for clock in [SystemClock::with_counter(), SystemClock::without_counter()] {
            let before = unix_nanos(SystemTime::now());
            let now = clock.now();
            let after = unix_nanos(SystemTime::now());
            assert!((before - 10 * MILLISECOND..after + 10 * MILLISECOND).contains(&now.wall));
        }
    }
}
