use crate::executor::Tasks;
use crate::{HOUR, PATIENT, TICK, limiter};
use ratewell::{Engine, Limit, ManualClock, Options, Policy, Reason, Request, Wait};
use std::time::Duration;

#[test]
fn of_ten_three_pass_five_queue_and_two_fail() {
    let (limiter, clock) = limiter([Limit::gcra(1, TICK).burst(3)]);
    let mut tasks = Tasks::default();
    (0..10).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT.queue(5))));
    let full = Some(Reason::QueueFull);
    assert_eq!(tasks.outcomes(), [(0, None), (1, None), (2, None), (8, full), (9, full)]);
    for next in 3..8 {
        clock.advance(TICK - Duration::from_nanos(1));
        assert_eq!(tasks.outcomes(), []);
        clock.advance(Duration::from_nanos(1));
        assert_eq!(tasks.outcomes(), [(next, None)]);
    }
    let counts = limiter.stats().counts()[0];
    assert_eq!((counts.admitted(), counts.denied()), (8, 2));
}

#[test]
fn a_small_request_does_not_pass_a_large_one_but_another_key_does() {
    let (limiter, clock) = limiter([Limit::gcra(1, TICK).burst(3)]);
    drop(limiter.check_n("a", 2));
    let mut tasks = Tasks::default();
    tasks.spawn(limiter.wait_n("a", 3, PATIENT));
    tasks.spawn(limiter.wait_n("a", 1, PATIENT));
    tasks.spawn(limiter.wait_n("b", 1, PATIENT));
    tasks.spawn(limiter.wait_n("a", 4, PATIENT));
    assert_eq!(tasks.outcomes(), [(2, None), (3, Some(Reason::Never))]);
    clock.advance(2 * TICK);
    assert_eq!(tasks.outcomes(), [(0, None)]);
    clock.advance(TICK);
    assert_eq!(tasks.outcomes(), [(1, None)]);
}

#[test]
fn a_wait_fails_at_once_exactly_if_those_ahead_leave_it_no_time() {
    let day = 24 * HOUR;
    for (limit, step) in [
        (Limit::gcra(1, TICK), TICK),
        (Limit::sliding_log(1, TICK), TICK),
        (Limit::fixed(1, TICK), TICK),
        (Limit::interval(TICK), TICK),
        (Limit::daily(1), day),
    ] {
        let (limiter, clock) = limiter([limit]);
        let mut tasks = Tasks::default();
        (0..5).for_each(|_| tasks.spawn(limiter.wait("a", Wait::up_to(3 * step))));
        let outcomes = tasks.outcomes();
        let [(0, None), (4, Some(Reason::RetryAfter(wait)))] = outcomes[..] else {
            panic!("{outcomes:?}")
        };
        assert!(wait == 4 * step || (step == day && wait > 3 * day), "{wait:?}");
        for next in 1..4 {
            clock.advance(step);
            assert_eq!(tasks.outcomes(), [(next, None)]);
        }
    }
}

#[test]
fn a_lone_wait_that_is_too_long_fails_at_once() {
    let (limiter, _) = limiter([Limit::gcra(1, HOUR)]);
    drop(limiter.check(()));
    let mut tasks = Tasks::default();
    tasks.spawn(limiter.wait((), Wait::up_to(HOUR - Duration::from_nanos(1))));
    tasks.spawn(limiter.wait((), Wait::up_to(HOUR)));
    assert_eq!(tasks.outcomes(), [(0, Some(Reason::RetryAfter(HOUR)))]);
}

#[test]
fn permits_go_round_in_order_and_a_deadline_ends_the_wait() {
    let (limiter, clock) = limiter([Limit::concurrent(1)]);
    let held = limiter.check("a").unwrap();
    let mut tasks = Tasks::default();
    [HOUR, TICK, HOUR]
        .into_iter()
        .for_each(|timeout| tasks.spawn(limiter.wait("a", Wait::up_to(timeout))));
    assert_eq!(tasks.outcomes(), []);
    clock.advance(TICK);
    assert_eq!(tasks.outcomes(), [(1, Some(Reason::WhenFreed))]);
    drop(held);
    let first = tasks.run();
    assert!(matches!(first[..], [(0, Ok(_))]));
    assert_eq!(tasks.outcomes(), []);
    drop(first);
    assert_eq!(tasks.outcomes(), [(2, None)]);
}

#[test]
fn a_cancelled_waiter_leaves_its_place_and_takes_nothing() {
    let (limiter, _) = limiter([Limit::concurrent(1), Limit::daily(9)]);
    let held = limiter.check("a").unwrap();
    let mut tasks = Tasks::default();
    (0..2).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT.queue(2))));
    assert_eq!(tasks.outcomes(), []);
    // The first is woken for the permit, and cancelled before it runs.
    drop(held);
    tasks.cancel(0);
    tasks.spawn(limiter.wait("a", PATIENT.queue(2)));
    assert!(matches!(tasks.run()[..], [(1, Ok(_))]));
    drop(tasks);
    assert_eq!(limiter.usage("a").iter().map(|status| status.used()).collect::<Vec<_>>(), [0, 2]);
    assert!(limiter.blocking_wait("a", PATIENT.queue(0)).is_ok());
}

#[test]
fn a_release_or_a_refund_wakes_the_first() {
    let (limiter, _) = limiter([Limit::stock(1), Limit::daily(2)]);
    drop(limiter.check("a"));
    let mut tasks = Tasks::default();
    (0..2).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT)));
    assert_eq!(tasks.outcomes(), []);
    limiter.release("stock", "a", 1).unwrap();
    tasks.run().pop().unwrap().1.unwrap().refund();
    assert_eq!(tasks.outcomes(), [(1, None)]);
}

#[test]
fn jitter_delays_by_no_more_than_it_says_and_never_past_the_deadline() {
    let (limiter, clock) = limiter([Limit::interval(TICK)]);
    let mut tasks = Tasks::default();
    for key in 0..200 {
        drop(limiter.check(key));
        let wait =
            if key < 100 { PATIENT.jitter(TICK) } else { Wait::up_to(2 * TICK).jitter(HOUR) };
        tasks.spawn(limiter.wait(key, wait));
    }
    assert_eq!(tasks.outcomes(), []);
    clock.advance(TICK * 3 / 2);
    let early = tasks.outcomes();
    assert!((10..90).contains(&early.len()), "{} by half the jitter", early.len());
    clock.advance(TICK / 2);
    assert_eq!(
        early.into_iter().chain(tasks.outcomes()).filter(|(_, reason)| reason.is_none()).count(),
        200
    );
}

#[test]
fn a_plan_an_override_or_a_reload_wakes_an_engines_waiters() {
    let policy = |free| {
        Policy::builder()
            .plans(["free", "pro"])
            .limit(Limit::daily(free).max_for("pro", 2))
            .build()
            .unwrap()
    };
    let engine =
        Engine::with_options(policy(1), Options::new().clock(ManualClock::default())).unwrap();
    let (bucket, key) = (engine.bucket("default").unwrap(), engine.subject("key").unwrap());
    let mut tasks = Tasks::default();
    for name in ["a", "b", "c"] {
        drop(engine.check(Request::new(bucket).subject(key, name)));
        tasks.spawn(engine.wait(Request::new(bucket).subject(key, name), PATIENT));
    }
    tasks.spawn(engine.wait(Request::new(bucket), PATIENT));
    assert_eq!(tasks.outcomes(), [(3, Some(Reason::SubjectMissing("key")))]);
    engine.assign("a", engine.plan("pro").unwrap()).unwrap();
    assert_eq!(tasks.outcomes(), [(0, None)]);
    engine.set_override("daily", "b", 2, None).unwrap();
    assert_eq!(tasks.outcomes(), [(1, None)]);
    engine.reload(policy(2));
    assert_eq!(tasks.outcomes(), [(2, None)]);
}

#[test]
fn a_wait_that_costs_nothing_does_not_queue() {
    let (limiter, _) = limiter([Limit::gcra(1, HOUR)]);
    let mut tasks = Tasks::default();
    (0..2).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT)));
    tasks.spawn(limiter.wait_n("a", 0, Wait::up_to(Duration::ZERO).queue(0)));
    assert_eq!(tasks.outcomes(), [(0, None), (2, None)]);
}

#[test]
fn a_wait_begins_one_lockout_and_its_retries_none() {
    let (limiter, clock) = limiter([Limit::gcra(1, TICK).lockout(10 * TICK)]);
    let mut tasks = Tasks::default();
    (0..4).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT)));
    assert_eq!(tasks.outcomes(), [(0, None)]);
    clock.advance(9 * TICK);
    assert_eq!(tasks.outcomes(), []);
    for next in 1..4 {
        clock.advance(TICK);
        assert_eq!(tasks.outcomes(), [(next, None)]);
    }
}

#[test]
fn a_forecast_locks_nobody_out_and_a_queue_shelters_nobody() {
    let (limiter, clock) =
        limiter([Limit::gcra(1, TICK).lockout(HOUR), Limit::concurrent(1).per("global")]);
    let held = limiter.check("guesser").unwrap();
    let mut tasks = Tasks::default();
    (0..4).for_each(|_| tasks.spawn(limiter.wait("a", Wait::up_to(TICK))));
    tasks.spawn(limiter.wait("guesser", Wait::up_to(TICK)));
    let after = |wait| Some(Reason::RetryAfter(wait));
    assert_eq!(tasks.outcomes(), [(3, after(2 * TICK)), (4, after(HOUR))]);
    drop((tasks, held));
    clock.advance(TICK);
    assert!(limiter.peek("a").is_ok());
    assert_eq!(limiter.peek("guesser").unwrap_err().retry_after(), Some(HOUR - TICK));
}
