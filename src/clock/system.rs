//! The real time: the processor's counter, anchored to the operating system's clocks.
//!
//! The counter is calibrated once, may differ between cores and may skip sleep. So it only measures
//! the short time since the latest anchor, and a reading outside that span asks the system instead.

use super::eras::EraLog;
use super::unix_nanos;
use crate::algorithm::Now;
use crate::bounds::MAX_TIME;
use crate::sync::{Acquire, AtomicU64, AtomicU128, Mutex, Relaxed, Release};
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
const SCALE_BITS: u32 = 32;
const ERA_MASK: u64 = Now::ERAS as u64 - 1;

pub(crate) struct SystemClock {
    /// A counter value in the low half, and the elapsed time that it stood for.
    anchor: AtomicU128,
    /// Wall time less elapsed time, wrapping, with the era in place of its low bits.
    offset: AtomicU64,
    /// `SPAN` in counts, or 0 if the counter is not used.
    span: AtomicU64,
    /// Nanoseconds in 2^`SCALE_BITS` counts.
    scale: u64,
    counter: Option<quanta::Clock>,
    started: Instant,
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

impl Sample {
    fn anchor(self) -> u128 {
        u128::from(self.elapsed) << 64 | u128::from(self.counter)
    }

    fn offset(self, era: u16) -> u64 {
        self.wall.wrapping_sub(self.elapsed) & !ERA_MASK | u64::from(era)
    }
}

impl SystemClock {
    pub(super) fn with_counter() -> Self {
        let counter = quanta::Clock::new();
        let scale = counter.delta_as_nanos(0, 1 << SCALE_BITS);
        Self::starting(Some(counter), scale)
    }

    pub(super) fn without_counter() -> Self {
        Self::starting(None, 0)
    }

    fn starting(counter: Option<quanta::Clock>, scale: u64) -> Self {
        let started = Instant::now();
        let wall = unix_nanos(SystemTime::now());
        let first = Sample {
            counter: counter.as_ref().map_or(0, quanta::Clock::raw),
            elapsed: Now::ORIGIN,
            wall,
        };
        Self { counter, started, ..Self::anchored(first, scale) }
    }

    fn anchored(first: Sample, scale: u64) -> Self {
        Self {
            anchor: AtomicU128::new(first.anchor()),
            offset: AtomicU64::new(first.offset(0)),
            span: AtomicU64::new((SPAN << SCALE_BITS).checked_div(scale).unwrap_or(0)),
            scale,
            counter: None,
            started: Instant::now(),
            doubt: Mutex::new(0),
            eras: EraLog::new(),
        }
    }

    pub(super) fn eras(&self) -> &EraLog {
        &self.eras
    }

    #[inline(always)]
    pub(super) fn now(&self) -> Now {
        let counted = self.counter.as_ref().and_then(|counter| self.elapsed_at(counter.raw()));
        self.reading(counted.unwrap_or_else(|| self.ask_system()))
    }

    #[inline(always)]
    fn latest_anchor(&self) -> (u64, u64) {
        // Acquire: pairs with the Release in `set_anchor`, so the offset is at least as new.
        let anchor = self.anchor.load(Acquire);
        (anchor as u64, (anchor >> 64) as u64)
    }

    /// A counter that went back wraps to a huge count, and is refused like one that ran on.
    #[inline(always)]
    fn elapsed_at(&self, counter: u64) -> Option<u64> {
        let (anchor_counter, anchor_elapsed) = self.latest_anchor();
        let counts = counter.wrapping_sub(anchor_counter);
        (counts < self.span.load(Relaxed))
            .then(|| anchor_elapsed + ((counts * self.scale) >> SCALE_BITS))
    }

    #[inline(always)]
    fn reading(&self, elapsed: u64) -> Now {
        // Acquire: pairs with the Release in `set_anchor`, so the era's log is visible.
        let offset = self.offset.load(Acquire);
        // The offset's low bits put the wall time about a microsecond off at most. A time that
        // wrapped below 1970 counts as 0.
        let wall = (elapsed.wrapping_add(offset) as i64).max(0) as u64;
        Now { elapsed, wall, era: (offset & ERA_MASK) as u16 }
    }

    fn system_elapsed(&self) -> u64 {
        (self.started.elapsed().as_nanos() + u128::from(Now::ORIGIN)).min(MAX_TIME.into()) as u64
    }

    #[inline(never)]
    fn ask_system(&self) -> u64 {
        let elapsed = self.system_elapsed();
        let counting = self.span.load(Relaxed) != 0;
        if (counting || elapsed >= self.latest_anchor().1 + SPAN)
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
        let counter = self.counter.as_ref().map_or(0, quanta::Clock::raw);
        let wall = unix_nanos(SystemTime::now());
        (self.system_elapsed().saturating_sub(elapsed) <= MAX_SAMPLE_TIME).then_some(Sample {
            counter,
            elapsed,
            wall,
        })
    }

    fn set_anchor(&self, sample: Sample, doubt: &mut u32) {
        let (counter, elapsed) = self.latest_anchor();
        let passed = sample.elapsed.saturating_sub(elapsed);
        let counts = i128::from(sample.counter.wrapping_sub(counter) as i64);
        let miss = ((counts * i128::from(self.scale)) >> SCALE_BITS).abs_diff(passed.into());
        // A calibration that is off by up to a thousandth does no harm within one span.
        *doubt = if miss > u128::from(TOLERANCE + passed / 1_000) {
            doubt.saturating_add(DOUBT_PER_MISS)
        } else {
            doubt.saturating_sub(1)
        };
        if *doubt > MAX_DOUBT {
            self.span.store(0, Relaxed);
        }

        let expected = self.reading(sample.elapsed).wall;
        if sample.wall.abs_diff(expected) > TOLERANCE {
            if sample.wall < expected {
                // No reading of the old era is later than this, however long the clock sat unread.
                self.eras.begin_next(sample.elapsed.min(elapsed + SPAN));
            }
            // Release: pairs with the Acquire in `reading`.
            self.offset.store(sample.offset(self.eras.present()), Release);
        }
        // Release: pairs with the Acquire in `latest_anchor`.
        self.anchor.store(sample.anchor(), Release);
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
        SystemClock::anchored(at(0), 1 << (SCALE_BITS - 1))
    }

    /// What `now` does, with the sample in place of the real clocks.
    fn read(clock: &SystemClock, sample: Sample) -> Now {
        clock.reading(clock.elapsed_at(sample.counter).unwrap_or_else(|| {
            clock.set_anchor(sample, &mut clock.doubt.lock());
            sample.elapsed
        }))
    }

    fn counts(clock: &SystemClock) -> bool {
        clock.span.load(Relaxed) != 0
    }

    #[test]
    fn a_badly_calibrated_counter_stays_with_the_wall_clock_for_a_day() {
        let clock = clock();
        for time in (0..86_400_000 * MILLISECOND).step_by(170 * MILLISECOND as usize / 2) {
            let fast = Sample { counter: at(time + time / 12_000).counter, ..at(time) };
            assert!(read(&clock, fast).wall.abs_diff(fast.wall) < MILLISECOND / 10);
        }
        assert!(counts(&clock));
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
        assert!(counts(&clock));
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
        assert!(!counts(&clock));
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
