//! The rows beyond those with a target against governor.

use crate::peers;
use crate::support::load::{Contestant, Load, admits, number, texts};
use crate::support::rows::{Row, keyless, limits, on_numbers, on_texts};
use governor::{Quota, RateLimiter};
use ratewell::policy::Route;
use ratewell::{Engine, Limit, Limiter, Options, Policy, Request};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3_600);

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
        row("denied, 10k u64 keys", || denied(10_000, 1)),
        row("denied, one hot key, 1 thread", || denied(1, 1)),
        row("denied, one hot key, 2 threads", || denied(1, 2)),
        Row::new("churn: every key new", None, churn),
    ]
}

/// Each kind on 10k integer keys, with a max that gives the load its answer.
fn each_kind(load: &Load) -> Vec<Contestant> {
    let max = if load.admits { 1 << 40 } else { 1 };
    let year = 366 * 24 * HOUR;
    // An admitting log keeps each request for its window, and an interval must pass between two.
    let short = if load.admits { Duration::from_millis(50) } else { HOUR };
    let kinds = [
        ("gcra", limits(load, 1).next().unwrap()),
        ("fixed", Limit::fixed(max, year)),
        ("fixed with a boost", Limit::fixed(max, year).boost(Duration::from_millis(1), 2)),
        ("calendar", Limit::monthly(max)),
        ("sliding-counter", Limit::sliding_counter(max, year)),
        ("sliding-log", Limit::sliding_log(max.min(1_000_000), short)),
        ("stock", Limit::stock(max)),
    ];
    let mut contestants: Vec<Contestant> = (kinds.into_iter())
        .map(|(name, limit)| {
            let limiter = Limiter::new([limit]).unwrap();
            load.on(name, move |key| admits(limiter.check(number(key))))
        })
        .collect();

    let permits = Limiter::new([Limit::concurrent(1)]).unwrap();
    if !load.admits {
        (0..load.keys).for_each(|key| std::mem::forget(permits.check(number(key))));
    }
    let name = if load.admits { "concurrency, taken and returned" } else { "concurrency" };
    contestants.push(load.on(name, move |key| admits(permits.check(number(key)))));

    let interval = Limiter::new([Limit::interval(HOUR)]).unwrap();
    contestants.push(match load.admits {
        true => load.on("interval, taken and refunded", move |key| {
            admits(interval.check(number(key)).map(|grant| grant.refund()))
        }),
        false => load.on("interval", move |key| admits(interval.check(number(key)))),
    });
    let size = Limiter::new([Limit::size(max)]).unwrap();
    contestants.push(load.on("size", move |key| admits(size.check_n(number(key), 2))));
    contestants
}

pub(crate) fn kinds() -> Vec<Row> {
    vec![
        Row::new("admitted", None, || each_kind(&Load::of(10_000, 1))),
        Row::new("denied", None, || each_kind(&denied(10_000, 1))),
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

/// The same limits, with the rate by address and the month in tokens, which no lane takes.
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

pub(crate) fn engine_and_peers() -> Vec<Row> {
    let (one, many) = (|| Load::of(1, 1), || Load::of(10_000, 1));
    vec![
        Row::new("Engine: rate, day and month, 10k text keys", None, move || {
            let (limiter, keys) = (Limiter::new(limits(&many(), 3)).unwrap(), texts(many().keys));
            vec![
                many().on("Limiter", move |key| admits(limiter.check(&keys[key]))),
                engine(&many(), "Engine", Options::new(), false),
                engine(&many(), "Engine, not counting", Options::new().statistics(false), false),
                engine(&many(), "Engine, by route", Options::new(), true),
                layered_engine(&many()),
                engine(&many(), "Engine, secret keys", Options::new().secret_keys(), false),
                peers::limitador(&many(), 3),
            ]
        }),
        Row::new("peers: without a key", None, move || {
            keyless(&one())
                .into_iter()
                .chain([peers::ratelimit(&one()), peers::floor(&one())])
                .collect()
        }),
        Row::new("peers: one limit, 10k text keys", None, move || {
            let others = [
                peers::throttlecrab(&many()),
                peers::pingora(&many()),
                peers::limitador(&many(), 1),
            ];
            on_texts::<1>(&many()).into_iter().chain(others).collect()
        }),
    ]
}
