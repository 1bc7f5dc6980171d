//! Assignments and listings at scale.

use crate::*;
use std::collections::BTreeMap;

#[test]
fn a_million_assignments_are_ordinary() {
    const KEYS: u32 = 1_000_000;
    let limits = [Limit::daily(0).max_for("pro", 1)];
    let (engine, clock) = engine_with(policy(limits.clone()), Options::new().max_keys(1_000));
    let [free, pro] = ["free", "pro"].map(|name| engine.plan(name).unwrap());
    (0..KEYS).for_each(|key| engine.assign(key, pro).unwrap());
    assert!(engine.stats().memory() < 100 * KEYS as usize);

    // Neither a change nor a reload copies them.
    assert_eq!(allocation_counter::measure(|| engine.assign(0, free).unwrap()).count_total, 0);
    let reload = allocation_counter::measure(|| engine.reload(policy(limits)));
    assert!(reload.bytes_total < 100_000, "{reload:?}");

    clock.advance(400 * DAY);
    for key in (0..KEYS + 5_000).step_by(997) {
        assert_eq!(engine.check(request(&engine, key)).is_ok(), (1..KEYS).contains(&key));
    }
}

#[test]
fn a_listing_has_each_key_with_usage_once_and_no_other() {
    let (limiter, clock) = limiter([Limit::fixed(9_999, MINUTE), Limit::size(9_999)]);
    assert!((0..500).all(|expired| limiter.check(expired).is_ok()));
    clock.advance(MINUTE);
    let expected: BTreeMap<_, _> = (1..=3_000).map(|cost| (format!("user-{cost}"), cost)).collect();
    assert!(expected.iter().all(|(key, &cost)| limiter.check_n(key, cost).is_ok()));

    let mut listed: Vec<_> =
        limiter.keys().map(|(key, it)| (key.to_string(), it[0].used())).collect();
    listed.sort();
    assert_eq!(listed, expected.into_iter().collect::<Vec<_>>());
    let heaviest = limiter.heaviest("fixed", 3).unwrap();
    assert!(heaviest.iter().map(|(_, status)| status.used()).eq([3_000, 2_999, 2_998]));
    assert!(limiter.heaviest("fixed", 0).unwrap().is_empty());
    assert_eq!(limiter.heaviest("fixed", usize::MAX).unwrap().len(), 3_000);
}

#[test]
fn a_listing_beside_growth_misses_no_settled_key() {
    let (limiter, _) = limiter([Limit::daily(9)]);
    assert!((0..1_000).all(|key| limiter.check_n(key, 2).is_ok()));
    race(2, |thread| match thread {
        0 => assert!((1_000..20_000).all(|key| limiter.check(key).is_ok())),
        _ => (0..5).for_each(|_| {
            assert_eq!(limiter.keys().filter(|(_, usage)| usage[0].used() == 2).count(), 1_000);
        }),
    });
}

#[test]
fn a_dashboard_sees_all_of_a_subjects_limits_on_its_plan() {
    let (engine, _) = engine(policy([
        Limit::daily(5).max_for("pro", 50),
        Limit::daily(7).per("ip").named("address"),
        Limit::stock(9).unit("seats"),
    ]));
    let [key, ip] = ["key", "ip"].map(|name| engine.subject(name).unwrap());
    let [free, pro] = ["free", "pro"].map(|name| engine.plan(name).unwrap());
    engine.assign("alice", pro).unwrap();
    engine.set_stock("stock", "alice", 4).unwrap();
    drop(engine.check(request(&engine, "alice").subject(ip, 1)).unwrap());

    let figures = |usage: ratewell::Usage| -> Vec<_> {
        usage.iter().map(|status| (status.name(), status.remaining().unwrap())).collect()
    };
    assert_eq!(figures(engine.usage(key, "alice")), [("daily", 49), ("stock", 5)]);
    assert_eq!(figures(engine.usage_on(free, key, "alice")), [("daily", 4), ("stock", 5)]);
    let addresses: Vec<_> = engine.keys(ip).map(|(_, usage)| figures(usage)).collect();
    assert_eq!(addresses, [[("address", 6)]]);
}

#[test]
fn a_paused_limit_that_is_unlimited_names_no_max() {
    let (limiter, _) = limiter([Limit::daily(Limit::UNLIMITED)]);
    limiter.pause(1, MINUTE);
    let denied = limiter.check(1).unwrap_err();
    assert_eq!((denied.retry_after(), denied.max()), (Some(MINUTE), None));
}

#[test]
fn a_new_key_is_locked_out_whichever_limit_denies_it_first() {
    let boosted = Limit::fixed(2, MINUTE).boost(SECOND, 2).lockout(HOUR);
    let (limiter, clock) = limiter([Limit::size(2), boosted]);
    clock.advance(SECOND);
    assert_eq!(limiter.check_n(1, 3).unwrap_err().limit(), Some("size"));
    assert_eq!(limiter.check(1).unwrap_err().retry_after(), Some(HOUR));
}

#[test]
fn a_million_anchors_are_ordinary() {
    const KEYS: u32 = 1_000_000;
    let limits = [Limit::monthly(1).anchor_billing()];
    let (engine, clock) = engine_with(policy(limits), Options::new().max_keys(1_000));
    let start = clock.now();
    (0..KEYS).for_each(|key| engine.set_anchor(key, start + (key + 1) * SECOND).unwrap());
    assert!(engine.stats().memory() < 100 * KEYS as usize, "{}", engine.stats().memory());
    for key in (0..KEYS).step_by(997) {
        drop(engine.check(request(&engine, key)).unwrap());
        let wait = engine.check(request(&engine, key)).unwrap_err().retry_after();
        assert_eq!(wait, Some((key + 1) * SECOND));
    }
}

#[test]
fn a_wait_after_an_upgrade_is_at_the_new_rate() {
    let limit = Limit::gcra(10, DAY).burst(5).max_for("pro", 10 * 86_400).burst_for("pro", 5);
    let (engine, clock) = engine(policy([limit]));
    let wait = || engine.check(request(&engine, 1)).err().and_then(|denied| denied.retry_after());
    assert_eq!([(); 5].map(|()| wait()), [None; 5]);
    assert!(wait().unwrap() >= 8_640 * SECOND);
    engine.assign(1, engine.plan("pro").unwrap()).unwrap();
    let upgraded = wait().unwrap();
    assert!((SECOND / 10..=SECOND / 10 + SECOND / 100_000).contains(&upgraded), "{upgraded:?}");
    clock.advance(upgraded - NANOSECOND);
    assert_eq!(wait(), Some(NANOSECOND));
    clock.advance(NANOSECOND);
    assert_eq!(wait(), None);
}
