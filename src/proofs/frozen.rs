//! Lock-freedom: one thread is frozen at each step of an operation in turn, and meanwhile another
//! decides on known keys, the same key among them, with no lock and in a bounded number of steps.

use super::caller::{Caller, engine};
use super::{MINUTE, admits_generally, limiter, used};
use crate::sync::{Step, stepping};
use crate::{Engine, Limit, Limiter, ManualClock, Options, Policy, Request};
use std::sync::mpsc;
use std::thread;

/// Far more than a few decisions take, and far fewer than a spin would.
const STEP_BUDGET: usize = 20_000;
const PLENTY: u64 = 100;

/// Runs `operation` once for each of its steps, frozen there while `meanwhile` runs, on a fresh
/// `world` each time. Returns how many steps that was.
fn at_each_step<World: Sync>(
    world: impl Fn() -> World,
    operation: impl Fn(&World) + Sync,
    meanwhile: impl Fn(&World),
    afterwards: impl Fn(&World),
) -> usize {
    for frozen_at in 0.. {
        let world = world();
        let ((freeze, frozen), (thaw, thawed)) = (mpsc::channel(), mpsc::channel::<()>());
        let mut steps = 0..;
        let hook = move |_| {
            if steps.next() == Some(frozen_at) {
                freeze.send(()).unwrap();
                // It also thaws if the other thread fails.
                _ = thawed.recv();
            }
        };
        let was_frozen = thread::scope(|scope| {
            let _thaw = thaw;
            scope.spawn(|| stepping(hook, || operation(&world)));
            let was_frozen = frozen.recv().is_ok();
            let mut steps = 0..STEP_BUDGET;
            let watch = move |step| {
                assert!(step != Step::Lock && steps.next().is_some(), "held up at step {frozen_at}")
            };
            stepping(watch, || meanwhile(&world));
            was_frozen
        });
        afterwards(&world);
        if !was_frozen {
            return frozen_at;
        }
    }
    unreachable!("every operation ends")
}

/// Lists of limits that count every unit, for each way through the core.
fn mixes() -> Vec<Vec<Limit>> {
    let kinds = [
        Limit::gcra(PLENTY, MINUTE),
        Limit::daily(PLENTY),
        Limit::stock(PLENTY),
        Limit::fixed(PLENTY, MINUTE).boost(MINUTE, 2),
        Limit::sliding_counter(PLENTY, MINUTE),
        Limit::sliding_log(PLENTY, MINUTE),
    ];
    kinds
        .iter()
        .map(|limit| vec![limit.clone()])
        .chain([kinds[..2].to_vec(), kinds[..3].to_vec(), kinds.to_vec()])
        .collect()
}

/// Keys 0 to `keys` have used 4 each, which leaves their logs room for 3 more.
fn warm(limits: &[Limit], keys: u64, max_keys: usize) -> Limiter {
    let (limiter, _) = limiter(limits, max_keys);
    (0..4 * keys).for_each(|turn| drop(limiter.check(turn % keys).unwrap()));
    limiter
}

/// Every operation that is promised lock-free. It leaves one more unit used.
fn decide_on(limiter: &Limiter, key: u64) {
    assert!(limiter.peek(key).is_ok() && limiter.check_n(key, 3 * PLENTY).is_err());
    limiter.check(key).unwrap().refund();
    drop(limiter.check(key).unwrap());
}

fn assert_used(limiter: &Limiter, key: u64, units: u64) {
    assert!(used(limiter, key).iter().all(|&used| used == units), "{:?}", limiter.usage(key));
}

#[test]
fn a_check() {
    for (limits, is_general) in mixes().iter().flat_map(|limits| [(limits, false), (limits, true)])
    {
        let check = |limiter: &Limiter| {
            assert!(if is_general {
                admits_generally(limiter, 0)
            } else {
                limiter.check(0).is_ok()
            })
        };
        assert!(
            at_each_step(
                || warm(limits, 1, 9),
                check,
                |limiter| decide_on(limiter, 0),
                |limiter| assert_used(limiter, 0, 6)
            ) > 5
        );
    }
}

#[test]
fn a_refund() {
    for limits in mixes() {
        let refund = |limiter: &Limiter| limiter.check_n(0, 2).unwrap().refund();
        assert!(
            at_each_step(
                || warm(&limits, 1, 9),
                refund,
                |limiter| decide_on(limiter, 0),
                |limiter| assert_used(limiter, 0, 5)
            ) > 10
        );
    }
}

#[test]
fn a_permit_an_interval_and_a_release() {
    let limits = [Limit::concurrent(2), Limit::stock(PLENTY), Limit::interval(MINUTE).shadow()];
    let take_and_release = |limiter: &Limiter| {
        drop(limiter.check(0).unwrap());
        limiter.release("stock", 0, 1).unwrap();
    };
    let afterwards = |limiter: &Limiter| assert_eq!(used(limiter, 0), [0, 4, 1]);
    assert!(
        at_each_step(|| warm(&limits, 1, 9), take_and_release, take_and_release, afterwards) > 20
    );
}

#[test]
fn a_lockout() {
    let limits = [Limit::gcra(4, MINUTE).lockout(15 * MINUTE)];
    let wait = |answer: Result<(), crate::Denied>| answer.unwrap_err().retry_after();
    let deny = |limiter: &Limiter| assert_eq!(wait(limiter.check(0).map(drop)), Some(15 * MINUTE));
    let world = || {
        let (limiter, clock) = limiter(&limits, 9);
        drop(limiter.check_n(0, 4).unwrap());
        (limiter, clock)
    };
    let afterwards = |(limiter, clock): &(Limiter, ManualClock)| {
        clock.advance(MINUTE);
        assert_eq!(wait(limiter.peek(0)), Some(14 * MINUTE));
    };
    assert!(at_each_step(world, |world| deny(&world.0), |world| deny(&world.0), afterwards) > 10);
}

/// A check lowers the flag of an override that has gone, while a new exception raises it.
#[test]
fn the_flag_of_exceptions() {
    let world = || {
        let limiter = warm(&[Limit::daily(PLENTY)], 1, 9);
        limiter.set_override("daily", 0, 1, None).unwrap();
        limiter.remove_override("daily", 0).unwrap();
        limiter
    };
    let check = |limiter: &Limiter| drop(limiter.check(0));
    let afterwards = |limiter: &Limiter| assert!(limiter.check(0).is_err());
    let exceptions: [fn(&Limiter); 2] = [
        |limiter| limiter.set_override("daily", 0, 1, None).unwrap(),
        |limiter| limiter.pause(0, MINUTE),
    ];
    for except in exceptions {
        assert!(at_each_step(world, check, except, afterwards) > 10);
        assert!(at_each_step(world, except, check, afterwards) > 10);
    }
}

/// The waiter is frozen with the queues locked, among other places.
#[test]
fn a_waiter() {
    let world = || {
        let (engine, _, grant) = engine(Limit::concurrent(1));
        let caller = Caller::new(&engine, 0);
        (std::sync::Mutex::new(Some(caller)), std::sync::Mutex::new(Some(grant)))
    };
    let run = |caller: &std::sync::Mutex<Option<Caller>>| {
        let mut caller = caller.lock().unwrap();
        *caller = caller.take().map(Caller::run);
        caller.as_ref().is_some_and(Caller::is_admitted)
    };
    let steps = at_each_step(
        world,
        |(caller, _)| _ = run(caller),
        |(_, grant)| drop(grant.lock().unwrap().take()),
        |(caller, _)| assert!(run(caller)),
    );
    assert!(steps > 20);
}

/// The 18th key splits a test's shard.
#[test]
fn an_insert_and_growth() {
    for (keys, least_steps) in [(3, 20), (17, 100)] {
        let insert = |limiter: &Limiter| drop(limiter.check(99).unwrap());
        let meanwhile = |limiter: &Limiter| (0..keys).for_each(|key| decide_on(limiter, key));
        let afterwards = |limiter: &Limiter| {
            (0..keys).for_each(|key| assert_used(limiter, key, 5));
            assert_used(limiter, 99, 1);
        };
        assert!(
            at_each_step(|| warm(&[Limit::daily(PLENTY)], keys, 99), insert, meanwhile, afterwards)
                > least_steps
        );
    }
}

/// A log that is being copied to a larger ring still answers. Adding to it is the cold path.
#[test]
fn a_logs_growth() {
    let world = || {
        let limiter = warm(&[Limit::sliding_log(PLENTY, MINUTE)], 2, 9);
        (0..3).for_each(|_| drop(limiter.check(0).unwrap()));
        limiter
    };
    let meanwhile = |limiter: &Limiter| {
        assert!(limiter.peek(0).is_ok() && limiter.check_n(0, PLENTY - 6).is_err());
        decide_on(limiter, 1);
    };
    assert!(
        at_each_step(
            world,
            |limiter| drop(limiter.check(0).unwrap()),
            meanwhile,
            |limiter| assert_used(limiter, 0, 8)
        ) > 30
    );
}

/// Key 1 is idle, and a new key wants its record. While it is stored, it is decided on too.
#[test]
fn reclaiming() {
    // An idle log lets go of its ring, and taking another is the cold path.
    for limits in mixes()
        .into_iter()
        .filter(|limits| limits.iter().all(|limit| limit.kind != crate::Kind::SlidingLog))
    {
        let world = || {
            let limiter = warm(&limits, 1, 2);
            limiter.check(1).unwrap().refund();
            (limiter, std::sync::Mutex::new([0; 2]))
        };
        let reclaim = |(limiter, admitted): &(Limiter, std::sync::Mutex<[u64; 2]>)| {
            let is_admitted = limiter.check(2).is_ok();
            admitted.lock().unwrap()[1] = is_admitted.into();
        };
        let meanwhile = |(limiter, admitted): &(Limiter, std::sync::Mutex<[u64; 2]>)| {
            decide_on(limiter, 0);
            if limiter.compiled.stores()[0].1.iter().any(|(key, _)| key == crate::KeyBuf::new(1)) {
                drop(limiter.check(1).unwrap());
                admitted.lock().unwrap()[0] = 1;
            }
        };
        let afterwards = |(limiter, admitted): &(Limiter, std::sync::Mutex<[u64; 2]>)| {
            let [old, new] = *admitted.lock().unwrap();
            assert_eq!(old + new, 1);
            [(0, 5), (1, old), (2, new)]
                .into_iter()
                .for_each(|(key, units)| assert_used(limiter, key, units));
        };
        assert!(at_each_step(world, reclaim, meanwhile, afterwards) > 40);
    }
}

#[test]
fn a_reload() {
    let policy =
        |limit: Limit| Policy::builder().limit(Limit::daily(PLENTY)).limit(limit).build().unwrap();
    let check = |engine: &Engine| {
        let request = Request::new(engine.bucket("default").unwrap())
            .subject(engine.subject("key").unwrap(), 0);
        drop(engine.check(request).unwrap());
    };
    let world = || {
        let engine = Engine::with_options(
            policy(Limit::stock(PLENTY)),
            Options::new().clock(ManualClock::default()),
        )
        .unwrap();
        check(&engine);
        engine
    };
    let afterwards =
        |engine: &Engine| assert_eq!(engine.usage(engine.subject("key").unwrap(), 0)[0].used(), 2);
    assert!(
        at_each_step(world, |engine| engine.reload(policy(Limit::size(1))), check, afterwards) > 1
    );
}

#[cfg(feature = "snapshot")]
#[test]
fn a_snapshot() {
    for limits in mixes() {
        let save = |limiter: &Limiter| {
            let mut bytes = Vec::new();
            limiter.save(&mut bytes).unwrap();
            // Restoring is no part of the operation, so it runs on a thread with no steps.
            let options = Options::new().clock(ManualClock::default());
            let restore =
                || used(&Limiter::restore(limits.clone(), options, &bytes[..]).unwrap().0, 0);
            assert!(
                thread::scope(|scope| scope.spawn(restore).join().unwrap())
                    .iter()
                    .all(|used| (4..=5).contains(used))
            );
        };
        assert!(
            at_each_step(
                || warm(&limits, 1, 9),
                save,
                |limiter| decide_on(limiter, 0),
                |limiter| assert_used(limiter, 0, 5)
            ) > 10
        );
    }
}
