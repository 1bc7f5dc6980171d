//! Reloading while serving.

use crate::*;
use ratewell::{Reason, Request};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Runs `work` on four threads, while a fifth reloads `policies` in turn. Each call of `work` waits
/// for some reloads to pass, so that they overlap on any machine.
fn beside_reloads(engine: &Engine, policies: &[Policy], work: impl Fn() -> u64 + Sync) -> u64 {
    let (reloads, working) = (AtomicUsize::new(0), AtomicUsize::new(4));
    let totals = race(5, |thread| {
        if thread == 0 {
            while working.load(SeqCst) > 0 {
                engine.reload(policies[reloads.fetch_add(1, SeqCst) % policies.len()].clone());
            }
            return 0;
        }
        let rounds = catch(|| {
            let round = |round| {
                while reloads.load(SeqCst) < round {
                    std::thread::yield_now();
                }
                work()
            };
            (0..50).map(round).sum()
        });
        working.fetch_sub(1, SeqCst);
        rounds.unwrap()
    });
    totals.into_iter().sum()
}

/// So that a failure does not leave the reloading thread running.
fn catch<T>(work: impl FnOnce() -> T) -> std::thread::Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work))
}

/// Three policies with `kept` among limits that come, go and change places.
fn policies_around(kept: &Limit) -> [Policy; 3] {
    let (kept, roomy) = (kept.clone().named("kept"), 1_000_000);
    [
        policy([kept.clone()]),
        policy([Limit::weekly(roomy), kept.clone(), Limit::sliding_log(roomy, HOUR)]),
        policy([Limit::stock(roomy), Limit::weekly(roomy), kept]),
    ]
}

#[test]
fn no_request_is_lost_or_let_through_free() {
    // 2,000 requests: under one max and over the other.
    for max in [2_000, 1_000] {
        for limit in counting_kinds(max) {
            let policies = policies_around(&limit);
            let (engine, _) = engine(policies[0].clone());
            let held = std::sync::Mutex::new(Vec::new());
            let admitted = beside_reloads(&engine, &policies, || {
                let grants: Vec<_> =
                    (0..10).flat_map(|_| engine.check(request(&engine, 1))).collect();
                let admitted = grants.len() as u64;
                held.lock().unwrap().extend(grants);
                admitted
            });
            let used = engine.usage_for(request(&engine, 1)).limit("kept").unwrap().used();
            assert_eq!((admitted, used), (max, max), "{limit:?}");
        }
    }
}

#[test]
fn no_permit_leaks_and_no_assignment_or_override_is_missed() {
    let policies = policies_around(&Limit::concurrent(0).max_for("pro", 4));
    let (engine, _) = engine(policies[0].clone());
    engine.assign("assigned", engine.plan("pro").unwrap()).unwrap();
    engine.set_override("kept", "overridden", 4, None).unwrap();
    let requests = ["assigned", "overridden"].map(|key| request(&engine, key));
    let admitted = beside_reloads(&engine, &policies, || {
        (0..20).flat_map(|turn| engine.check(&requests[turn % 2])).count() as u64
    });
    assert_eq!(admitted, 4_000);
    for request in &requests {
        assert_eq!(engine.usage_for(request).limit("kept").unwrap().used(), 0);
    }
}

#[test]
fn handles_and_grants_from_before_stay_valid() {
    let before = Policy::builder()
        .plans(["free", "gone", "pro"])
        .limit(Limit::concurrent(1).named("gone").per("ip"))
        .limit(Limit::daily(10).unit("tokens"))
        .exempt("default")
        .bucket("gone", ["gone"])
        .bucket("chat", ["gone", "daily"]);
    let after = Policy::builder()
        .plans(["pro", "free"])
        .limit(Limit::daily(20).max_for("free", 15).unit("TOKENS").named("Daily"))
        .limit(Limit::size(0))
        .bucket("chat", ["daily"])
        .bucket("default", ["size"]);
    let (engine, _) = engine(before.build().unwrap());
    let [key, ip] = ["key", "ip"].map(|name| engine.subject(name).unwrap());
    let [chat, gone] = ["chat", "gone"].map(|name| engine.bucket(name).unwrap());
    let [free, gone_plan] = ["free", "gone"].map(|name| engine.plan(name).unwrap());
    let tokens = engine.unit("tokens").unwrap();
    let request = Request::new(chat).subject(key, 1).subject(ip, 1).cost(tokens, 8);
    let grant = engine.check(&request).unwrap();

    for _ in 0..3 {
        engine.reload(after.clone().build().unwrap());
    }
    assert_eq!(engine.usage_for(request.clone().plan(free))[0].remaining(), Some(7));
    assert_eq!(engine.usage_for(request.clone().plan(gone_plan)).plan(), "pro");
    assert_eq!(engine.check(Request::new(gone)).unwrap_err().reason(), Reason::Never);
    grant.settle_units([(tokens, 3)]).unwrap();
    assert_eq!(engine.usage_for(&request)[0].remaining(), Some(17));
}

#[test]
fn usage_is_kept_when_a_boost_or_a_zone_is_added() {
    for (before, after, remaining) in [
        (Limit::fixed(5, MINUTE), Limit::fixed(5, MINUTE).boost(SECOND, 2), 9),
        (Limit::daily(5), Limit::daily(5).zone("Asia/Tokyo"), 4),
    ] {
        let (engine, _) = engine(policy([before]));
        drop(engine.check(request(&engine, 1)).unwrap());
        engine.reload(policy([after]));
        assert_eq!(engine.usage_for(request(&engine, 1))[0].remaining(), Some(remaining));
    }
}

#[test]
fn limits_that_come_and_go_leave_no_memory_behind() {
    let policies = policies_around(&Limit::daily(1_000_000));
    let (engine, _) = engine(policies[0].clone());
    let reload = |times: usize| {
        for policy in policies.iter().cycle().take(3 * times) {
            engine.reload(policy.clone());
            assert!((0..20).all(|key| engine.check(request(&engine, key)).is_ok()));
        }
    };
    reload(2);
    let grown = allocation_counter::measure(|| reload(100)).bytes_current;
    assert!(grown < 20_000, "{grown}");
}

#[test]
fn an_assignment_to_the_only_plan_holds_when_another_comes_first() {
    let with_plans = |plans: &[&'static str]| {
        Policy::builder().plans(plans.iter().copied()).limit(Limit::daily(1)).build().unwrap()
    };
    let (engine, _) = engine(with_plans(&["pro"]));
    engine.assign("alice", engine.plan("pro").unwrap()).unwrap();
    engine.reload(with_plans(&["free", "pro"]));
    let plan_of = |key| engine.check(request(&engine, key)).unwrap().usage().plan();
    assert_eq!([plan_of("alice"), plan_of("bob")], ["pro", "free"]);
}

#[test]
fn a_removed_limit_is_counted_while_a_grant_holds_it_and_then_freed() {
    let kept = Limit::daily(9).per("global").max_for("pro", 99);
    let (engine, _) = engine(policy([Limit::weekly(9).per("ip")]));
    let (bucket, ip) = (engine.bucket("default").unwrap(), engine.subject("ip").unwrap());
    let check = |key: u32| engine.check(Request::new(bucket).subject(ip, key)).unwrap();
    (0..20_000).for_each(|key| drop(check(key)));
    let (grant, large) = (check(0).into_owned(), engine.stats().memory());
    engine.reload(policy([kept]));
    assert!(engine.stats().memory() >= large);
    let freed = allocation_counter::measure(|| {
        drop(grant);
        assert!(engine.stats().memory() < large / 10);
    });
    assert!(-freed.bytes_current > large as i64 * 9 / 10, "{freed:?} of {large}");
}

#[test]
fn stats_after_many_reloads_have_each_limit_once() {
    const RELOADS: usize = 20_000;
    let named = |number: usize| policy([Limit::daily(1).named(&format!("limit-{number}"))]);
    let (engine, _) = engine(named(0));
    for number in 1..=RELOADS {
        assert!(engine.check(request(&engine, 1)).is_ok());
        engine.reload(named(number));
    }
    let stats = engine.stats();
    let admitted: Vec<u64> = stats.counts().iter().map(|count| count.admitted()).collect();
    assert_eq!(admitted, [vec![RELOADS as u64], vec![1; RELOADS], vec![0]].concat());
    assert!(stats.memory() < 50_000, "{}", stats.memory());
}

#[test]
fn a_listed_digest_resets_a_key_that_a_reload_made_secret() {
    let builder = Policy::builder().limit(Limit::daily(1));
    let (engine, _) = engine(builder.clone().build().unwrap());
    drop(engine.check(request(&engine, "sk-1")).unwrap());
    engine.reload(builder.secret("key").build().unwrap());
    let subject = engine.subject("key").unwrap();
    let (listed, _) = engine.keys(subject).next().unwrap();
    assert!(!listed.to_string().contains("sk-1") && engine.peek(request(&engine, "sk-1")).is_err());
    engine.reset_key(subject, &listed);
    assert!(engine.check(request(&engine, "sk-1")).is_ok());
}
