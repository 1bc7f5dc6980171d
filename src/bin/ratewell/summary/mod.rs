//! Who was denied, by which limit and when, and which max would have spared them.

mod callers;
mod chart;
mod rate;

use crate::answer::Answer;
use crate::console::counted;
use crate::event::{Check, Target};
use callers::{Caller, Callers};
use chart::{Chart, Span};
use rate::Rate;
use ratewell::__cli::Peak;
use ratewell::{KeyBuf, Policy, Usage};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::{Duration, SystemTime};

pub(crate) struct Summary {
    policy: Policy,
    admitted: u64,
    denied: u64,
    span: Option<Span>,
    limits: BTreeMap<&'static str, Limit>,
    /// Refusals that are no limit's doing, by their reason.
    refusals: BTreeMap<String, Denials>,
}

struct Limit {
    subjects: Vec<&'static str>,
    is_shadow: bool,
    peak: Peak,
    /// For a global limit, whose callers share one count.
    shared_rate: Rate,
    denials: Denials,
}

#[derive(Default)]
struct Denials {
    total: u64,
    chart: Chart,
    callers: Callers,
}

/// Where a request's keys stood before and after it, had no limit ever denied.
pub(crate) struct Demand {
    pub(crate) before: Usage,
    pub(crate) after: Usage,
    pub(crate) repeat: u64,
}

impl Summary {
    pub(crate) fn new(policy: Policy) -> Self {
        let limits = ratewell::__cli::limits(&policy).map(|limit| {
            let ratewell::__cli::LimitInfo { name, subjects, is_shadow, peak } = limit;
            (
                name,
                Limit {
                    subjects,
                    is_shadow,
                    peak,
                    shared_rate: Rate::default(),
                    denials: Denials::default(),
                },
            )
        });
        let limits = limits.collect();
        Self { policy, admitted: 0, denied: 0, span: None, limits, refusals: BTreeMap::new() }
    }

    pub(crate) fn add(&mut self, now: SystemTime, answer: &Answer<'_>, demand: Option<Demand>) {
        if answer.check.is_peek {
            return;
        }
        let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let span = self.span.as_ref().map_or(now.as_secs(), |span| *span.start())..=now.as_secs();
        let denials = answer.check.repeat - answer.passed;
        self.admitted += answer.passed;
        self.denied += denials;

        let denier = answer.denied.and_then(|denied| denied.limit()).map(|limit| (limit, denials));
        let shadowed = answer.shadowed.iter().map(|(&limit, &times)| (limit, times));
        for (name, times) in denier.into_iter().chain(shadowed) {
            let caller = self.caller(Some(name), answer);
            if let Some(limit) = self.limits.get_mut(name) {
                limit.denials.add(&self.policy, &caller, &span, times);
            }
        }
        if let Some(denied) = answer.denied.filter(|_| denier.is_none()) {
            let caller = self.caller(None, answer);
            let refusals = self.refusals.entry(denied.to_string()).or_default();
            refusals.add(&self.policy, &caller, &span, denials);
        }
        if let Some(demand) = demand {
            self.add_peaks(now, answer, &demand);
        }
        self.span = Some(span);
    }

    fn add_peaks(&mut self, now: Duration, answer: &Answer<'_>, demand: &Demand) {
        for (before, after) in demand.before.iter().zip(demand.after.iter()) {
            let caller = self.caller(Some(after.name()), answer);
            let Some(limit) = self.limits.get_mut(after.name()) else { continue };
            if limit.peak == Peak::None {
                continue;
            }
            let figures = limit.denials.callers.entry(&self.policy, &caller);
            let rate =
                if limit.subjects.is_empty() { &mut limit.shared_rate } else { &mut figures.rate };
            let (before, after) = (before.used(), after.used());
            figures.peak = figures.peak.max(Some(match limit.peak {
                Peak::Rate { window } => rate.add(now.as_nanos() as u64, before, after, window),
                Peak::Cost => after.saturating_sub(before) / demand.repeat,
                _ => after,
            }));
        }
    }

    /// Whom `limit` counts the request for. Where it counts for nobody in particular, as a size
    /// does, another limit of the request tells who asked.
    fn caller(&self, limit: Option<&'static str>, answer: &Answer<'_>) -> Caller {
        let others = answer.usage.iter().map(|status| status.name());
        let of = |name| {
            let subjects = self.limits.get(name)?.subjects.iter();
            let caller =
                subjects.map(|&subject| Some((subject, self.key_of(subject, answer.check)?)));
            caller.collect::<Option<Caller>>().filter(|caller| !caller.is_empty())
        };
        limit.into_iter().chain(others).find_map(of).unwrap_or_default()
    }

    fn key_of(&self, subject: &str, check: &Check) -> Option<KeyBuf> {
        let given = check.subjects.iter().rfind(|(name, _)| name.eq_ignore_ascii_case(subject));
        match (given, &check.target) {
            (Some((_, key)), _) => Some(KeyBuf::new(key)),
            (None, Target::Route { method, path }) => {
                ratewell::__cli::subject_in_path(&self.policy, subject, method, path)
            }
            (None, Target::Bucket(_)) => None,
        }
    }

    /// Prints the totals and `notes`, then each limit with its `top` callers.
    pub(crate) fn write(
        &self,
        out: &mut impl Write,
        notes: &[String],
        top: usize,
    ) -> io::Result<()> {
        let Self { admitted, denied, .. } = *self;
        let total = admitted + denied;
        let share = 100.0 * denied as f64 / total.max(1) as f64;
        let requests = counted(total, "request");
        writeln!(out, "{requests}: {admitted} admitted, {denied} denied ({share:.1}%)")?;
        notes.iter().try_for_each(|note| writeln!(out, "{note}"))?;
        let Some(span) = &self.span else { return Ok(()) };

        let refusals =
            self.refusals.iter().map(|(reason, denials)| (format!("({reason})"), "peak", denials));
        let limits = self.limits.iter().map(|(name, limit)| {
            let title = if limit.is_shadow { format!("{name} (shadow)") } else { (*name).into() };
            (title, if limit.peak == Peak::Burst { "peak burst" } else { "peak" }, &limit.denials)
        });
        let mut sections: Vec<_> = refusals.chain(limits).collect();
        sections.retain(|(.., denials)| !denials.callers.is_empty());
        sections.sort_by_key(|(.., denials)| Reverse(denials.total));
        for (title, peak, denials) in &sections {
            writeln!(out, "\n{title}: {}", counted(denials.total, "denial"))?;
            for line in denials.chart.clone().draw(span).into_iter().flatten() {
                writeln!(out, "  {line}")?;
            }
            denials.callers.write(out, peak, top)?;
        }
        if self.limits.values().any(|limit| !limit.denials.callers.is_empty()) {
            writeln!(
                out,
                "\nA caller's peak is the max that would have admitted all its requests."
            )?;
        }
        Ok(())
    }
}

impl Denials {
    fn add(&mut self, policy: &Policy, caller: &Caller, span: &Span, times: u64) {
        self.total += times;
        self.chart.add(span, times);
        self.callers.entry(policy, caller).denials += times;
    }
}
