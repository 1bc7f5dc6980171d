//! The rows on other loads than those with a target against governor, and on `Engine`.

use crate::support::load::{Contestant, Load, admits, number, texts};
use crate::support::rows::{Rate, Row, keyless, limits, on_numbers};
use governor::{Quota, RateLimiter};
use ratewell::policy::Route;
use ratewell::{Engine, Limit, Limiter, Options, Policy, Request};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

fn denied(keys: usize, threads: usize) -> Load {
    Load { admits: false, ..Load::of(keys, threads) }
}

/// The key of rank k is drawn in proportion to 1/k.
fn zipf(keys: usize, threads: usize) -> Load {
    const DRAWS: u32 = 1 << 20;
    let draws =
        (0..DRAWS).map(|draw| (keys as f64).powf(f64::from(draw) / f64::from(DRAWS)) as u32 - 1);
    Load { skew: Some(draws.collect()), ..Load::of(keys, threads) }
}

/// Every key is new and idle a millisecond later, and at most 100,000 are kept. governor needs to
/// be told when to drop them.
fn churn() -> Vec<Contestant> {
    const KEPT: usize = 100_000;
    let (load, interval) = (Load::of(1, 1), Duration::from_millis(1));
    let limiter =
        Limiter::with_options([Limit::gcra(1, interval)], Options::new().max_keys(KEPT)).unwrap();
    let quota = Quota::with_period(interval).unwrap();
    let (default, tuned) = (
        RateLimiter::keyed(quota),
        RateLimiter::dashmap_with_hasher(quota, ahash::RandomState::new()),
    );
    let fresh = |name, decide: Box<dyn Fn(u64, bool) -> bool + Sync>| {
        let next = AtomicUsize::new(0);
        load.looping(name, move |_, count| {
            let first = next.fetch_add(count as usize, Ordering::Relaxed);
            (first..first + count as usize)
                .map(|key| u64::from(decide(number(key), key % KEPT == 0)))
                .sum()
        })
    };
    macro_rules! tidied {
        ($governor:ident) => {
            Box::new(move |key, tidy| {
                if tidy {
                    $governor.retain_recent();
                }
                admits($governor.check_key(&key))
            })
        };
    }
    vec![
        fresh("ratewell", Box::new(move |key, _| admits(limiter.check(key)))),
        fresh("governor", tidied!(default)),
        fresh("governor, ahash", tidied!(tuned)),
    ]
}

pub(crate) fn other_loads() -> Vec<Row> {
    let row = |name, load: fn() -> Load| Row::new(name, None, move || on_numbers::<1>(&load()));
    vec![
        row("10k u64 keys, 2 threads", || Load::of(10_000, 2)),
        row("10k u64 keys, 16 threads", || Load::of(10_000, 16)),
        row("one hot key, 1 thread", || Load::of(1, 1)),
        row("one hot key, 16 threads", || Load::of(1, 16)),
        row("1M u64 keys, 1 thread", || Load::of(1_000_000, 1)),
        row("10M u64 keys, 1 thread", || Load::of(10_000_000, 1)),
        row("1M u64 keys, Zipf, 1 thread", || zipf(1_000_000, 1)),
        row("1M u64 keys, Zipf, 2 threads", || zipf(1_000_000, 2)),
        Row::new("denied, no key", None, || keyless(&denied(1, 1))),
        row("denied, one hot key, 1 thread", || denied(1, 1)),
        row("denied, one hot key, 2 threads", || denied(1, 2)),
        Row::new("churn: every key new", None, churn),
    ]
}

fn engine(load: &Load, name: &'static str, options: Options, routed: bool) -> Contestant {
    let routes = [
        Route::new(["/health", "GET /v1/users/{id}"], "default"),
        Route::new(["POST /v1/memos/**"], "default"),
    ];
    let policy = routes.into_iter().fold(Policy::builder(), |policy, route| policy.route(route));
    let engine = Engine::with_options(
        limits(load, 3).fold(policy, |policy, limit| policy.limit(limit)).build().unwrap(),
        options,
    )
    .unwrap();
    let (bucket, subject, keys) =
        (engine.bucket("default").unwrap(), engine.subject("key").unwrap(), texts(load.keys));
    match routed {
        true => load.on(name, move |key| {
            admits(engine.check(Request::route("POST", "/v1/memos/7").subject(subject, &keys[key])))
        }),
        false => load.on(name, move |key| {
            admits(engine.check(Request::new(bucket).subject(subject, &keys[key])))
        }),
    }
}

/// The same limits, with the rate by address and the month in tokens.
fn layered_engine(load: &Load) -> Contestant {
    let [rate, day, month] = limits(load, 3).collect::<Vec<_>>().try_into().unwrap();
    let policy = Policy::builder().limit(rate.per("ip")).limit(day).limit(month.unit("tokens"));
    let (engine, keys) = (Engine::new(policy.build().unwrap()), texts(load.keys));
    let [subject, ip] = ["key", "ip"].map(|name| engine.subject(name).unwrap());
    let (bucket, tokens) = (engine.bucket("default").unwrap(), engine.unit("tokens").unwrap());
    load.on("Engine, two subjects and two units", move |key| {
        let request = Request::new(bucket).subject(subject, &keys[key]).subject(ip, number(key));
        admits(engine.check(request.cost(tokens, 100)))
    })
}

/// A request for the last of so many routes.
fn among(name: &'static str, routes: usize) -> Contestant {
    let load = Load::of(1, 1);
    let policy = Policy::builder().limit(Rate::of(&load).limit().named("rate"));
    let policy = (0..routes).fold(policy.exempt("default").bucket("api", ["rate"]), |policy, n| {
        policy.route(Route::new([format!("GET /v1/resource{n:05}/{{id}}")], "api"))
    });
    let engine = Engine::new(policy.build().unwrap());
    let (key, path) = (engine.subject("key").unwrap(), format!("/v1/resource{:05}/42", routes - 1));
    assert_eq!(engine.usage_for(Request::route("GET", &path)).bucket(), Some("api"));
    load.on(name, move |_| admits(engine.check(Request::route("GET", &path).subject(key, 7))))
}

pub(crate) fn routes() -> Vec<Row> {
    vec![Row::new("routes", Some(3.0), || vec![among("10,000", 10_000), among("10", 10)])]
}

pub(crate) fn engines() -> Vec<Row> {
    let many = || Load::of(10_000, 1);
    vec![Row::new("Engine: rate, day and month, 10k text keys", None, move || {
        let (limiter, keys) = (Limiter::new(limits(&many(), 3)).unwrap(), texts(many().keys));
        vec![
            many().on("Limiter", move |key| admits(limiter.check(&keys[key]))),
            engine(&many(), "Engine", Options::new(), false),
            engine(&many(), "Engine, not counting", Options::new().statistics(false), false),
            engine(&many(), "Engine, by route", Options::new(), true),
            layered_engine(&many()),
            engine(&many(), "Engine, secret keys", Options::new().secret_keys(), false),
        ]
    })]
}
