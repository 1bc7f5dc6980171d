//! Who was denied, by which limit and how often.

use super::player::Answer;
use ratewell::{KeyBuf, Policy};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

pub(super) struct Summary {
    policy: Policy,
    admitted: u64,
    denied: u64,
    /// By the limit that denied, or the reason if none did.
    denials: BTreeMap<String, HashMap<Caller, u64>>,
}

/// A subject and its key, if the request gave one.
type Caller = Option<(&'static str, KeyBuf)>;

impl Summary {
    pub(super) fn new(policy: Policy) -> Self {
        Self { policy, admitted: 0, denied: 0, denials: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, answer: &Answer<'_>) {
        if answer.check.is_peek {
            return;
        }
        let denials = answer.check.repeat - answer.passed;
        self.admitted += answer.passed;
        self.denied += denials;
        if let Some(denied) = answer.denied {
            let cause = denied.limit().map_or_else(|| format!("({denied})"), str::to_owned);
            self.count(cause, self.caller(denied.limit(), answer), denials);
        }
        for (&limit, &times) in &answer.shadowed {
            self.count(format!("{limit} (shadow)"), self.caller(Some(limit), answer), times);
        }
    }

    fn count(&mut self, cause: String, caller: Caller, times: u64) {
        *self.denials.entry(cause).or_default().entry(caller).or_default() += times;
    }

    /// Whom `limit` counts the request for. Where it counts for nobody in particular, as a size
    /// does, another limit of the request tells who asked.
    fn caller(&self, limit: Option<&str>, answer: &Answer<'_>) -> Caller {
        let others = answer.usage.iter().map(|status| status.name());
        limit.into_iter().chain(others).find_map(|limit| {
            let subject = self.policy.subject_of(limit).ok()??;
            let mut given = answer.check.subjects.iter();
            let (_, key) = given.rfind(|(name, _)| name.eq_ignore_ascii_case(subject))?;
            Some((subject, self.policy.redact(subject, key.as_str())))
        })
    }

    /// Prints each limit's denials, with the `top` callers that it denied most.
    pub(super) fn write(&self, out: &mut impl Write, top: usize) -> io::Result<()> {
        let Self { admitted, denied, .. } = *self;
        let total = admitted + denied;
        let share = 100.0 * denied as f64 / total.max(1) as f64;
        let requests = counted(total, "request");
        writeln!(out, "{requests}: {admitted} admitted, {denied} denied ({share:.1}%)")?;

        let mut causes: Vec<(&String, u64)> =
            self.denials.iter().map(|(cause, callers)| (cause, callers.values().sum())).collect();
        causes.sort_by_key(|&(_, times)| Reverse(times));
        for (cause, times) in causes {
            writeln!(out, "\n{cause}: {}", counted(times, "denial"))?;
            write_callers(out, &self.denials[cause], top, times.to_string().len())?;
        }
        Ok(())
    }
}

fn write_callers(
    out: &mut impl Write,
    callers: &HashMap<Caller, u64>,
    top: usize,
    width: usize,
) -> io::Result<()> {
    let name = |caller: &Caller| match caller {
        // Keys come from strangers, and must not drive the terminal.
        Some((subject, key)) => format!("{subject} {}", key.to_string().escape_debug()),
        None => "(anyone)".to_owned(),
    };
    let mut ranked: Vec<_> =
        callers.iter().map(|(caller, &times)| (Reverse(times), name(caller))).collect();
    ranked.sort_unstable();
    let (shown, rest) = ranked.split_at(top.min(ranked.len()));
    for (Reverse(times), name) in shown {
        writeln!(out, "  {times:>width$}  {name}")?;
    }
    if !rest.is_empty() {
        let times: u64 = rest.iter().map(|(Reverse(times), _)| times).sum();
        writeln!(out, "  {times:>width$}  {}", counted(rest.len() as u64, "other caller"))?;
    }
    Ok(())
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
