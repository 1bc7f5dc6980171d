//! The other crates, each used as its documentation advises.

use crate::support::load::{Contestant, Load, admits, texts};
use crate::support::rows::{Row, keyless, on_texts};
use std::collections::HashMap;
use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

/// The least that an exact limiter can do: read the clock and swap one word.
fn floor(load: &Load) -> Contestant {
    let (clock, word) = (quanta::Clock::new(), AtomicU64::new(0));
    load.on("one clock read and one CAS", move |_| {
        let (now, old) = (clock.raw(), word.load(Ordering::Acquire));
        admits(word.compare_exchange(old, old.max(now) + 1, Ordering::AcqRel, Ordering::Acquire))
    })
}

/// It has no keys.
fn ratelimit(load: &Load) -> Contestant {
    let rate = 1_000_000_000;
    let limiter = ratelimit::Ratelimiter::builder(rate).initial_available(rate).build().unwrap();
    load.on("ratelimit", move |_| admits(limiter.try_wait()))
}

/// It takes `&mut self`, so a server shares it behind a lock.
fn throttlecrab(load: &Load) -> Contestant {
    let limiter = Mutex::new(throttlecrab::RateLimiter::new(throttlecrab::AdaptiveStore::new()));
    let keys = texts(load.keys);
    load.on("throttlecrab", move |key| {
        let result = limiter.lock().unwrap().rate_limit(
            &keys[key],
            100_000_000,
            1,
            60,
            1,
            SystemTime::now(),
        );
        black_box(&result).as_ref().is_ok_and(|(allowed, _)| *allowed)
    })
}

/// A count-min sketch: keys share counters.
fn pingora(load: &Load) -> Contestant {
    let (rate, keys) = (pingora_limits::rate::Rate::new(Duration::from_secs(1)), texts(load.keys));
    load.on("pingora-limits (approximate)", move |key| {
        black_box(rate.observe(&keys[key], 1)) <= 1_000_000_000
    })
}

/// Each request builds its context, which is how Limitador is given a key.
fn limitador(load: &Load, limits: usize) -> Contestant {
    let (limiter, keys) = (limitador::RateLimiter::new(10 * load.keys as u64), texts(load.keys));
    for seconds in [60, 86_400, 30 * 86_400].into_iter().take(limits) {
        limiter.add_limit(limitador::limit::Limit::new(
            "api",
            1 << 40,
            seconds,
            [],
            ["key".try_into().unwrap()],
        ));
    }
    let namespace = "api".into();
    load.on("Limitador", move |key| {
        let context = HashMap::from([("key".to_owned(), keys[key].clone())]).into();
        let result = limiter.check_rate_limited_and_update(&namespace, &context, 1);
        black_box(&result).as_ref().is_ok_and(|result| !result.limited)
    })
}

pub(crate) fn rows() -> Vec<Row> {
    let (one, many) = (|| Load::of(1, 1), || Load::of(10_000, 1));
    vec![
        Row::new("peers: without a key", None, move || {
            keyless(&one()).into_iter().chain([ratelimit(&one()), floor(&one())]).collect()
        }),
        Row::new("peers: one limit, 10k text keys", None, move || {
            let others = [throttlecrab(&many()), pingora(&many()), limitador(&many(), 1)];
            on_texts::<1>(&many()).into_iter().chain(others).collect()
        }),
        Row::new("peers: three limits, 10k text keys", None, move || {
            on_texts::<3>(&many()).into_iter().chain([limitador(&many(), 3)]).collect()
        }),
    ]
}
