//! Each kind of limit alone, on 10,000 integer keys, beside a plain `gcra`.

use crate::race;
use crate::support::load::{Contestant, Load, admits, number};
use crate::support::rows::{Rate, Row};
use ratewell::{Limit, Limiter};
use std::time::{Duration, Instant};

const KEYS: usize = 10_000;
const HOUR: Duration = Duration::from_secs(3_600);
const YEAR: Duration = Duration::from_secs(366 * 86_400);

fn alone(name: &'static str, load: &Load, limit: Limit) -> Contestant {
    let limiter = Limiter::new([limit]).unwrap();
    if !load.admits {
        // Forgotten, so that a permit stays out.
        (0..KEYS).for_each(|key| std::mem::forget(limiter.check(number(key))));
    }
    load.on(name, move |key| admits(limiter.check(number(key))))
}

fn gcra(load: &Load) -> Contestant {
    alone("gcra", load, Rate::of(load).limit())
}

/// Checks each key once in a pass, and lets the interval go by between passes, untimed.
fn admitting_interval() -> Contestant {
    const EVERY: Duration = Duration::from_millis(1);
    let (limiter, order) =
        (Limiter::new([Limit::interval(EVERY)]).unwrap(), race::shuffled(KEYS, 1));
    let run = move |count: u64| {
        let pass = |done: usize| {
            let rested = Instant::now() + EVERY + EVERY / 10;
            while Instant::now() < rested {}
            let (keys, start) = (&order[..KEYS.min(count as usize - done)], Instant::now());
            assert!(keys.iter().all(|&key| admits(limiter.check(number(key as usize)))));
            start.elapsed()
        };
        (0..count as usize).step_by(KEYS).map(pass).sum()
    };
    Contestant { name: "this kind", run: Box::new(run), count: None }
}

/// Each kind with this max, and how many times the time of a `gcra` it may take to admit.
fn kinds(max: u64, log_window: Duration) -> [(&'static str, f64, Limit); 9] {
    [
        ("fixed", 2.5, Limit::fixed(max, YEAR)),
        ("fixed with a boost", 2.5, Limit::fixed(max, YEAR).boost(Duration::from_millis(1), 2)),
        ("fixed from the first request", 2.5, Limit::fixed(max, YEAR).anchor_first_request()),
        ("fixed with a lockout", 2.5, Limit::fixed(max, YEAR).lockout(HOUR)),
        ("calendar", 2.5, Limit::monthly(max)),
        ("sliding-counter", 2.5, Limit::sliding_counter(max, YEAR)),
        ("sliding-log", 4.0, Limit::sliding_log(max.min(1_000_000), log_window)),
        ("stock", 2.5, Limit::stock(max)),
        ("concurrency", 4.0, Limit::concurrent(1)),
    ]
}

fn row(name: String, target: Option<f64>, load: &Load, limit: Limit) -> Row {
    let load = load.clone();
    Row::new(name, target, move || vec![alone("this kind", &load, limit.clone()), gcra(&load)])
}

pub(crate) fn admitted() -> Vec<Row> {
    let load = Load::of(KEYS, 1);
    // A log keeps each request for its window.
    let kinds = kinds(1 << 40, Duration::from_millis(50)).into_iter();
    let kinds = kinds.chain([("size", 2.5, Limit::size(1))]);
    let mut rows: Vec<Row> =
        kinds.map(|(name, target, limit)| row(name.into(), Some(target), &load, limit)).collect();
    rows.push(Row::new("interval", Some(2.5), move || vec![admitting_interval(), gcra(&load)]));
    rows
}

pub(crate) fn denied() -> Vec<Row> {
    let load = Load { admits: false, ..Load::of(KEYS, 1) };
    let kinds = kinds(1, HOUR).map(|(name, _, limit)| (name, limit)).into_iter();
    let kinds = kinds.chain([("size", Limit::size(0)), ("interval", Limit::interval(HOUR))]);
    kinds.map(|(name, limit)| row(format!("{name}, denied"), None, &load, limit)).collect()
}
