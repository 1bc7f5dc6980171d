//! loom models of the shipped code. `scripts/loom` runs them.
//!
//! loom can skip interleavings, so each model also asserts which outcomes it reached, and
//! `scripts/seed-bugs` shows that each can fail.

use super::{MINUTE, admits_generally, limiter, used};
use crate::{Limit, Limiter, Reason};
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::{Arc, Mutex};

const ROOMY: usize = 100;

pub(super) fn explore<T: Ord + Debug + Send + 'static, const N: usize>(
    outcomes: [T; N],
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    explore_up_to(2, outcomes, model);
}

/// Runs `model` under every interleaving with so many preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn explore_up_to<T: Ord + Debug + Send + 'static, const N: usize>(
    preemptions: usize,
    outcomes: [T; N],
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    let reached = Arc::new(Mutex::new(BTreeSet::new()));
    let (log, model) = (Arc::clone(&reached), Arc::new(model));
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    builder.check(move || {
        let model = Arc::clone(&model);
        let outcome = spawn(move || model()).join().unwrap();
        log.lock().unwrap().insert(outcome);
    });
    assert_eq!(*reached.lock().unwrap(), BTreeSet::from(outcomes));
}

pub(super) fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    loom::thread::Builder::new().stack_size(1 << 17).spawn(work).unwrap()
}

fn race<A: Send + 'static, B>(
    limiter: &Limiter,
    first: impl FnOnce(&Limiter) -> A + Send + 'static,
    second: impl FnOnce(&Limiter) -> B,
) -> (A, B) {
    let shared = limiter.clone();
    let first = spawn(move || first(&shared));
    let second = second(limiter);
    (first.join().unwrap(), second)
}

fn admits(key: u64) -> impl Fn(&Limiter) -> bool + Copy {
    move |limiter| limiter.check(key).is_ok()
}

type Check = fn(&Limiter, u64) -> bool;

/// By the short cut, where the limits have one, and by the general check.
const BOTH_WAYS: [Check; 2] = [|limiter, key| admits(key)(limiter), admits_generally];

const ONE_WINS: [(bool, bool); 2] = [(false, true), (true, false)];

#[test]
fn the_last_unit() {
    let boosted = Limit::fixed(1, MINUTE).boost(MINUTE, 2);
    for limit in [
        Limit::gcra(2, MINUTE),
        Limit::daily(2),
        boosted,
        Limit::sliding_counter(2, MINUTE),
        Limit::sliding_log(2, MINUTE),
        Limit::stock(2),
    ] {
        for check in BOTH_WAYS {
            let limit = limit.clone();
            explore(ONE_WINS, move || {
                let (limiter, _) = limiter(std::slice::from_ref(&limit), ROOMY);
                assert!(admits(1)(&limiter));
                let outcome = race(&limiter, move |limiter| check(limiter, 1), admits(1));
                assert_eq!(used(&limiter, 1), [2]);
                outcome
            });
        }
    }
}

/// The first thread may read the clock before the edge, and charge after it.
#[test]
fn a_window_edge() {
    for check in BOTH_WAYS {
        explore([(true, 1), (true, 2)], move || {
            let (limiter, clock) = limiter(&[Limit::fixed(2, MINUTE)], ROOMY);
            assert!(admits(1)(&limiter));
            let (early, late) = race(
                &limiter,
                move |limiter| check(limiter, 1),
                |limiter| {
                    clock.advance(MINUTE);
                    check(limiter, 1)
                },
            );
            (early && late, used(&limiter, 1)[0])
        });
    }
}

/// At the edge the previous window weighs in full, so only one of the two fits.
#[test]
fn a_sliding_counters_edge() {
    explore(ONE_WINS, || {
        let (limiter, clock) = limiter(&[Limit::sliding_counter(2, MINUTE)], ROOMY);
        assert!(admits(1)(&limiter));
        race(&limiter, admits(1), |limiter| {
            clock.advance(MINUTE);
            admits(1)(limiter)
        })
    });
}

#[test]
fn two_threads_insert_one_key() {
    for check in BOTH_WAYS {
        explore(ONE_WINS, move || {
            let (limiter, _) = limiter(&[Limit::daily(1)], ROOMY);
            let outcome = race(&limiter, move |limiter| check(limiter, 1), admits(1));
            assert_eq!(limiter.stats().keys(), 1);
            outcome
        });
    }
}

/// There is room for one key. Either the idle key is charged and stays, or the new key takes its
/// record, and the charge must not land there.
fn reclaim_against_a_check(limit: Limit, check: Check) {
    explore_up_to(1, ONE_WINS, move || {
        let (limiter, _) = limiter(std::slice::from_ref(&limit), 1);
        limiter.check(1).unwrap().refund();
        let (old, new) = race(&limiter, move |limiter| check(limiter, 1), admits(2));
        assert_eq!([used(&limiter, 1), used(&limiter, 2)], [[u64::from(old)], [u64::from(new)]]);
        (old, new)
    });
}

#[test]
fn reclaiming_a_count() {
    reclaim_against_a_check(Limit::stock(2), admits_generally);
}

#[test]
fn reclaiming_a_rate() {
    BOTH_WAYS.into_iter().for_each(|check| reclaim_against_a_check(Limit::gcra(2, MINUTE), check));
}

#[test]
fn reclaiming_a_window() {
    BOTH_WAYS.into_iter().for_each(|check| reclaim_against_a_check(Limit::daily(2), check));
}

#[test]
fn reclaiming_a_log() {
    reclaim_against_a_check(Limit::sliding_log(2, MINUTE), admits_generally);
}

/// Two new keys at the cap: each idle key makes room for exactly one.
#[test]
fn new_keys_at_the_cap() {
    let with_idle = |keys: u64| {
        let (limiter, _) = limiter(&[Limit::stock(1)], keys as usize);
        // Held until all are stored, so that none reclaims another.
        let grants: Vec<_> = (0..keys).map(|key| limiter.check(key).unwrap()).collect();
        grants.into_iter().for_each(crate::Grant::refund);
        let has_room = |key: u64| {
            move |limiter: &Limiter| {
                let answer = limiter.check(key);
                answer.inspect_err(|denied| assert_eq!(denied.reason(), Reason::TableFull)).is_ok()
            }
        };
        let outcome = race(&limiter, has_room(8), has_room(9));
        assert_eq!(limiter.stats().keys(), keys as usize);
        outcome
    };
    explore_up_to(1, ONE_WINS, move || with_idle(1));
    explore_up_to(1, [(true, true)], move || with_idle(2));
}

/// Each thread charges the global limit, and then inserts the key already charged. The one whose
/// insert loses must undo its global charge, and give back its record.
#[test]
fn a_lost_insert() {
    let admitted = |max| {
        let (limiter, _) = limiter(&[Limit::daily(max), Limit::stock(9).per("global")], ROOMY);
        let (first, second) = race(&limiter, admits(1), admits(1));
        let admitted = u64::from(first) + u64::from(second);
        assert_eq!((used(&limiter, 1), limiter.stats().keys()), (vec![admitted; 2], 1));
        (first, second)
    };
    explore_up_to(1, ONE_WINS, move || admitted(1));
    explore_up_to(1, [(true, true)], move || admitted(2));
}

/// Whichever comes first, the key's record ends up flagged.
#[test]
fn an_override_against_an_insert() {
    for check in BOTH_WAYS {
        explore_up_to(1, [false, true], move || {
            let (limiter, _) = limiter(&[Limit::daily(9)], ROOMY);
            // loom cannot see the `OnceLock` that holds the table of exceptions, so it is filled first.
            limiter.set_override("daily", 2, 0, None).unwrap();
            let (admitted, ()) = race(
                &limiter,
                move |limiter| check(limiter, 1),
                |limiter| {
                    limiter.set_override("daily", 1, 0, None).unwrap();
                },
            );
            assert!(!admits(1)(&limiter));
            admitted
        });
    }
}

/// The third key splits the shard. A peek that missed its key would admit.
#[test]
fn growth_against_a_check() {
    for first in [1, 4, 7, 10] {
        explore_up_to(1, [true], move || {
            let (limiter, _) = limiter(&[Limit::daily(1)], ROOMY);
            assert!(admits(first)(&limiter) && admits(first + 1)(&limiter));
            let are_known = move |limiter: &Limiter| {
                // Usage is read by a whole search, with no first probe before it.
                let are_used = [first, first + 1].map(|key| used(limiter, key)) == [[1], [1]];
                are_used && limiter.peek(first).is_err() && limiter.check(first + 1).is_err()
            };
            let (known, inserted) = race(&limiter, are_known, admits(first + 2));
            known && inserted && limiter.stats().keys() == 3
        });
    }
}

/// Both have room in one limit, and the loser of the other must undo its charge. The short cut swaps
/// the first limit first, and the general check the last.
#[test]
fn undo_against_a_check() {
    let (rate, log, day) = (Limit::gcra(5, MINUTE), Limit::sliding_log(5, MINUTE), Limit::daily(2));
    for (limits, check) in [
        ([rate.clone(), day.clone()], BOTH_WAYS[0]),
        ([day.clone(), rate], BOTH_WAYS[1]),
        ([day, log], BOTH_WAYS[1]),
    ] {
        explore(ONE_WINS, move || {
            let (limiter, _) = limiter(&limits, ROOMY);
            assert!(admits(1)(&limiter));
            let outcome = race(&limiter, move |limiter| check(limiter, 1), admits(1));
            assert_eq!(used(&limiter, 1), [2, 2]);
            outcome
        });
    }
}

#[test]
fn permits() {
    let take_while_one_returns = |max| {
        let (limiter, _) = limiter(&[Limit::concurrent(max)], ROOMY);
        let held = limiter.check(1).unwrap().into_owned();
        let (taken, ()) = race(
            &limiter,
            |limiter| limiter.check(1).map(crate::Grant::into_owned),
            |_| drop(held),
        );
        assert_eq!(used(&limiter, 1), [u64::from(taken.is_ok())]);
        taken.is_ok()
    };
    explore([false, true], move || take_while_one_returns(1));
    explore([true], move || take_while_one_returns(2));
}

/// Three entries fill the first ring, so both threads try to replace it.
#[test]
fn the_logs_ring() {
    explore_up_to(1, ONE_WINS, || {
        let (limiter, _) = limiter(&[Limit::sliding_log(4, MINUTE)], ROOMY);
        assert!((0..3).all(|_| admits(1)(&limiter)));
        let outcome = race(&limiter, admits(1), admits(1));
        assert_eq!(used(&limiter, 1), [4]);
        outcome
    });
}

#[test]
fn a_refund_against_the_rings_replacement() {
    explore([(true, 3)], || {
        let (limiter, _) = limiter(&[Limit::sliding_log(4, MINUTE)], ROOMY);
        assert!((0..2).all(|_| admits(1)(&limiter)));
        let held = limiter.check(1).unwrap().into_owned();
        let (admitted, ()) = race(&limiter, admits(1), |_| held.refund());
        (admitted, used(&limiter, 1)[0])
    });
}
