use crate::{
    EVERY_KIND, LONG_KEY, SECOND, VERSION_1, clock_at, policy, request, saved, used_engine,
};
use ratewell::{Engine, Limit, Limiter, ManualClock, Options, Policy, Status};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

fn restored(policy: Policy, clock: &ManualClock, bytes: &[u8]) -> Engine {
    Engine::restore(policy, Options::new().clock(clock), bytes).unwrap().0
}

/// Everything that can be seen of an engine, but its permits.
fn picture(engine: &Engine) -> Vec<(String, &'static str, Vec<Status>)> {
    let key = engine.subject("key").unwrap();
    let mut keys: Vec<_> =
        engine.keys(key).map(|(key, _)| key).chain(["a", "c"].map(ratewell::KeyBuf::new)).collect();
    keys.sort_by_key(ToString::to_string);
    keys.dedup();
    let seen = keys.iter().map(|key| {
        let usage = engine.usage_for(request(engine, key, 1));
        (
            key.to_string(),
            usage.plan(),
            usage.iter().copied().filter(|status| status.name() != "permits").collect(),
        )
    });
    seen.collect()
}

#[test]
fn a_restored_engine_is_the_one_that_never_stopped() {
    for down in [0, 1, 3, 19, 48, 60, 100, 200, 90_000, 3_000_000] {
        let (engine, clock) = used_engine();
        let bytes = saved(&engine);
        clock.advance(down * SECOND);
        for bytes in [&bytes, VERSION_1] {
            let again = restored(policy(), &clock_at(72 + down), bytes);
            assert_eq!(picture(&again), picture(&engine), "after {down} s");
        }
    }
}

#[test]
fn version_1_holds_these_figures() {
    let clock = clock_at(72);
    let (engine, report) =
        Engine::restore(policy(), Options::new().clock(&clock), VERSION_1).unwrap();
    assert_eq!(
        (report.saved_at(), report.keys(), report.dropped()),
        (Some(clock.now()), 10, &[][..])
    );
    let usage = engine.usage_for(request(&engine, "a", 1));
    assert_eq!(
        usage.iter().map(Status::used).collect::<Vec<_>>(),
        [6, 8, 7, 5, 8, 1, 0, 8, 16, 16]
    );
    assert_eq!(usage.limit("tokens").unwrap().max(), Some(50));
    let key = engine.subject("key").unwrap();
    assert_eq!((engine.usage(key, "b").plan(), engine.usage(key, LONG_KEY)[0].used()), ("pro", 1));
}

#[test]
fn a_changed_policy_keeps_what_fits_and_reports_the_rest() {
    let changed = EVERY_KIND
        .replace(
            r#"rate = { kind = "gcra", window = "1m""#,
            r#"rate = { kind = "gcra", window = "2m""#,
        )
        .replace("month = {", "MONTH = {")
        .replace("free = 100,", "free = 5,")
        .replace("pro", "team")
        .replace("tokens = { kind = \"calendar\", period = \"day\"", "tokens = { kind = \"stock\"");
    let (engine, report) =
        Engine::restore(changed.parse().unwrap(), Options::new().clock(clock_at(72)), VERSION_1)
            .unwrap();
    let dropped: Vec<_> =
        report.dropped().iter().map(|dropped| (dropped.name(), dropped.keys())).collect();
    assert_eq!(dropped, [("rate", 9), ("tokens", 1), ("tokens", 1), ("pro", 1)]);
    assert_eq!(
        report.dropped()[3].to_string(),
        "the assignments of 1 keys to `pro`: the plan is gone"
    );
    let usage = engine.usage_for(request(&engine, "a", 1));
    let month = usage.limit("month").unwrap();
    assert_eq!((usage[0].used(), month.used(), month.max()), (0, 8, Some(5)));
}

#[test]
fn secrets_are_not_in_the_file_and_carry_over_when_the_mark_changes() {
    let has_secret = |bytes: &[u8]| bytes.windows(6).any(|window| window == b"secret");
    let open: Policy = EVERY_KIND.replace("secret = [\"token\"]", "").parse().unwrap();
    let clock = clock_at(72);
    let tokens = |engine: &Engine| {
        engine.usage(engine.subject("token").unwrap(), "sk-secret-token")[0].remaining()
    };
    assert!(!has_secret(VERSION_1));
    assert_eq!(tokens(&restored(open.clone(), &clock, VERSION_1)), Some(34));

    let engine = Engine::with_options(open, Options::new().clock(&clock)).unwrap();
    drop(engine.check(request(&engine, "a", 2)));
    engine.set_override("tokens", "sk-secret-token", 9, None).unwrap();
    let clear = saved(&engine);
    engine.reload(policy());
    let concealed = saved(&engine);
    assert!(has_secret(&clear) && !has_secret(&concealed));
    for bytes in [clear, concealed] {
        let again = restored(policy(), &clock, &bytes);
        assert_eq!((tokens(&again), has_secret(&saved(&again))), (Some(7), false));
    }
}

#[test]
fn a_clock_that_is_far_behind_forgives_nothing_and_locks_nobody_out() {
    let limits = [
        Limit::gcra(1, SECOND),
        Limit::sliding_log(1, SECOND),
        Limit::sliding_counter(1, SECOND),
        Limit::fixed(1, SECOND),
        Limit::interval(SECOND),
    ];
    for limit in limits {
        let limiter =
            Limiter::with_options([limit.clone()], Options::new().clock(clock_at(1_000_000)))
                .unwrap();
        drop(limiter.check("a"));
        let (mut bytes, clock) = (Vec::new(), clock_at(0));
        limiter.save(&mut bytes).unwrap();
        let (limiter, _) =
            Limiter::restore([limit], Options::new().clock(&clock), &bytes[..]).unwrap();
        assert!(limiter.check("a").is_err(), "{limiter:?}");
        clock.advance(3 * SECOND);
        assert!(limiter.check("a").is_ok(), "{limiter:?}");
    }
}

#[test]
fn an_alert_is_not_sent_again_after_a_restart() {
    for limit in [
        Limit::daily(10),
        Limit::sliding_log(10, 9 * SECOND),
        Limit::sliding_counter(10, 9 * SECOND),
        Limit::stock(10),
    ] {
        let sent = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&sent);
        let options = Options::new()
            .clock(clock_at(0))
            .alerts([80, 100], move |alert| log.lock().unwrap().push(alert.percent()));
        let (limiter, mut bytes) =
            (Limiter::with_options([limit.clone()], options.clone()).unwrap(), Vec::new());
        drop(limiter.check_n("a", 8));
        limiter.save(&mut bytes).unwrap();
        let (limiter, _) = Limiter::restore([limit], options, &bytes[..]).unwrap();
        (0..2).for_each(|_| drop(limiter.check("a")));
        assert_eq!(*sent.lock().unwrap(), [80, 100]);
    }
}

#[test]
fn a_save_under_traffic_has_everything_charged_before_it() {
    let (limits, options) = ([Limit::monthly(Limit::UNLIMITED)], Options::new().clock(clock_at(0)));
    let limiter = Limiter::with_options(limits.clone(), options.clone()).unwrap();
    let (charged, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for key in (0..20_000).cycle().take_while(|_| !stop.load(SeqCst)) {
                drop(limiter.check(key));
                charged.fetch_add(1, SeqCst);
            }
        });
        let totals = (0..12).map(|_| {
            let (before, mut bytes) = (charged.load(SeqCst), Vec::new());
            limiter.save(&mut bytes).unwrap();
            let after = charged.load(SeqCst) + 1;
            let (again, _) =
                Limiter::restore(limits.clone(), options.clone().max_keys(10), &bytes[..]).unwrap();
            (before..=after, again.keys().map(|(_, usage)| usage[0].used()).sum::<u64>())
        });
        let totals: Vec<_> = totals.collect();
        stop.store(true, SeqCst);
        assert!(totals.iter().all(|(bounds, total)| bounds.contains(total)), "{totals:?}");
    });
}

#[test]
fn an_assignment_outlives_a_restore_without_its_plan() {
    let with_plans =
        |plans: [&str; 2]| Policy::builder().plans(plans).limit(Limit::daily(1)).build().unwrap();
    let plan = |engine: &Engine| engine.usage(engine.subject("key").unwrap(), "a").plan();
    let clock = clock_at(0);
    let engine =
        Engine::with_options(with_plans(["free", "pro"]), Options::new().clock(&clock)).unwrap();
    engine.assign("a", engine.plan("pro").unwrap()).unwrap();
    let engine = restored(with_plans(["free", "team"]), &clock, &saved(&engine));
    assert_eq!(plan(&engine), "free");
    engine.reload(with_plans(["team", "free"]));
    assert_eq!(plan(&engine), "team");
    assert_eq!(plan(&restored(with_plans(["free", "pro"]), &clock, &saved(&engine))), "pro");
}

#[test]
fn windows_from_the_first_request_and_aligned_ones_do_not_share_usage() {
    let aligned = Limit::fixed(1, 10 * SECOND);
    let anchored = aligned.clone().anchor_first_request();
    for (before, after) in [(aligned.clone(), anchored.clone()), (anchored, aligned)] {
        let options = || Options::new().clock(clock_at(3));
        let (limiter, mut file) = (Limiter::with_options([before], options()).unwrap(), Vec::new());
        drop(limiter.check("a"));
        limiter.save(&mut file).unwrap();
        let (limiter, report) = Limiter::restore([after], options(), &file[..]).unwrap();
        assert_eq!((limiter.usage("a")[0].used(), report.dropped().len()), (0, 1));
    }
}

#[test]
fn a_restore_while_the_clock_says_1970_keeps_the_months_usage() {
    let (limits, right) = ([Limit::monthly(100)], clock_at(1_000));
    let limiter = Limiter::with_options(limits.clone(), Options::new().clock(&right)).unwrap();
    drop(limiter.check_n("a", 100).unwrap());
    let (mut bytes, clock) = (Vec::new(), ManualClock::new(std::time::UNIX_EPOCH));
    limiter.save(&mut bytes).unwrap();
    let (limiter, _) = Limiter::restore(limits, Options::new().clock(&clock), &bytes[..]).unwrap();
    assert!(limiter.check("a").is_err());
    clock.advance(30 * SECOND);
    clock.set_wall(right.now());
    assert_eq!(limiter.usage("a")[0].used(), 100);
    clock.advance(20 * 86_400 * SECOND);
    assert!(limiter.check("a").is_err());
    clock.advance(12 * 86_400 * SECOND);
    assert!(limiter.check_n("a", 100).is_ok());
}

#[test]
fn an_assignment_outlives_a_reload_without_its_plan_and_a_restart() {
    let with_plans = |plans: &[&'static str]| {
        Policy::builder().plans(plans.iter().copied()).limit(Limit::daily(1)).build().unwrap()
    };
    let (clock, both) = (clock_at(0), with_plans(&["free", "pro"]));
    let engine = Engine::with_options(both.clone(), Options::new().clock(&clock)).unwrap();
    engine.assign("a", engine.plan("pro").unwrap()).unwrap();
    engine.reload(with_plans(&["free"]));
    let engine = restored(both, &clock, &saved(&engine));
    assert_eq!(engine.usage(engine.subject("key").unwrap(), "a").plan(), "pro");
}
