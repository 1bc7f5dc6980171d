//! Callers with different keys, at a limit that they share.

use crate::executor::Tasks;
use crate::{HOUR, PATIENT, TICK, limiter};
use ratewell::{Engine, Limit, ManualClock, Options, Policy, Reason, Request, Wait};
use std::time::Duration;

fn one_permit() -> Limit {
    Limit::concurrent(1).per("global")
}

#[test]
fn keys_that_loop_on_a_global_permit_get_equal_shares() {
    let (limiter, _) = limiter([Limit::daily(1_000), one_permit()]);
    let (mut tasks, mut keys) = (Tasks::default(), vec![0, 1, 2, 3]);
    keys.iter().for_each(|&key| tasks.spawn(limiter.wait(key, PATIENT)));
    let mut holder = tasks.run().pop().unwrap();
    for _ in 1..640 {
        // It is back before the waiter that it woke has run.
        let key = keys[holder.0];
        keys.push(key);
        tasks.spawn(limiter.wait(key, PATIENT));
        drop(holder);
        holder = tasks.run().pop().unwrap();
    }
    assert_eq!([0, 1, 2, 3].map(|key| limiter.usage(key)[0].used()), [160; 4]);
}

#[test]
fn a_returned_permit_wakes_one_waiter() {
    let (limiter, _) = limiter([Limit::daily(9), one_permit()]);
    let mut tasks = Tasks::default();
    (0..100).for_each(|key| tasks.spawn(limiter.wait(key, PATIENT)));
    let mut held = tasks.run();
    for next in 1..100 {
        let polls = tasks.polls;
        drop(held);
        assert_eq!(tasks.woken(), [next]);
        held = tasks.run();
        assert!(matches!(held[..], [(index, Ok(_))] if index == next));
        assert_eq!(tasks.polls, polls + 1);
    }
}

#[test]
fn a_caller_at_its_own_quota_holds_up_nobody_and_keeps_its_rank() {
    let (limiter, clock) = limiter([Limit::interval(TICK), one_permit()]);
    let held = limiter.check("holder").unwrap();
    let mut tasks = Tasks::default();
    ["a", "a", "b", "c"].into_iter().for_each(|key| tasks.spawn(limiter.wait(key, PATIENT)));
    assert_eq!(tasks.outcomes(), []);
    drop(held);
    assert_eq!(tasks.outcomes(), [(0, None)]);
    let second = tasks.run();
    assert!(matches!(second[..], [(2, Ok(_))]));
    clock.advance(TICK);
    assert_eq!(tasks.outcomes(), []);
    drop(second);
    assert_eq!(tasks.outcomes(), [(1, None)]);
    assert_eq!(tasks.outcomes(), [(3, None)]);
}

#[test]
fn the_bound_is_on_the_queue_that_holds_a_caller_up() {
    let (limiter, _) = limiter([Limit::gcra(1, HOUR), one_permit()]);
    let _held = limiter.check("spent").unwrap();
    let mut tasks = Tasks::default();
    for key in ["a", "b", "c", "spent", "spent", "spent"] {
        tasks.spawn(limiter.wait(key, PATIENT.queue(2)));
    }
    assert_eq!(tasks.outcomes(), [2, 5].map(|index| (index, Some(Reason::QueueFull))));
}

#[test]
fn a_key_that_floods_a_global_limit_takes_no_places_or_time_from_others() {
    for own in [Limit::gcra(1, HOUR), Limit::concurrent(1)] {
        let (limiter, clock) = limiter([Limit::gcra(1, TICK).per("global").named("all"), own]);
        drop(limiter.check("first"));
        let mut tasks = Tasks::default();
        (0..50).for_each(|_| tasks.spawn(limiter.wait("flood", PATIENT.queue(10))));
        tasks.spawn(limiter.wait("other", Wait::up_to(2 * TICK).queue(10)));
        let refused = tasks.outcomes();
        assert_eq!(refused, Vec::from_iter((11..50).map(|task| (task, Some(Reason::QueueFull)))));
        clock.advance(TICK);
        let first = tasks.run();
        assert!(matches!(first[..], [(0, Ok(_))]));
        clock.advance(TICK);
        assert_eq!(tasks.outcomes(), [(50, None)]);
    }
}

#[test]
fn a_global_rate_that_cannot_serve_a_caller_in_time_says_so_at_once() {
    let (limiter, _) = limiter([Limit::daily(9), Limit::gcra(1, TICK).per("global")]);
    let mut tasks = Tasks::default();
    (0..5).for_each(|key| tasks.spawn(limiter.wait(key, Wait::up_to(3 * TICK))));
    assert_eq!(tasks.outcomes(), [(0, None), (4, Some(Reason::RetryAfter(4 * TICK)))]);
}

#[test]
fn buckets_share_the_queue_of_a_limit_and_no_other() {
    let policy = Policy::builder()
        .limit(Limit::gcra(1, TICK).per("global").named("rate"))
        .limit(one_permit().named("exports"))
        .bucket("default", ["rate"])
        .bucket("export", ["rate", "exports"]);
    let clock = ManualClock::default();
    let engine = Engine::with_options(policy.build().unwrap(), Options::new().clock(&clock));
    let engine = engine.unwrap();
    let [read, export] = ["default", "export"].map(|name| engine.bucket(name).unwrap());
    let held = engine.check(Request::new(export)).unwrap();
    let mut tasks = Tasks::default();
    for bucket in [export, export, read, read] {
        tasks.spawn(engine.wait(Request::new(bucket), PATIENT));
    }
    assert_eq!(tasks.outcomes(), []);
    clock.advance(TICK);
    assert_eq!(tasks.outcomes(), [(2, None)]);
    drop(held);
    for next in [0, 1, 3] {
        assert_eq!(tasks.outcomes(), []);
        clock.advance(TICK);
        assert_eq!(tasks.outcomes(), [(next, None)]);
    }
}

/// The rate and the permit take turns in holding everybody up.
#[test]
fn many_waiters_are_served_in_order_with_a_few_polls_each() {
    const WAITERS: usize = 400;
    let rate = || Limit::gcra(1, TICK).named("rate");
    for (keys, limits) in [
        (1, [Limit::daily(9_999), rate(), Limit::concurrent(1)]),
        (1, [Limit::daily(9_999), rate(), one_permit()]),
        (WAITERS, [Limit::daily(9), rate().per("global"), one_permit()]),
        (WAITERS / 4, [Limit::interval(TICK), rate().per("global"), one_permit()]),
    ] {
        let (limiter, clock) = limiter(limits);
        let (mut tasks, wait) = (Tasks::default(), Wait::up_to(HOUR).queue(WAITERS));
        (0..WAITERS).for_each(|task| tasks.spawn(limiter.wait(task % keys, wait)));
        let mut held = tasks.run();
        for next in 1..WAITERS {
            let hold = if next % 2 == 0 { 2 * TICK } else { Duration::ZERO };
            clock.advance(hold);
            assert_eq!(tasks.outcomes(), []);
            drop(held);
            held = tasks.run();
            if held.is_empty() {
                clock.advance(TICK);
                held = tasks.run();
            }
            assert!(matches!(held[..], [(index, Ok(_))] if index == next), "{next}: {held:?}");
        }
        assert!(tasks.polls < 8 * WAITERS, "{} polls with {keys} keys", tasks.polls);
    }
}

/// Pauses the key "a" while 100 of its callers wait for a global rate, behind `others` callers
/// of other keys. Then two of the key "b" must find as much room and time as if "a" had not come.
fn assert_the_global_queue_is_freed(others: u32, pause: Duration) {
    let own = Limit::gcra(1_000_000, 24 * HOUR).named("own");
    let (limiter, clock) = limiter([own, Limit::gcra(1, TICK).per("global").named("all")]);
    drop(limiter.check("first"));
    let mut tasks = Tasks::default();
    (0..others).for_each(|key| tasks.spawn(limiter.wait(u64::from(key), PATIENT)));
    (0..100).for_each(|_| tasks.spawn(limiter.wait("a", Wait::up_to(HOUR / 60))));
    assert_eq!(tasks.outcomes(), []);
    limiter.pause("a", pause);
    let is_of_a = |task: usize| (0..100).contains(&(task as i64 - i64::from(others)));
    assert!(tasks.outcomes().iter().all(|&(task, _)| is_of_a(task)));

    let wait = Wait::up_to((others + 3) * TICK).queue(others as usize + 2);
    (0..2).for_each(|_| tasks.spawn(limiter.wait("b", wait)));
    let mut ended = tasks.outcomes();
    for _ in 0..others + 2 {
        clock.advance(TICK);
        ended.extend(tasks.outcomes());
    }
    ended.retain(|&(task, _)| task >= others as usize + 100);
    assert!(matches!(ended[..], [(_, None), (_, None)]), "behind {others}: {ended:?}");
    assert!(tasks.polls < 4 * (others as usize + 100), "{} polls", tasks.polls);
}

#[test]
fn a_key_that_is_paused_while_it_waits_frees_the_global_queue() {
    // The longer pause outlasts the deadlines.
    for (others, pause) in [(0, HOUR / 120), (150, HOUR / 120), (0, HOUR), (150, HOUR)] {
        assert_the_global_queue_is_freed(others, pause);
    }
}

/// Nothing tells the waiters of a plain check. The first finds out at its turn, for them all.
#[test]
fn a_key_whose_quota_checks_use_up_frees_the_global_queue() {
    let (limiter, clock) = limiter([Limit::daily(100), one_permit()]);
    let held = limiter.check("first").unwrap();
    let mut tasks = Tasks::default();
    // Among so many others, only the later callers of "a" form a group of their own.
    tasks.spawn(limiter.wait("a", PATIENT));
    (0..30_u64).for_each(|key| tasks.spawn(limiter.wait(key, PATIENT)));
    (0..99).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT)));
    assert_eq!(tasks.outcomes(), []);
    drop(held);
    let _held = limiter.check_n("a", 100).unwrap();
    clock.advance(TICK);
    assert_eq!(tasks.outcomes(), []);
    (0..3).for_each(|_| tasks.spawn(limiter.wait("b", PATIENT.queue(32))));
    assert_eq!(tasks.outcomes(), [(132, Some(Reason::QueueFull))]);
}

#[test]
fn those_who_move_to_their_own_queue_count_against_its_bound() {
    let (limiter, _) = limiter([Limit::daily(999), Limit::gcra(1, TICK).per("global")]);
    drop(limiter.check("first"));
    let mut tasks = Tasks::default();
    (0..10).for_each(|_| tasks.spawn(limiter.wait("a", PATIENT.queue(10))));
    assert_eq!(tasks.outcomes(), []);
    limiter.pause("a", HOUR);
    assert_eq!(tasks.outcomes(), []);
    tasks.spawn(limiter.wait("a", PATIENT.queue(10)));
    assert_eq!(tasks.outcomes(), [(10, Some(Reason::QueueFull))]);
}
