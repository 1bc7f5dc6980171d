//! Timing the contestants of a row in turns, so that the machine's moods touch them alike.

use crate::support::rows::Row;
use std::time::Duration;

const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(40);

pub(crate) struct Outcome {
    pub(crate) row: &'static str,
    pub(crate) target: Option<f64>,
    /// Each contestant's median nanoseconds for a decision on one thread. ratewell is first.
    pub(crate) times: Vec<(&'static str, f64)>,
}

impl Outcome {
    /// How many times faster ratewell is than the faster governor, if one took part.
    pub(crate) fn ratio(&self) -> Option<f64> {
        let governors = self.times.iter().filter(|(name, _)| name.starts_with("governor"));
        governors.map(|(_, time)| time / self.times[0].1).reduce(f64::min)
    }
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub(crate) fn run(row: &Row) -> Outcome {
    let contestants = (row.contestants)();
    let decisions_in_a_turn = |run: &dyn Fn(u64) -> Duration| {
        let mut count = 1_000;
        loop {
            let took = run(count);
            if took >= TURN / 2 {
                return (count as f64 * TURN.div_duration_f64(took)) as u64 + 1;
            }
            count *= 2;
        }
    };
    let counts: Vec<u64> =
        contestants.iter().map(|contestant| decisions_in_a_turn(&contestant.run)).collect();
    let mut samples = vec![Vec::new(); contestants.len()];
    for _ in 0..ROUNDS {
        for ((contestant, &count), samples) in contestants.iter().zip(&counts).zip(&mut samples) {
            // The turn before has left the caches full of another contestant's keys.
            (contestant.run)(count / 2);
            samples.push((contestant.run)(count).as_nanos() as f64 / count as f64);
        }
    }
    let times =
        contestants.iter().map(|contestant| contestant.name).zip(samples.into_iter().map(median));
    Outcome { row: row.name, target: row.target, times: times.collect() }
}

pub(crate) fn print(title: &str, outcomes: &[Outcome]) {
    if outcomes.is_empty() {
        return;
    }
    println!("### {title}\n");
    if outcomes.iter().all(|outcome| outcome.ratio().is_some()) {
        beside_governor(outcomes);
    } else {
        as_lists(outcomes);
    }
    println!();
}

fn beside_governor(outcomes: &[Outcome]) {
    let targets = outcomes.iter().any(|outcome| outcome.target.is_some());
    let (heading, rule) = if targets { (" target |", "--:|") } else { ("", "") };
    println!(
        "| workload | ratewell | governor | with ahash | ratio |{heading}\n|---|--:|--:|--:|--:|{rule}"
    );
    for outcome in outcomes {
        let time = |index: usize| {
            outcome.times.get(index).map_or(String::new(), |(_, time)| format!("{time:.1}"))
        };
        let ratio = outcome.ratio().unwrap_or_default();
        let target = outcome.target.map(|target| {
            format!(" {target:.1}x{} |", if ratio < target { ", missed" } else { "" })
        });
        println!(
            "| {} | {} | {} | {} | {ratio:.2}x |{}",
            outcome.row,
            time(0),
            time(1),
            time(2),
            target.unwrap_or_default()
        );
    }
}

fn as_lists(outcomes: &[Outcome]) {
    println!("| workload | contestant | ns | over the first |\n|---|---|--:|--:|");
    for outcome in outcomes {
        for (index, (name, time)) in outcome.times.iter().enumerate() {
            let row = if index == 0 { outcome.row } else { "" };
            println!("| {row} | {name} | {time:.1} | {:.2}x |", time / outcome.times[0].1);
        }
    }
}
