//! Known keys allocate nothing, and new keys nothing within the capacity.

use crate::*;
use ratewell::policy::Route;
use ratewell::{Denied, Grant, KeyBuf, Request};
use std::net::Ipv6Addr;

fn allocations(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).count_total
}

/// The first rounds store the keys, and let a log find the size of its ring.
fn allocations_once_grown(round: impl Fn()) -> u64 {
    (0..5).for_each(|_| round());
    allocations(|| (0..20).for_each(|_| round()))
}

fn keys() -> [KeyBuf; 5] {
    let long = "long".repeat(100);
    [
        KeyBuf::new(7),
        KeyBuf::new("alice"),
        KeyBuf::new(&long),
        KeyBuf::new(Ipv6Addr::LOCALHOST),
        KeyBuf::new(()),
    ]
}

/// Each kind alone, then the eight that a grant has room for in place, then the most in a
/// bucket. Every list admits at most 4 at once.
fn lists() -> Vec<Vec<Limit>> {
    let mut lists: Vec<_> = counting_kinds(4).into_iter().map(|limit| vec![limit]).collect();
    lists.push(vec![Limit::interval(MINUTE), Limit::size(4)]);
    lists.push(vec![Limit::daily(1).shadow(), Limit::daily(4).per("global")]);
    lists.push(counting_kinds(4));
    lists.push(timed_kinds(4).into_iter().cycle().take(64).collect());
    lists
}

/// Ends grants in every way, fills the limits and is denied. It leaves nothing charged but for
/// one settlement.
fn exercise<'a>(
    check: impl Fn(u64) -> Result<Grant<'a>, Denied>,
    peek: impl Fn() -> Result<(), Denied>,
    settle: impl Fn(Grant<'a>, u64) -> Result<(), ratewell::Error>,
) {
    peek().unwrap();
    check(2).unwrap().refund();
    check(2).unwrap().into_owned().refund();
    settle(check(2).unwrap(), 0).unwrap();
    let held = [(); 4].map(|()| check(1).ok());
    assert!(held[0].is_some());
    assert_eq!(check(1).map(drop), Err(peek().unwrap_err()));
    check(u64::MAX).unwrap_err();
    let mut held = held.into_iter().flatten();
    settle(held.next().unwrap(), 2).unwrap();
    held.next().into_iter().for_each(Grant::fail);
    held.for_each(Grant::refund);
}

#[test]
fn the_counter_sees_a_new_key() {
    let (limiter, _) = limiter([Limit::daily(1)]);
    assert!(allocations(|| drop(limiter.check(1))) > 0);
}

#[test]
fn a_limiter_allocates_nothing_for_a_known_key() {
    for options in
        [Options::new(), Options::new().statistics(true).secret_keys().alerts([50], |_| {})]
    {
        for limits in lists() {
            let (limiter, clock) = limiter_with(limits.clone(), options.clone());
            for key in &keys() {
                let round = || {
                    exercise(
                        |cost| limiter.check_n(key, cost),
                        || limiter.peek(key),
                        Grant::settle,
                    );
                    limiter.check_batch([(key, 1); 70], |_, answer| drop(answer));
                    if limits.contains(&Limit::stock(4)) {
                        limiter.release("stock", key, 9).unwrap();
                    }
                    clock.advance(DAY);
                };
                assert_eq!(allocations_once_grown(round), 0, "{key} {limits:?}");
            }
        }
    }
}

#[test]
fn an_engine_allocates_nothing_for_known_keys_with_routes_overrides_and_assignments() {
    for mut limits in lists() {
        // Two of a bucket's places go to the limits added below.
        limits.truncate(62);
        let mut policy = Policy::builder().plans(["free", "pro"]).plans_by("user");
        let names: Vec<String> = (0..limits.len()).map(|place| format!("limit-{place}")).collect();
        for (limit, name) in limits.iter().zip(&names) {
            policy = policy.limit(limit.clone().named(name));
        }
        let policy = policy
            .limit(Limit::daily(0).max_for("pro", 999).per("user").unit("tokens").named("tokens"))
            .limit(Limit::gcra(0, MINUTE).per("ip").named("address"))
            .exempt("default")
            .bucket("write", names.iter().map(String::as_str).chain(["tokens", "address"]))
            .route(
                Route::new(["GET /v1/**/x", "POST /v1/{id}/**/memo"], "write").cost("tokens", 3),
            );
        let (engine, clock) = engine(policy.build().unwrap());
        let [user, ip] = ["user", "ip"].map(|name| engine.subject(name).unwrap());
        let (per_key, requests) = (engine.subject("key").ok(), engine.unit("requests").unwrap());
        for key in &keys() {
            engine.assign(key, engine.plan("pro").unwrap()).unwrap();
            engine.set_override("address", key, 1_000, None).unwrap();
            let request = |cost| {
                let route = Request::route("POST", "/v1/%61//b/../c/memo?x=1");
                let request = per_key.into_iter().fold(route, |it, per| it.subject(per, key));
                request.subject(user, key).subject(ip, key).cost(requests, cost)
            };
            let round = || {
                let settle = |grant: Grant<'_>, cost| grant.settle_units([(requests, cost)]);
                exercise(|cost| engine.check(request(cost)), || engine.peek(request(1)), settle);
                engine.check(Request::route("GET", "/v1/x")).unwrap_err();
                if let Some(place) = limits.iter().position(|limit| *limit == Limit::stock(4)) {
                    engine.release(&names[place], key, 9).unwrap();
                }
                clock.advance(DAY);
            };
            assert_eq!(allocations_once_grown(round), 0, "{key} {limits:?}");
        }
    }
}

#[test]
fn a_log_that_has_been_full_never_allocates_again() {
    let (limiter, clock) = limiter([Limit::sliding_log(100, 100 * SECOND)]);
    let run = |seconds| {
        for _ in 0..seconds {
            drop(limiter.check(1).unwrap());
            clock.advance(SECOND);
        }
    };
    run(100);
    assert_eq!(allocations(|| run(2_000)), 0);
}

#[test]
fn new_keys_allocate_nothing_within_the_capacity() {
    const KEYS: u32 = 5_000;
    let options = Options::new().capacity(KEYS as usize);
    let (limiter, _) = limiter_with(counting_kinds(4), options.clone());
    let (engine, _) = engine_with(policy(counting_kinds(4)), options);
    // A thread's first use of an engine may allocate.
    engine.peek(request(&engine, 0)).unwrap();
    let store_keys = || {
        for key in 0..KEYS {
            drop(limiter.check(key).unwrap());
            drop(engine.check(request(&engine, &key.to_le_bytes())).unwrap());
        }
    };
    assert_eq!(allocations(store_keys), 0);
    assert_eq!([limiter.stats().keys(), engine.stats().keys()], [KEYS as usize; 2]);
}

#[test]
fn churning_keys_at_a_reserved_cap_allocates_nothing() {
    let options = Options::new().capacity(500).max_keys(500);
    let (limiter, clock) = limiter_with(timed_kinds(4), options);
    let churn = || {
        for key in 0..10_000 {
            drop(limiter.check(key).unwrap());
            clock.advance(if key % 500 == 499 { DAY } else { NANOSECOND });
        }
    };
    assert_eq!(allocations(churn), 0);
}

#[test]
fn anchors_pairs_and_counted_failures_allocate_nothing() {
    let limits = [
        Limit::monthly(999).anchor_billing(),
        Limit::fixed(4, MINUTE).anchor_first_request(),
        Limit::daily(4).per_each(["key", "ip"]).count_failure(),
    ];
    let (engine, clock) = engine(policy(limits));
    let ip = engine.subject("ip").unwrap();
    for key in &keys() {
        engine.set_anchor(key, clock.now() + HOUR).unwrap();
        let request = request(&engine, key).subject(ip, key);
        let round = || {
            engine.check(&request).unwrap().succeed();
            engine.check(request.clone().anchor(clock.now())).unwrap().fail();
            assert_eq!((0..9).flat_map(|_| engine.check(&request)).count(), 2);
            clock.advance(DAY);
        };
        assert_eq!(allocations_once_grown(round), 0, "{key}");
    }
}

#[test]
fn a_keys_first_lockout_allocates_nothing() {
    let long = "long".repeat(100);
    for limit in timed_kinds(4) {
        let (limiter, clock) = limiter([limit.lockout(2 * DAY)]);
        let key = (&*long, Ipv6Addr::LOCALHOST);
        drop(limiter.check_n(key, 4).unwrap());
        let lock_out = || {
            for days_left in [2, 1] {
                assert_eq!(limiter.check(key).unwrap_err().retry_after(), Some(days_left * DAY));
                clock.advance(DAY);
            }
            drop(limiter.check(key).unwrap());
        };
        assert_eq!(allocations(lock_out), 0, "{limiter:?}");
    }
}

#[test]
fn a_key_with_a_pause_and_an_override_allocates_nothing_while_they_last_and_end() {
    for limit in counting_kinds(2) {
        let (limiter, clock) = limiter([limit.named("limit")]);
        limiter.check(1).unwrap().refund();
        limiter.set_override("limit", 1, 4, Some(clock.now() + 2 * DAY)).unwrap();
        limiter.pause(1, DAY);
        let admitted = || {
            let grants = [(); 3].map(|()| limiter.check(1).ok());
            let admitted = grants.into_iter().flatten().map(Grant::refund).count();
            clock.advance(DAY);
            admitted
        };
        // A log that outgrows its ring takes another from the same chunk.
        let three_days = || assert_eq!([(); 3].map(|()| admitted()), [0, 3, 2]);
        assert_eq!(allocations(three_days), 0, "{limiter:?}");
    }
}
