//! The slow end: single decisions timed one by one.

use crate::race::{self, median};
use crate::support::load::{Load, admits, number};
use crate::support::rows::{Rate, Row, limits};
use governor::RateLimiter;
use ratewell::Limiter;
use ratewell_compare::Decide;

const KEYS: usize = 1_000_000;
const ROUNDS: usize = 7;

type Make = fn() -> Decide;

/// Empty limiters with one limit.
pub(crate) fn contestants() -> [(&'static str, Make); 3] {
    fn load() -> Load {
        Load::of(KEYS, 1)
    }
    [
        ("ratewell", || {
            let limiter = Limiter::new(limits(&load(), 1)).unwrap();
            Box::new(move |key| admits(limiter.check(number(key))))
        }),
        ("governor", || {
            let governor = RateLimiter::keyed(Rate::of(&load()).quota());
            Box::new(move |key| admits(governor.check_key(&number(key))))
        }),
        ("governor, ahash", || {
            let governor = RateLimiter::dashmap_with_hasher(
                Rate::of(&load()).quota(),
                ahash::RandomState::new(),
            );
            Box::new(move |key| admits(governor.check_key(&number(key))))
        }),
    ]
}

pub(crate) fn new_keys() -> Row {
    Row::new("1M new u64 keys", Some(0.8), || {
        let order: std::sync::Arc<[u32]> = (0..KEYS as u32).collect();
        contestants().map(|(name, new)| race::from_new(name, order.clone(), 1, new)).into()
    })
}

/// Each decision's nanoseconds, ascending. They include two readings of the system clock.
fn timed(decide: &Decide, keys: impl Iterator<Item = usize>) -> Vec<u32> {
    let mut times = vec![u32::MAX; KEYS];
    for (time, key) in times.iter_mut().zip(keys) {
        let start = std::time::Instant::now();
        assert!(decide(key));
        *time = start.elapsed().as_nanos() as u32;
    }
    times.sort_unstable();
    times
}

/// Prints each contestant's quantiles: the median over rounds that the contestants take in turns.
fn print_quantiles(prefix: &str, quantiles: &[f64], round: impl Fn(usize, u64) -> Vec<u32>) {
    let mut samples = vec![vec![Vec::new(); quantiles.len()]; contestants().len()];
    for seed in 0..ROUNDS as u64 {
        for (contestant, samples) in samples.iter_mut().enumerate() {
            let times = round(contestant, seed);
            for (quantile, samples) in quantiles.iter().zip(samples) {
                samples.push(f64::from(times[(quantile * (KEYS - 1) as f64) as usize]));
            }
        }
    }
    for ((name, _), samples) in contestants().into_iter().zip(samples) {
        let cells: String =
            samples.into_iter().map(|samples| format!(" {} |", median(samples))).collect();
        println!("| {prefix} | {name} |{cells}");
    }
}

pub(crate) fn latency() {
    println!("| known keys | contestant | p50 | p99 | p99.99 |\n|---|---|--:|--:|--:|");
    for (name, keys) in [("10k", 10_000), ("1M", KEYS)] {
        let (load, limiters) = (Load::of(keys, 1), contestants().map(|(_, new)| new()));
        limiters.iter().for_each(|decide| assert!((0..keys).all(decide)));
        print_quantiles(name, &[0.5, 0.99, 0.9999], |contestant, seed| {
            let mut draws = load.draws(seed);
            timed(&limiters[contestant], std::iter::repeat_with(|| draws.next()))
        });
    }
}

pub(crate) fn growth() {
    println!("| new keys | contestant | p50 | p99 | p99.99 | slowest |\n|---|---|--:|--:|--:|--:|");
    print_quantiles("0 to 1M", &[0.5, 0.99, 0.9999, 1.0], |contestant, _| {
        timed(&contestants()[contestant].1(), 0..KEYS)
    });
}
