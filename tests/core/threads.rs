//! Real threads on a frozen clock.

use crate::*;
use ratewell::{Grant, Request};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const THREADS: usize = 8;

/// Holds every grant until all threads are done.
fn admitted_in_race(limiter: &Limiter, key: u32) -> usize {
    let grants = race(THREADS, |_| (0..40).flat_map(|_| limiter.check(key)).collect::<Vec<_>>());
    grants.iter().map(Vec::len).sum()
}

#[test]
fn a_limit_of_100_admits_exactly_100_on_a_new_key() {
    for limit in counting_kinds(100) {
        let (limiter, _) = limiter([limit.clone()]);
        for key in 0..20 {
            assert_eq!(admitted_in_race(&limiter, key), 100, "{limit:?}");
        }
    }
}

#[test]
fn an_interval_admits_exactly_one() {
    let (limiter, clock) = limiter([Limit::interval(SECOND)]);
    for _ in 0..20 {
        assert_eq!(admitted_in_race(&limiter, 0), 1);
        clock.advance(SECOND);
    }
}

#[test]
fn a_limit_of_100_admits_exactly_100_at_a_window_edge() {
    for (limit, refill) in timed_kinds(100).into_iter().zip([1, 1, 2, 1, 1, 1_440]) {
        let (limiter, clock) = limiter([limit.clone()]);
        for _ in 0..20 {
            assert_eq!(admitted_in_race(&limiter, 0), 100, "{limit:?}");
            clock.advance(refill * MINUTE);
        }
    }
}

#[test]
fn a_window_that_ends_during_the_race_admits_100_on_each_side() {
    for limit in [Limit::fixed(100, DAY), Limit::daily(100)] {
        let (limiter, clock) = limiter([limit.clone()]);
        for key in 0..20 {
            clock.advance(DAY - NANOSECOND);
            drop(limiter.check_n(key, 100).unwrap());
            let admitted = race(THREADS, |thread| {
                let attempt = |&attempt: &u32| {
                    if (thread, attempt) == (0, 50) {
                        clock.advance(NANOSECOND);
                    }
                    limiter.check(key).is_ok()
                };
                (0..200).filter(attempt).count()
            });
            assert_eq!(admitted.iter().sum::<usize>(), 100, "{limit:?}");
        }
    }
}

#[test]
fn three_limits_admit_exactly_100_and_are_each_charged_100() {
    for tight in counting_kinds(100).into_iter().filter(|limit| *limit != Limit::concurrent(100)) {
        for place in 0..3 {
            let mut limits = vec![Limit::gcra(500, HOUR), Limit::sliding_log(500, HOUR)];
            limits.insert(place, tight.clone());
            let (limiter, _) = limiter(limits);
            for key in 0..5 {
                assert_eq!(admitted_in_race(&limiter, key), 100, "{tight:?}");
                let usage = limiter.usage(key);
                assert!(usage.iter().all(|status| status.used() == 100), "{usage:?}");
            }
        }
    }
}

#[test]
fn limits_on_different_subjects_are_charged_all_or_nothing() {
    let (engine, clock) = engine(policy([Limit::daily(30), Limit::daily(100).per("ip")]));
    let ip = engine.subject("ip").unwrap();
    for _ in 0..20 {
        let request = |user| -> Request<'_> { request(&engine, user).subject(ip, 0) };
        let admitted =
            race(THREADS, |user| (0..40).flat_map(|_| engine.check(request(user))).count());
        assert_eq!(admitted.iter().sum::<usize>(), 100);
        for (user, admitted) in admitted.into_iter().enumerate() {
            let usage = engine.usage_for(request(user));
            assert_eq!([usage[0].used(), usage[1].used()], [admitted as u64, 100]);
        }
        clock.advance(DAY);
    }
}

#[test]
fn a_hammered_empty_limiter_gives_its_whole_burst_after_a_refill() {
    let (limiter, clock) = limiter([Limit::gcra(10, SECOND).burst(100)]);
    for _ in 0..5 {
        assert_eq!(admitted_in_race(&limiter, 0), 100);
        race(THREADS, |_| assert!((0..2_000).all(|_| limiter.check(0).is_err())));
        clock.advance(10 * SECOND);
    }
}

#[test]
fn racing_refunds_give_back_exactly_what_was_charged() {
    for limit in counting_kinds(6) {
        let (limiter, _) = limiter([limit.clone()]);
        let (_kept, out) = (limiter.check(0).unwrap(), AtomicU64::new(1));
        race(THREADS, |_| {
            for grant in (0..1_000).flat_map(|_| limiter.check(0)) {
                assert!(out.fetch_add(1, SeqCst) < 6, "{limit:?}");
                std::thread::yield_now();
                out.fetch_sub(1, SeqCst);
                Grant::refund(grant);
            }
        });
        assert_eq!(limiter.usage(0)[0].used(), 1, "{limit:?}");
    }
}

#[test]
fn each_key_gets_its_own_budget_while_the_table_grows() {
    const KEYS: usize = 20_000;
    let (limiter, _) = limiter([Limit::daily(2)]);
    let admitted = race(4, |_| (0..KEYS).filter(|key| limiter.check(key).is_ok()).count());
    assert_eq!((admitted.iter().sum(), limiter.stats().keys()), (2 * KEYS, KEYS));
}

#[test]
fn reclaiming_beside_traffic_forgives_nobody_and_charges_no_other_key() {
    for limit in counting_kinds(2) {
        let (limiter, _) = limiter_with([limit.clone()], Options::new().max_keys(2 * THREADS));
        race(THREADS, |thread| {
            for key in (0..500).map(|round| round * THREADS + thread) {
                // Another thread can take the room that this one has just made.
                let Ok(first) = limiter.check(key) else { continue };
                let second = limiter.check(key).unwrap();
                assert_eq!(limiter.check(key).unwrap_err().limit(), Some(first.usage()[0].name()));
                second.refund();
                first.refund();
            }
        });
        assert!(limiter.stats().keys() <= 2 * THREADS && limiter.keys().count() == 0, "{limit:?}");
    }
}

#[test]
fn of_30_parallel_guesses_exactly_5_reach_the_password_check() {
    for limit in timed_kinds(5).into_iter().take(4) {
        let (limiter, _) = limiter([limit.count_failure().lockout(HOUR)]);
        (0..10).for_each(|_| limiter.check("known").unwrap().succeed());
        for key in ["known", "new"] {
            assert_eq!(
                race(30, |_| limiter.check(key).map(ratewell::Grant::fail))
                    .iter()
                    .flatten()
                    .count(),
                5
            );
            assert_eq!(limiter.peek(key).unwrap_err().retry_after(), Some(HOUR));
        }
    }
}
