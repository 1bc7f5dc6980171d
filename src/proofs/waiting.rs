//! loom models of waiting: whenever a change races with a waiter, the waiter sees it or is woken.

use super::MINUTE;
use super::caller::{Caller, engine, policy};
use super::races::{explore, spawn};
use crate::sync::{AtomicBool, Relaxed};
use crate::{Engine, Limit, ManualClock, OwnedGrant};
use std::sync::Arc;
use std::time::Duration;

/// Whether the caller was admitted in the race, or only after it.
const NOW_OR_WOKEN: [bool; 2] = [false, true];
const SECOND: Duration = Duration::from_secs(1);

/// Has loom go on with either value.
fn either() -> bool {
    let flag = Arc::new(AtomicBool::new(false));
    let shared = Arc::clone(&flag);
    let setting = spawn(move || shared.store(true, Relaxed));
    let value = flag.load(Relaxed);
    setting.join().unwrap();
    value
}

/// Runs `caller` against `change`, and says whether it was admitted meanwhile. loom skips some
/// orders, and which depends on who starts, so each does.
fn race(caller: Caller, change: impl FnOnce() + Send + 'static) -> (Caller, bool) {
    let caller = if either() {
        let (changing, caller) = (spawn(change), caller.run());
        changing.join().unwrap();
        caller
    } else {
        let running = spawn(move || caller.run());
        change();
        running.join().unwrap()
    };
    let was_admitted = caller.is_admitted();
    (caller.run(), was_admitted)
}

/// A caller arrives at a limit that is used up, just as `lift` makes room.
fn arrives_against(limit: Limit, lift: fn(&Engine, &ManualClock, OwnedGrant)) {
    explore(NOW_OR_WOKEN, move || {
        let (engine, clock, grant) = engine(limit.clone());
        let (caller, was_admitted) =
            race(Caller::new(&engine, 0), move || lift(&engine, &clock, grant));
        assert!(caller.is_admitted(), "the wake-up was lost");
        was_admitted
    });
}

#[test]
fn a_returned_permit() {
    arrives_against(Limit::concurrent(1), |_, _, grant| drop(grant));
}

#[test]
fn a_reload() {
    arrives_against(Limit::daily(1), |engine, _, _| engine.reload(policy(Limit::daily(2))));
}

#[test]
fn an_assignment() {
    arrives_against(Limit::daily(1).max_for("pro", 2), |engine, _, _| {
        engine.assign(0_u64, engine.plan("pro").unwrap()).unwrap();
    });
}

#[test]
fn a_plan_that_starts() {
    arrives_against(Limit::daily(1).max_for("pro", 2), |engine, clock, _| {
        engine.assign_from(0_u64, engine.plan("pro").unwrap(), clock.now() + SECOND).unwrap();
        clock.advance(SECOND);
    });
}

#[test]
fn a_clock_that_moves() {
    arrives_against(Limit::interval(MINUTE), |_, clock, _| clock.advance(MINUTE));
}

#[test]
fn an_override_that_ends() {
    explore(NOW_OR_WOKEN, || {
        let (engine, clock, _grant) = engine(Limit::daily(2));
        engine.set_override("daily", 0_u64, 1, Some(clock.now() + SECOND)).unwrap();
        let (caller, was_admitted) = race(Caller::new(&engine, 0), move || clock.advance(SECOND));
        assert!(caller.is_admitted(), "the wake-up was lost");
        was_admitted
    });
}

/// The permit returns during the pause, so no later return will wake the caller. One whose check
/// began before the pause may still pass.
#[test]
fn a_pause() {
    explore(NOW_OR_WOKEN, || {
        let (engine, clock, grant) = engine(Limit::concurrent(1).named("permits"));
        let pausing = engine.clone();
        let (caller, was_admitted) = race(Caller::new(&engine, 0), move || {
            pausing.pause("permits", 0_u64, SECOND).unwrap();
            drop(grant);
        });
        let usage = engine.usage(engine.subject("key").unwrap(), 0_u64);
        assert!(usage[0].closed, "the pause was lost");
        clock.advance(SECOND);
        assert!(caller.run().is_admitted(), "the wake-up was lost");
        was_admitted
    });
}

/// The permit may wake the first just as it leaves. The second must get it all the same.
#[test]
fn the_first_gives_up() {
    explore([true], || {
        let (engine, _, grant) = engine(Limit::concurrent(1).per("global"));
        let [first, second] = [1, 2].map(|key| Caller::new(&engine, key).run());
        let leaving = spawn(move || drop(first));
        drop(grant);
        leaving.join().unwrap();
        second.run().is_admitted()
    });
}

/// The newcomer may hold the lock as the permit returns, and must neither take it nor hide it.
#[test]
fn a_newcomer_passes_nobody() {
    explore([false], || {
        let (engine, _, grant) = engine(Limit::concurrent(1).per("global"));
        let first = Caller::new(&engine, 1).run();
        let (newcomer, was_admitted) = race(Caller::new(&engine, 2), move || drop(grant));
        drop(first.run().grant.expect("the wake-up was lost"));
        assert!(newcomer.run().is_admitted(), "the wake-up was lost");
        was_admitted
    });
}
