//! Steps of the wall clock, and the ends of time.

use crate::*;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use ratewell::Clock;
use std::time::SystemTime;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// The kinds that follow the wall clock, each admitting 4 at the start of its window.
fn wall_kinds() -> [(Limit, Duration); 4] {
    let [_, _, counter, fixed, boosted, daily] = timed_kinds(4);
    [(counter, MINUTE), (fixed, MINUTE), (boosted, MINUTE), (daily, DAY)]
}

fn wait(limiter: &Limiter) -> Duration {
    limiter.check("key").unwrap_err().retry_after().unwrap()
}

fn assert_wait_is_exact(limiter: &Limiter, clock: &ManualClock) {
    clock.advance(wait(limiter) - NANOSECOND);
    assert_eq!(wait(limiter), NANOSECOND, "{limiter:?}");
    clock.advance(NANOSECOND);
    assert!(limiter.check("key").is_ok(), "{limiter:?}");
}

#[test]
fn a_step_does_not_touch_the_kinds_that_measure_elapsed_time() {
    for limit in [Limit::gcra(1, MINUTE), Limit::sliding_log(1, MINUTE), Limit::interval(MINUTE)] {
        let (limiter, clock) = limiter([limit]);
        assert_eq!(drain(&limiter, "key"), 1);
        for wall in [clock.now() + YEAR, clock.now() - YEAR, clock.now()] {
            clock.set_wall(wall);
            assert_eq!(wait(&limiter), MINUTE);
            assert_eq!(limiter.usage("key")[0].reset_at(), Some(wall + MINUTE));
        }
        assert_wait_is_exact(&limiter, &clock);
    }
}

#[test]
fn windows_follow_a_step_forward() {
    for (limit, window) in wall_kinds() {
        let (limiter, clock) = limiter([limit]);
        assert_eq!(drain(&limiter, "key"), 4);
        clock.set_wall(clock.now() + 2 * window);
        assert_eq!(drain(&limiter, "key"), 4);
    }
}

#[test]
fn a_step_back_hands_out_no_fresh_budget() {
    for (limit, window) in wall_kinds() {
        for step in [NANOSECOND, SECOND, 5 * SECOND, window / 2, window, 2 * window, YEAR] {
            let (limiter, clock) = limiter([limit.clone()]);
            clock.advance(3 * SECOND);
            drop(limiter.check_n("key", 3).unwrap());
            clock.set_wall(clock.now() - step);
            assert_eq!(drain(&limiter, "key"), 1, "{limit:?} {step:?}");

            // Nor does one come sooner than it would have without the step.
            assert!(wait(&limiter) >= window - 3 * SECOND, "{limit:?} {step:?}");
            assert_wait_is_exact(&limiter, &clock);
        }
    }
}

#[test]
fn a_step_back_does_not_bring_back_a_lapsed_boost() {
    let (limiter, clock) = limiter([Limit::fixed(2, MINUTE).boost(10 * SECOND, 5)]);
    clock.advance(30 * SECOND);
    assert_eq!(drain(&limiter, "key"), 2);
    clock.set_wall(clock.now() - 29 * SECOND);
    assert_eq!(drain(&limiter, "key"), 0);

    // Nor when all that was used came from the pool.
    assert!(limiter.check("light").is_ok());
    clock.advance(30 * SECOND);
    clock.set_wall(clock.now() - 30 * SECOND);
    assert_eq!(drain(&limiter, "light"), 2);
}

#[test]
fn a_step_back_does_not_let_a_used_key_be_reclaimed() {
    for (limit, _) in wall_kinds() {
        let (limiter, clock) = limiter_with([limit], Options::new().max_keys(2));
        assert_eq!(drain(&limiter, "key"), 4);
        clock.set_wall(clock.now() - YEAR);
        clock.advance(9 * SECOND);
        (0..20).for_each(|key| limiter.check(key).unwrap().refund());
        assert_eq!(drain(&limiter, "key"), 0);
    }
}

#[test]
fn a_wrong_step_forward_locks_nobody_out_for_longer_than_a_window() {
    for (limit, window) in wall_kinds() {
        for step in [window, 2 * window, 3 * window, YEAR] {
            for is_hammered in [false, true] {
                let (limiter, clock) = limiter([limit.clone()]);
                let right = clock.now();
                clock.set_wall(right + step);
                assert_eq!(drain(&limiter, "key"), 4);
                clock.set_wall(right);
                assert_eq!(wait(&limiter), window, "{limit:?} {step:?}");
                for _ in 0..10 {
                    assert!(!is_hammered || limiter.check("key").is_err());
                    clock.advance(window / 10);
                }
                assert_eq!(drain(&limiter, "key"), 4, "{limit:?} {step:?}");
                assert_eq!(limiter.usage("key")[0].reset_after(), Some(window));
            }
        }
    }
}

#[test]
fn a_clock_that_keeps_stepping_back_and_forth_hands_out_nothing() {
    for (limit, _) in wall_kinds() {
        let (limiter, clock) = limiter([limit.clone()]);
        assert_eq!(drain(&limiter, "key"), 4);
        let edge = clock.now();
        for _ in 0..2_100 {
            clock.set_wall(edge - SECOND);
            assert!(limiter.check("key").is_err(), "{limit:?}");
            clock.set_wall(edge);
            assert!(limiter.check("key").is_err(), "{limit:?}");
        }
    }
}

#[test]
fn a_small_step_back_long_ago_does_not_end_a_window_early() {
    for (limit, window) in wall_kinds() {
        let (limiter, clock) = limiter([limit.clone()]);
        clock.advance(SECOND);
        clock.set_wall(clock.now() - SECOND);
        clock.advance(2 * window);
        assert_eq!(drain(&limiter, "key"), 4);
        assert!(wait(&limiter) >= window, "{limit:?}");
        assert_wait_is_exact(&limiter, &clock);
    }
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Advance(u32),
    StepForward(u32),
    StepBack(u32),
    Check(u64),
    /// A check that waits if it is told to.
    Retry(u64),
}

fn event() -> impl Strategy<Value = Event> {
    let seconds = || prop_oneof![0..15_u32, 0..70_u32, 0..200_u32];
    prop_oneof![
        2 => seconds().prop_map(Event::Advance),
        1 => seconds().prop_map(Event::StepForward),
        2 => seconds().prop_map(Event::StepBack),
        4 => (1..=4_u64).prop_map(Event::Check),
        2 => (1..=4_u64).prop_map(Event::Retry),
    ]
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn among_any_steps_waits_are_exact_and_short_and_a_step_back_frees_nothing(
        kind in 0..3_usize,
        events in prop::collection::vec(event(), 0..40),
    ) {
        let (limiter, clock) = limiter([wall_kinds()[kind].0.clone()]);
        // A sliding counter's usage weighs on the next window, and a large cost waits for a pool.
        let longest_wait = |cost| if kind == 0 || (kind == 2 && cost > 2) { 2 * MINUTE } else { MINUTE };
        let wait = |cost| limiter.peek_n(1, cost).err().map(|denied| denied.retry_after().unwrap());
        let mut has_stepped_back = false;
        for event in events {
            match event {
                Event::Advance(seconds) => clock.advance(seconds * SECOND),
                Event::StepForward(seconds) => clock.set_wall(clock.now() + seconds * SECOND),
                Event::StepBack(seconds) => {
                    let before = limiter.usage(1)[0];
                    clock.set_wall(clock.now() - seconds * SECOND);
                    let after = limiter.usage(1)[0];
                    // Usage is held for one window from the first step back after it, so that
                    // nobody is locked out. A second step can show a sliding counter's hold as over.
                    if !(kind == 0 && std::mem::replace(&mut has_stepped_back, true)) {
                        // A boost's pool leaves the figures, or comes into those of an unused window.
                        let is_kept = after.used() >= before.used();
                        prop_assert!(is_kept || after.remaining() <= before.remaining());
                    }
                }
                Event::Check(cost) => drop(limiter.check_n(1, cost)),
                Event::Retry(cost) => if let Some(first_wait) = wait(cost) {
                    prop_assert!(first_wait <= longest_wait(cost));
                    clock.advance(first_wait - NANOSECOND);
                    prop_assert_eq!(wait(cost), Some(NANOSECOND));
                    clock.advance(NANOSECOND);
                    prop_assert_eq!(limiter.check_n(1, cost).map(drop), Ok(()));
                },
            }
        }
    }
}

#[test]
fn no_reading_of_the_clock_panics() {
    let far = SystemTime::UNIX_EPOCH + 1_000 * YEAR;
    let walls = [SystemTime::UNIX_EPOCH - YEAR, far, SystemTime::UNIX_EPOCH, far];
    for window in [Duration::from_millis(1), 366 * DAY] {
        for limit in [
            Limit::gcra(1, window).burst(1_000_000_000_000_000),
            Limit::gcra(1_000_000_000_000_000, window),
            Limit::sliding_log(5, window),
            Limit::sliding_counter(5, window),
            Limit::fixed(5, window).boost(window, 1_000),
            Limit::interval(window),
            Limit::weekly(5).zone("Pacific/Kiritimati"),
            Limit::monthly(5).zone("Pacific/Pago_Pago"),
            Limit::concurrent(5).max_hold(window),
        ] {
            let (limiter, clock) = limiter([limit]);
            for (wall, pause) in walls.into_iter().zip([DAY, DAY, Duration::MAX, DAY]) {
                clock.set_wall(wall);
                for grant in [limiter.check(1), limiter.check(1)].into_iter().flatten() {
                    assert!(grant.time_left() <= Some(window));
                    grant.settle(u64::MAX).unwrap();
                }
                assert!(limiter.usage(1)[0].reset_at().is_none_or(|at| at >= clock.now()));
                clock.advance(pause);
            }
        }
    }
}

#[test]
fn the_real_clocks_tell_the_time_of_day() {
    for clock in [Clock::default(), Clock::std()] {
        let limits = [Limit::interval(DAY)];
        let limiter = Limiter::with_options(limits, Options::new().clock(clock)).unwrap();
        let slack = Duration::from_millis(10);
        let before = SystemTime::now() - slack;
        // An unused interval resets at the instant of the reading.
        let reading = limiter.usage(1)[0].reset_at().unwrap();
        assert!((before..SystemTime::now() + slack).contains(&reading));
    }
}
