//! The callers of one limit, and the table of the busiest.

use super::rate::Rate;
use crate::console::counted;
use ratewell::{KeyBuf, Policy};
use smallvec::SmallVec;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, Write};

/// The subjects that a limit counts per, with their values. It is empty if none is known.
pub(super) type Caller = SmallVec<[(&'static str, KeyBuf); 2]>;

#[derive(Default)]
pub(super) struct Callers(HashMap<KeyBuf, Figures, ahash::RandomState>);

#[derive(Default)]
pub(super) struct Figures {
    name: Box<str>,
    pub(super) denials: u64,
    pub(super) peak: Option<u64>,
    pub(super) rate: Rate,
}

impl Callers {
    pub(super) fn entry(&mut self, policy: &Policy, caller: &Caller) -> &mut Figures {
        let keys = caller.iter().map(|&(_, key)| key);
        let key = keys.reduce(|a, b| KeyBuf::new((&a, &b))).unwrap_or(KeyBuf::new(()));
        let new = || Figures { name: name(policy, caller).into(), ..Figures::default() };
        self.0.entry(key).or_insert_with(new)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Lists the `top` callers that were denied most, or else had the highest peak, and sums up the
    /// rest. `peak` is the heading of that column.
    pub(super) fn write(&self, out: &mut impl Write, peak: &str, top: usize) -> io::Result<()> {
        let mut ranked: Vec<&Figures> = self.0.values().collect();
        ranked.sort_unstable_by_key(|it| (Reverse((it.denials, it.peak)), &it.name));
        let (shown, rest) = ranked.split_at(top.min(ranked.len()));

        let row = |denials: u64, peak: Option<u64>, name: &str| {
            [denials.to_string(), peak.map_or("-".into(), |peak| peak.to_string()), name.into()]
        };
        let mut rows = vec![["denied", peak, "caller"].map(String::from)];
        rows.extend(shown.iter().map(|it| row(it.denials, it.peak, &it.name)));
        if let Some(highest) = rest.iter().map(|it| it.peak).max() {
            let denials = rest.iter().map(|it| it.denials).sum();
            rows.push(row(denials, highest, &counted(rest.len() as u64, "other caller")));
        }
        let [first, second] =
            [0, 1].map(|at| rows.iter().map(|row| row[at].len()).max().unwrap_or(0));
        rows.iter().try_for_each(|[denials, peak, name]| {
            writeln!(out, "  {denials:>first$}  {peak:>second$}  {name}")
        })
    }
}

fn name(policy: &Policy, caller: &Caller) -> String {
    let part = |(subject, value): &(&str, KeyBuf)| {
        // Keys come from strangers, and must not drive the terminal.
        format!("{subject} {}", policy.redact(subject, value).to_string().escape_debug())
    };
    if caller.is_empty() {
        return "(anyone)".into();
    }
    caller.iter().map(part).collect::<Vec<_>>().join(", ")
}
