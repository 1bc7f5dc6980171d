//! Timers that fire late: the clock moves in steps that are longer than the rate's.

use crate::executor::Tasks;
use crate::{MS, PATIENT, TICK, limiter};
use ratewell::{Limit, Wait};

#[test]
fn a_timer_that_is_late_by_up_to_10_ms_loses_no_rate() {
    let limits = [Limit::gcra(1, MS), Limit::interval(MS), Limit::sliding_log(1, MS)];
    for limit in limits.into_iter().chain([Limit::fixed(1, MS)]) {
        for step in [3, 11] {
            let (limiter, clock) = limiter([limit.clone()]);
            let mut tasks = Tasks::default();
            (0..900).for_each(|_| tasks.spawn(limiter.wait((), Wait::up_to(1_000 * MS))));
            let mut served = tasks.outcomes();
            for now in (step..900 + step).step_by(step) {
                clock.advance(step as u32 * MS);
                served.extend(tasks.outcomes());
                assert_eq!(served.len(), 900.min(now + 1), "{limit:?} in steps of {step}");
            }
            assert_eq!(served, Vec::from_iter((0..900).map(|task| (task, None))));
        }
    }
}

#[test]
fn no_more_than_10_ms_is_made_up() {
    let (limiter, clock) = limiter([Limit::gcra(1, MS)]);
    let mut tasks = Tasks::default();
    (0..900).for_each(|_| tasks.spawn(limiter.wait((), PATIENT)));
    assert_eq!(tasks.run().len(), 1);
    for _ in 0..3 {
        clock.advance(TICK);
        assert_eq!(tasks.run().len(), 11);
    }
}

#[test]
fn callers_that_wait_in_a_loop_lose_no_rate_either() {
    for callers in [1, 3] {
        let (limiter, clock) = limiter([Limit::daily(9_999), Limit::gcra(1, MS).per("global")]);
        let mut tasks = Tasks::<()>::default();
        for key in 0..callers {
            let limiter = &limiter;
            tasks.spawn(async move { while limiter.wait(key, PATIENT).await.is_ok() {} });
        }
        tasks.run();
        for _ in 0..100 {
            clock.advance(8 * MS);
            tasks.run();
        }
        let served: u64 = (0..callers).map(|key| limiter.usage(key)[0].used()).sum();
        assert_eq!(served, 801, "with {callers}");
    }
}

#[test]
fn time_spent_waiting_for_a_permit_is_not_made_up() {
    let (limiter, clock) = limiter([Limit::interval(MS), Limit::concurrent(1)]);
    let held = limiter.check(()).unwrap();
    let mut tasks = Tasks::default();
    (0..9).for_each(|_| tasks.spawn(limiter.wait((), PATIENT)));
    for _ in 0..2 {
        assert_eq!(tasks.outcomes(), []);
        clock.advance(TICK);
    }
    drop(held);
    assert_eq!(tasks.outcomes(), [(0, None)]);
    assert_eq!(tasks.outcomes(), []);
}
