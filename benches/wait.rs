//! What a wait costs as the crowd grows, and how well a rate is kept on real timers.
//!
//! `cargo bench --bench wait`. Each crowd is one task for each waiter, on one thread and a manual
//! clock. The time runs from spawning the first until the last has ended, and is the median of three.

use ratewell::{Limit, Limiter, ManualClock, Options, Wait};
use std::time::{Duration, Instant};
use tokio::task::{JoinSet, yield_now};

const SECOND: Duration = Duration::from_secs(1);
const WAIT: Wait = Wait::up_to(Duration::from_secs(1_000_000)).queue(usize::MAX);

/// Nanoseconds for each waiter. All have their own key, and are waiting before any is served.
async fn crowd(limits: &[Limit], waiters: u64) -> f64 {
    let clock = ManualClock::default();
    let limiter = Limiter::with_options(limits.to_vec(), Options::new().clock(&clock)).unwrap();
    let limiter = std::sync::Arc::new(limiter);
    let held = Vec::from_iter((0..waiters).flat_map(|key| limiter.check(key)));

    let (start, mut tasks) = (Instant::now(), JoinSet::new());
    let (arrive, mut arrivals) = tokio::sync::mpsc::channel::<()>(1);
    for key in 0..waiters {
        let (limiter, arrive) = (limiter.clone(), arrive.clone());
        tasks.spawn(async move {
            drop(arrive);
            let _grant = limiter.wait(key, WAIT).await.unwrap();
            // Some hold their permit for longer than the rate's step, and some do not.
            for _ in 0..key % 2 * 4 {
                yield_now().await;
            }
        });
    }
    drop(arrive);
    arrivals.recv().await;
    drop(held);
    let ticking = tokio::spawn(async move {
        loop {
            clock.advance(SECOND / 2);
            yield_now().await;
        }
    });
    tasks.join_all().await;
    ticking.abort();
    start.elapsed().as_nanos() as f64 / waiters as f64
}

/// Grants a second, for a second's worth of calls that so many tasks make in turn.
async fn kept(rate: u64, tasks: u64) -> f64 {
    let limiter = Limiter::new([Limit::gcra(rate, SECOND).burst(1)]).unwrap();
    drop(limiter.check(()));
    let (start, mut running) = (Instant::now(), JoinSet::new());
    for _ in 0..tasks {
        let limiter = limiter.clone();
        running.spawn(async move {
            for _ in 0..rate / tasks {
                drop(limiter.wait((), WAIT).await.unwrap());
            }
        });
    }
    running.join_all().await;
    rate as f64 / start.elapsed().as_secs_f64()
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (daily, rate) = (Limit::daily(9), Limit::gcra(1, SECOND));
    let (all_rate, permit) = (rate.clone().per("global"), Limit::concurrent(1).per("global"));
    println!("| waiting for | 1,000 waiters | 10,000 | 100,000 |\n|---|--:|--:|--:|");
    for (name, limits) in [
        ("one global permit", vec![daily.clone(), permit.clone()]),
        ("one global rate", vec![daily.clone(), all_rate.clone()]),
        ("both, by turns", vec![daily, all_rate, permit]),
        ("each its own rate", vec![rate]),
    ] {
        print!("| {name} |");
        for waiters in [1_000, 10_000, 100_000] {
            let mut runs = [0.0; 3];
            for run in &mut runs {
                *run = crowd(&limits, waiters).await;
            }
            runs.sort_by(f64::total_cmp);
            print!(" {:.1} µs |", runs[1] / 1e3);
        }
        println!();
    }

    println!("\n| rate, with a burst of 1 | 1 task | 1,000 tasks |\n|---|--:|--:|");
    for rate in [1_000, 20_000] {
        println!("| {rate}/s | {:.0}/s | {:.0}/s |", kept(rate, 1).await, kept(rate, 1_000).await);
    }
}
