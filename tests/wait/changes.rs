//! Plans, overrides, pauses and reloads that come while callers wait.

use crate::executor::Tasks;
use crate::{HOUR, MS, PATIENT, TICK, limiter};
use ratewell::{Engine, Limit, ManualClock, Options, Policy, Reason, Request, Wait};

const TWO_SECONDS: Wait = Wait::up_to(std::time::Duration::from_secs(2));

fn policy(limit: Limit) -> Policy {
    Policy::builder().plans(["free", "pro"]).limit(limit).build().unwrap()
}

fn engine(limit: Limit) -> (Engine, ManualClock) {
    let clock = ManualClock::default();
    (Engine::with_options(policy(limit), Options::new().clock(&clock)).unwrap(), clock)
}

fn request(engine: &Engine, key: &'static str) -> Request<'static> {
    Request::new(engine.bucket("default").unwrap()).subject(engine.subject("key").unwrap(), key)
}

fn assert_granted_at_the_tick(tasks: &mut Tasks<'_>, clock: &ManualClock) {
    assert_eq!(tasks.outcomes(), []);
    clock.advance(TICK - MS);
    assert_eq!(tasks.outcomes(), []);
    clock.advance(MS);
    assert_eq!(tasks.outcomes(), [(0, None)]);
}

#[test]
fn a_plan_that_starts_wakes_its_waiter() {
    for limit in [Limit::concurrent(1), Limit::daily(1), Limit::daily(0), Limit::size(0)] {
        let (engine, clock) = engine(limit.max_for("pro", 2));
        let _held = engine.check(request(&engine, "a"));
        engine.assign_from("a", engine.plan("pro").unwrap(), clock.now() + TICK).unwrap();
        let mut tasks = Tasks::default();
        tasks.spawn(engine.wait(request(&engine, "a"), TWO_SECONDS));
        assert_granted_at_the_tick(&mut tasks, &clock);
    }
}

#[test]
fn a_plan_that_is_announced_during_the_wait_does_too() {
    let (engine, clock) = engine(Limit::stock(1).max_for("pro", 2));
    drop(engine.check(request(&engine, "a")));
    let mut tasks = Tasks::default();
    tasks.spawn(engine.wait(request(&engine, "a"), TWO_SECONDS));
    assert_eq!(tasks.outcomes(), []);
    engine.assign_from("a", engine.plan("pro").unwrap(), clock.now() + TICK).unwrap();
    assert_granted_at_the_tick(&mut tasks, &clock);
}

#[test]
fn an_override_wakes_those_who_wait_for_a_plan() {
    for limit in [Limit::daily(0), Limit::concurrent(0)] {
        let (engine, clock) = engine(limit.named("it").max_for("pro", 2));
        engine.assign_from("a", engine.plan("pro").unwrap(), clock.now() + HOUR).unwrap();
        let mut tasks = Tasks::default();
        (0..2).for_each(|_| tasks.spawn(engine.wait(request(&engine, "a"), Wait::up_to(2 * HOUR))));
        assert_eq!(tasks.outcomes(), []);
        engine.set_override("it", "a", 100, None).unwrap();
        assert_eq!(tasks.outcomes(), [(0, None), (1, None)]);
    }
}

#[test]
fn a_plan_that_starts_too_late_or_cannot_help_is_not_waited_for() {
    for (max, starts_in) in [(2, HOUR), (0, TICK)] {
        let (engine, clock) = engine(Limit::daily(0).max_for("pro", max));
        engine.assign_from("a", engine.plan("pro").unwrap(), clock.now() + starts_in).unwrap();
        let mut tasks = Tasks::default();
        tasks.spawn(engine.wait(request(&engine, "a"), TWO_SECONDS));
        assert_eq!(tasks.outcomes(), [(0, Some(Reason::Never))]);
    }
}

#[test]
fn an_override_that_ends_wakes_its_waiter() {
    for limit in [Limit::concurrent(2), Limit::daily(2), Limit::gcra(2, HOUR)] {
        for max in [0, 1] {
            let (limiter, clock) = limiter([limit.clone().named("it")]);
            let _held = limiter.check("a").unwrap();
            limiter.set_override("it", "a", max, Some(clock.now() + TICK)).unwrap();
            let mut tasks = Tasks::default();
            tasks.spawn(limiter.wait("a", TWO_SECONDS));
            assert_granted_at_the_tick(&mut tasks, &clock);
        }
    }
}

#[test]
fn a_pause_holds_waiters_back_until_it_ends_or_is_reset() {
    let (limiter, clock) = limiter([Limit::concurrent(1)]);
    let held = limiter.check("a").unwrap();
    let mut tasks = Tasks::default();
    (0..2).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT)));
    assert_eq!(tasks.outcomes(), []);
    limiter.pause("a", TICK);
    drop(held);
    assert_granted_at_the_tick(&mut tasks, &clock);
    limiter.pause("a", HOUR);
    assert_eq!(tasks.outcomes(), []);
    limiter.reset_key("a");
    assert_eq!(tasks.outcomes(), [(1, None)]);
}

#[test]
fn an_assignment_wakes_only_the_waiters_of_its_key() {
    let (engine, _) = engine(Limit::daily(1).max_for("pro", 2));
    let mut tasks = Tasks::default();
    for key in ["a", "b", "c"] {
        drop(engine.check(request(&engine, key)));
        tasks.spawn(engine.wait(request(&engine, key), PATIENT.jitter(HOUR)));
    }
    assert_eq!(tasks.outcomes(), []);
    engine.assign("b", engine.plan("pro").unwrap()).unwrap();
    assert_eq!(tasks.woken(), [1]);
    assert_eq!(tasks.outcomes(), [(1, None)]);
}

#[test]
fn a_reload_that_replaces_the_limit_keeps_the_order() {
    let (engine, clock) = engine(Limit::daily(1));
    drop(engine.check(request(&engine, "a")));
    let mut tasks = Tasks::default();
    (0..4).for_each(|_| tasks.spawn(engine.wait(request(&engine, "a"), PATIENT)));
    assert_eq!(tasks.outcomes(), []);
    engine.reload(policy(Limit::interval(TICK).per("global")));
    for next in 0..4 {
        assert_eq!(tasks.outcomes(), [(next, None)]);
        clock.advance(TICK);
    }
}

#[test]
fn a_step_of_a_manual_clock_into_the_next_window_wakes_its_waiter() {
    let (limiter, clock) = limiter([Limit::daily(1)]);
    let mut tasks = Tasks::default();
    (0..2).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT)));
    assert_eq!(tasks.outcomes(), [(0, None)]);
    clock.set_wall(clock.now() + 24 * HOUR);
    assert_eq!(tasks.outcomes(), [(1, None)]);
}
