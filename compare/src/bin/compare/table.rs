//! Outcomes as Markdown tables. Times are in nanoseconds.

use crate::race::Outcome;

/// What a table makes of a row's times, and so what its target means.
#[derive(Clone, Copy)]
pub(crate) enum Table {
    /// The fastest peer's time over ratewell's, which is to be at least the target.
    Faster,
    /// The first time over the second, which is to be at most the target.
    Slower,
    /// What each other contestant takes more than the first, which is to be at most the target.
    Extra,
    /// A line for each contestant.
    List,
}

impl Table {
    pub(crate) fn print(self, outcomes: &[Outcome]) {
        let names = outcomes.iter().map(|outcome| &outcome.times).max_by_key(|times| times.len());
        let names: Vec<&str> = names.into_iter().flatten().map(|(name, _)| *name).collect();
        let mut headings = match self {
            Self::Faster | Self::Slower => [&names[..], &["ratio"]].concat(),
            Self::Extra => names.clone(),
            Self::List => return as_lists(outcomes),
        };
        if outcomes.iter().any(|outcome| outcome.target.is_some()) {
            headings.push("target");
        }
        println!("| workload | {} |\n|---|{}", headings.join(" | "), "--:|".repeat(headings.len()));
        for outcome in outcomes {
            println!("| {} | {} |", outcome.row, self.cells(outcome, names.len()).join(" | "));
        }
    }

    fn cells(self, outcome: &Outcome, columns: usize) -> Vec<String> {
        let times: Vec<f64> = outcome.times.iter().map(|&(_, time)| time).collect();
        let mut cells: Vec<String> = times.iter().map(|time| format!("{time:.1}")).collect();
        cells.resize(columns, String::new());
        let target = outcome.target.unwrap_or_default();
        let (wanted, met) = match self {
            Self::Faster => {
                cells.push(format!("{:.2}x", outcome.ratio()));
                (format!("{target}x"), outcome.ratio() >= target)
            }
            Self::Slower => {
                cells.push(format!("{:.2}x", times[0] / times[1]));
                (format!("at most {target}x"), times[0] / times[1] <= target)
            }
            Self::Extra | Self::List => {
                cells.splice(1.., times[1..].iter().map(|time| format!("{:+.1}", time - times[0])));
                (format!("at most +{target}"), times.iter().all(|time| time - times[0] <= target))
            }
        };
        cells.extend(outcome.target.map(|_| wanted + if met { "" } else { ", missed" }));
        cells
    }
}

fn as_lists(outcomes: &[Outcome]) {
    println!("| workload | contestant | ns | over the first |\n|---|---|--:|--:|");
    for outcome in outcomes {
        for (index, (name, time)) in outcome.times.iter().enumerate() {
            let row = if index == 0 { &outcome.row } else { "" };
            println!("| {row} | {name} | {time:.1} | {:.2}x |", time / outcome.times[0].1);
        }
    }
}
