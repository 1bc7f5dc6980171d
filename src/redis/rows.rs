//! What the script is sent for a decision or a change: the names of its keys, and its limits.

use super::job::{Lookup, Part};
use super::keys::{Lower, Owner, state_key};
use super::reading::{Receipt, SECOND};
use super::transport::{Packed, Row};
use crate::algorithm::calendar;
use crate::bounds::{MAX_COUNT, MAX_TIME, UNLIMITED};
use crate::decide::{Account, CompiledPolicy};
use crate::limit::Period;
use crate::policy::{Allowance, Boost, Shape, Spec};
use std::fmt::{self, Write};

/// What a decision may write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Peek,
    Check,
    /// A check that a queue or another slot has denied. It charges nothing, but starts lockouts.
    Denied,
    /// A check that takes up to `urgent` units of what is left, or up to `block` of a sixteenth of
    /// it.
    Lease {
        block: u64,
        urgent: u64,
    },
}

/// A change to one limit of one key.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Refund(Receipt, u64),
    /// Charges even past the max.
    Force(u64),
    Release(u64),
    SetStock(u64),
    Reset,
    /// For so many nanoseconds.
    Pause(u64),
    /// Returns the grant's permit.
    Leave,
    Renew,
    /// A max and the wall time of its end, or `None` to remove it.
    Override(Option<(u64, u64)>),
}

/// What all the limits of a row have in common.
pub(super) struct Rows<'a> {
    pub(super) prefix: &'a str,
    pub(super) compiled: &'a CompiledPolicy,
    pub(super) account: Account,
    /// The holder of any permits.
    pub(super) grant: &'a str,
    /// About the server's time.
    pub(super) second: u64,
    /// Whether a refusal begins a limit's lockout.
    pub(super) locks_out: bool,
}

fn max_for_script(max: u64) -> i64 {
    if max == UNLIMITED { -1 } else { max as i64 }
}

/// Nanoseconds, as seconds and nanoseconds in JSON.
struct Time(u64);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{},{}]", self.0 / SECOND, self.0 % SECOND)
    }
}

/// The fields that few requests have. It is empty, or else an object.
#[derive(Default)]
struct Json(String);

impl Json {
    fn set(&mut self, name: &str, value: impl fmt::Display) -> &mut Self {
        let before = if self.0.pop().is_some() { ',' } else { '{' };
        _ = write!(self.0, r#"{before}"{name}":{value}}}"#);
        self
    }

    fn text(&mut self, name: &str, text: impl fmt::Display) -> &mut Self {
        self.set(name, format_args!(r#""{text}""#))
    }

    fn list(&mut self, name: &str, items: impl IntoIterator<Item: fmt::Display>) -> &mut Self {
        let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
        self.set(name, format_args!("[{}]", items.join(",")))
    }
}

/// A row that is being written.
struct Draft {
    stem: String,
    keys: Vec<String>,
    json: Json,
    limits: Packed,
    values: Packed,
    /// The place of the `#closed` key of the last limit's owner.
    closings: Option<usize>,
}

impl Draft {
    fn new(stem: String, grant: &str) -> Self {
        let (limits, mut values) =
            (Packed(Vec::with_capacity(256)), Packed(Vec::with_capacity(64)));
        values.text(grant);
        Self {
            stem,
            keys: Vec::with_capacity(8),
            json: Json::default(),
            limits,
            values,
            closings: None,
        }
    }

    /// Adds a key, and gives its place as the script counts.
    fn add_key(&mut self, key: String) -> usize {
        self.keys.push(key);
        self.keys.len()
    }

    fn finish(self, mode: &str, is_lasting: bool) -> Row {
        let mut form = Packed(Vec::with_capacity(32 + self.json.0.len() + self.limits.0.len()));
        form.text(mode).number(self.keys.len() as f64).text(&self.json.0).0.extend(self.limits.0);
        Row { stem: self.stem, keys: self.keys, form, values: self.values, is_lasting }
    }

    fn of_customer(prefix: &str, customer: Owner, key: &str, change: &str) -> Self {
        let mut draft = Self::new(customer.stem(prefix), "");
        draft.add_key([&draft.stem, key].concat());
        draft.json.text("change", change);
        draft
    }
}

impl Row {
    /// Sets or removes one of the customer's keys: `#plan` or `#anchor`.
    pub(super) fn storing(prefix: &str, customer: Owner, key: &str, value: Option<u64>) -> Self {
        let mut draft = Draft::of_customer(prefix, customer, key, "store");
        if let Some(value) = value {
            draft.json.text("value", value);
        }
        draft.finish("", true)
    }

    pub(super) fn assigning(prefix: &str, customer: Owner, plan: &str, from: u64) -> Self {
        let mut draft = Draft::of_customer(prefix, customer, "#plan", "assign");
        draft.json.text("plan", Lower(plan)).set("from", Time(from));
        draft.finish("", true)
    }
}

impl Rows<'_> {
    fn draft(&self, owner: Owner) -> Draft {
        let mut draft = Draft::new(owner.stem(self.prefix), self.grant);
        if let Some(anchor) = self.account.anchor {
            draft.json.set("anchor", anchor);
        }
        draft
    }

    /// All the owners are in one slot, unless Redis is a single node.
    pub(super) fn decision(&self, mode: Mode, lookup: Option<Lookup>, parts: &[Part]) -> Row {
        let first =
            lookup.map(|lookup| lookup.customer).or(parts.iter().find_map(|part| part.owner));
        let mut owner = first.unwrap_or(Owner::GLOBAL);
        let mut draft = self.draft(owner);
        let finds_plan = lookup.is_some_and(|lookup| lookup.plan);
        if finds_plan {
            draft.add_key([&draft.stem, "#plan"].concat());
            let plans = self.compiled.terms().plans.iter();
            draft.json.list("plans", plans.map(|plan| format!(r#""{}""#, Lower(plan.text()))));
        }
        if lookup.is_some_and(|lookup| lookup.anchor) {
            let at = draft.add_key([&draft.stem, "#anchor"].concat());
            draft.json.set("anchor_at", at);
        }

        let mut stem = draft.stem.clone();
        for part in parts {
            if let Some(next) = part.owner.filter(|&next| next != owner) {
                (owner, stem, draft.closings) = (next, next.stem(self.prefix), None);
            }
            let mut json = Json::default();
            if let Mode::Lease { block, urgent } = mode {
                json.set("block", block).set("urgent", urgent);
            }
            self.add_limit(&mut draft, part, finds_plan, &stem, json);
        }
        let has_stock = parts.iter().any(|part| part.spec(self.compiled).shape == Shape::Stock);
        match mode {
            Mode::Peek => draft.finish("peek", false),
            Mode::Denied => draft.finish("denied", false),
            Mode::Check => draft.finish("check", has_stock),
            Mode::Lease { .. } => draft.finish("check", true),
        }
    }

    /// `part` keeps state.
    pub(super) fn change(&self, part: &Part, change: Change) -> Row {
        let (mut draft, mut json) =
            (self.draft(part.owner.unwrap_or(Owner::GLOBAL)), Json::default());
        let (name, cost) = match change {
            Change::Refund(Receipt { life, added, pooled, at, till, rate, level }, units) => {
                let mut was = Json::default();
                was.set("life", life).set("added", added).set("pooled", pooled).set("rate", rate);
                json.set(
                    "was",
                    &was.set("at", Time(at)).set("till", Time(till)).text("level", level).0,
                );
                ("refund", units)
            }
            Change::Force(units) => {
                json.text("units", units);
                ("force", units)
            }
            Change::Release(units) => ("release", units),
            Change::SetStock(units) => ("set", units),
            Change::Reset => ("reset", 0),
            Change::Pause(length) => {
                json.set("length", Time(length));
                ("pause", 0)
            }
            Change::Leave => ("leave", 0),
            Change::Renew => ("renew", 0),
            Change::Override(None) => ("override", 0),
            Change::Override(Some((max, till))) => {
                json.set("own", max_for_script(max))
                    .set("till", Time(till))
                    .set("endless", till >= MAX_TIME);
                ("override", 0)
            }
        };
        draft.json.text("change", name);
        let stem = draft.stem.clone();
        self.add_limit(&mut draft, &Part { cost, ..*part }, false, &stem, json);
        draft.finish("", !matches!(change, Change::Leave | Change::Renew))
    }

    fn add_limit(
        &self,
        draft: &mut Draft,
        part: &Part,
        on_any_plan: bool,
        stem: &str,
        mut json: Json,
    ) {
        let (spec, plan) = (part.spec(self.compiled), self.account.plan);
        let plans = if on_any_plan { &spec.allowances } else { &spec.allowances[plan..=plan] };
        self.add_settings(&mut json, spec, plans);
        // A cost above every max may round, as long as it stays above.
        draft.values.number(if part.cost > MAX_COUNT { 1e18 } else { part.cost as f64 });

        // A limit with no keys points past them all.
        let (mut at, mut closings) = (1_000, 1_000);
        if part.owner.is_some() {
            closings = draft.closings.unwrap_or_else(|| draft.add_key([stem, "#closed"].concat()));
            draft.closings = Some(closings);
            let state = state_key(stem, spec);
            let own_max = [&state, "#max"].concat();
            let log =
                matches!(spec.shape, Shape::SlidingLog { .. }).then(|| [&state, "#log"].concat());
            at = draft.add_key(state);
            draft.keys.extend([own_max].into_iter().chain(log));
        }
        let (kind, window, months) = shape_for_script(spec);
        let limit = draft.limits.text(kind).time(window).number(months.into());
        limit
            .number(max_for_script(plans[0].max) as f64)
            .number(at as f64)
            .number(closings as f64)
            .text(&json.0);
    }

    fn add_settings(&self, json: &mut Json, spec: &Spec, plans: &[Allowance]) {
        if spec.shadow {
            json.set("shadow", true);
        }
        if spec.anchor.is_some() {
            json.set("anchored", true);
        }
        if let Some(lockout) = spec.lockout.filter(|_| self.locks_out) {
            json.set("lockout", Time(lockout));
        }
        if plans.iter().any(|plan| plan.max != plans[0].max) {
            json.list("maxes", plans.iter().map(|plan| max_for_script(plan.max)));
        }
        if plans.iter().any(|plan| plan.burst.is_some()) {
            let show = |burst| max_for_script(burst).to_string();
            json.list("bursts", plans.iter().map(|plan| plan.burst.map_or("false".into(), show)));
        }
        match &spec.shape {
            Shape::Interval => _ = json.list("maxes", plans.iter().map(|plan| Time(plan.every))),
            Shape::Fixed { boost: Some(Boost { first, times }), .. } => {
                json.list("boost", [first / SECOND, first % SECOND, *times]);
            }
            // The script knows no time zones, so it is sent the periods around the likely time.
            Shape::Calendar { period, zone: zone @ Some(_) } => {
                let around = |second| calendar::period_at(*period, zone.as_ref(), second);
                let present = around(self.second);
                let before = around(present.start.saturating_sub(1)).start;
                json.list("ends", [before, present.start, present.end, around(present.end).end]);
            }
            _ => {}
        }
    }
}

/// The kind, the window, and the whole months of a period or else -1. A period's window is the
/// longest that it can be, and an interval's the longest on any plan.
fn shape_for_script(spec: &Spec) -> (&'static str, u64, i8) {
    const DAY: u64 = 86_400 * SECOND;
    match spec.shape {
        Shape::Gcra { window } => ("gcra", window, -1),
        Shape::SlidingLog { window } => ("log", window, -1),
        Shape::SlidingCounter { window } => ("counter", window, -1),
        Shape::Fixed { window, .. } => ("window", window, -1),
        Shape::Calendar { period: Period::Day, .. } => ("window", DAY, 0),
        Shape::Calendar { period: Period::Week, .. } => ("window", 7 * DAY, 0),
        Shape::Calendar { period: Period::Month, .. } => ("window", 31 * DAY, 1),
        Shape::Calendar { period: Period::Year, .. } => ("window", 366 * DAY, 12),
        Shape::Interval => {
            ("interval", spec.allowances.iter().map(|plan| plan.every).fold(0, u64::max), -1)
        }
        Shape::Concurrency { .. } => ("permits", 0, -1),
        Shape::Stock => ("stock", 0, -1),
        Shape::Size => ("size", 0, -1),
    }
}
