//! Timing the contestants of a row in turns, so that changes in the machine's speed touch them alike.

use crate::support::load::{Contestant, Load, time_threads};
use crate::support::rows::Row;
use ratewell_compare::Decide;
use std::sync::Arc;
use std::time::Duration;

const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(40);
/// A turn from a new limiter is a million decisions, so there are fewer.
const ROUNDS_FROM_NEW: usize = 7;

pub(crate) struct Outcome {
    pub(crate) row: String,
    pub(crate) target: Option<f64>,
    /// Each contestant's median nanoseconds for a decision on one thread. ratewell is first.
    pub(crate) times: Vec<(&'static str, f64)>,
}

impl Outcome {
    /// The time of the fastest other contestant, over that of the first.
    pub(crate) fn ratio(&self) -> f64 {
        self.times[1..].iter().map(|(_, time)| time / self.times[0].1).fold(f64::INFINITY, f64::min)
    }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Each key's number so many times, in random order.
pub(crate) fn shuffled(keys: usize, times: usize) -> Arc<[u32]> {
    let mut order: Vec<u32> = (0..keys * times).map(|index| (index % keys) as u32).collect();
    for last in 1..order.len() {
        order.swap(last, Load::of(last + 1, 1).draws(last as u64).next());
    }
    order.into()
}

/// In each run the threads share out `order` on a new limiter, which must admit it all. Making the
/// limiter and dropping it are not timed.
pub(crate) fn from_new(
    name: &'static str,
    order: Arc<[u32]>,
    threads: usize,
    new: impl Fn() -> Decide + 'static,
) -> Contestant {
    let count = Some((order.len() / threads) as u64);
    let run = move |count: u64| {
        let decide = new();
        time_threads(threads, |thread| {
            let keys = &order[thread * count as usize..][..count as usize];
            assert!(keys.iter().all(|&key| decide(key as usize)), "{name} denied a request");
        })
    };
    Contestant { name, run: Box::new(run), count }
}

fn decisions_in_a_turn(contestant: &Contestant) -> u64 {
    let mut count = 100;
    loop {
        let took = (contestant.run)(count);
        if took >= TURN / 2 {
            return (count as f64 * TURN.div_duration_f64(took)) as u64 + 1;
        }
        count *= 2;
    }
}

pub(crate) fn run(row: &Row) -> Outcome {
    let contestants = (row.contestants)();
    let counts: Vec<u64> = (contestants.iter())
        .map(|contestant| contestant.count.unwrap_or_else(|| decisions_in_a_turn(contestant)))
        .collect();
    let from_new = contestants[0].count.is_some();
    let mut samples = vec![Vec::new(); contestants.len()];
    for _ in 0..if from_new { ROUNDS_FROM_NEW } else { ROUNDS } {
        for ((contestant, &count), samples) in contestants.iter().zip(&counts).zip(&mut samples) {
            if !from_new {
                // The turn before has left the caches full of another contestant's keys.
                (contestant.run)(count / 2);
            }
            samples.push((contestant.run)(count).as_nanos() as f64 / count as f64);
        }
    }
    let times =
        contestants.iter().map(|contestant| contestant.name).zip(samples.into_iter().map(median));
    Outcome { row: row.name.clone(), target: row.target, times: times.collect() }
}
