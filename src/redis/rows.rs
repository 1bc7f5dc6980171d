//! What the script is sent for a decision or a change: the names of its keys, and JSON.

use super::job::{Lookup, Part};
use super::keys::{Lower, Owner, state_key};
use super::reading::{Receipt, SECOND};
use super::transport::{Row, Time};
use crate::algorithm::calendar;
use crate::bounds::{MAX_COUNT, MAX_TIME, UNLIMITED};
use crate::decide::{Account, CompiledPolicy};
use crate::limit::{Anchor, Period};
use crate::policy::{Allowance, Shape, Spec};
use std::fmt::{self, Write};

/// What a decision may write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Peek,
    Check,
    /// A check that a limit in another slot has denied. It charges nothing, but starts lockouts.
    Denied,
    /// A check that takes up to `urgent` units of what is left, or up to `block` of a sixteenth of it.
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

impl Row {
    /// Its form is left open for more fields.
    fn open(stem: String, grant: &str) -> Self {
        let mut form = String::with_capacity(512);
        form.push('{');
        let values = [",\"", grant, "\""].concat();
        Self { stem, keys: Vec::with_capacity(8), form, values, is_lasting: false }
    }

    /// Adds a key, and gives its place as the script counts.
    fn add_key(&mut self, key: String) -> usize {
        self.keys.push(key);
        self.keys.len()
    }

    fn close(mut self) -> Self {
        _ = write!(self.form, r#"],"keys":{}}}"#, self.keys.len());
        self
    }

    /// Sets or removes the customer's `#plan` or `#anchor`.
    pub(super) fn storing(prefix: &str, customer: Owner, name: &str, value: Option<u64>) -> Self {
        let value = value.map(|value| format!(r#""value":"{value}","#)).unwrap_or_default();
        Self::of_customer(prefix, customer, name, format_args!(r#""change":"store",{value}"#))
    }

    pub(super) fn assigning(prefix: &str, customer: Owner, plan: &str, from: u64) -> Self {
        let (plan, from) = (Lower(plan), Time(from));
        Self::of_customer(
            prefix,
            customer,
            "#plan",
            format_args!(r#""change":"assign","plan":"{plan}","from":[{from}],"#),
        )
    }

    fn of_customer(prefix: &str, customer: Owner, name: &str, fields: fmt::Arguments<'_>) -> Self {
        let mut row = Self { is_lasting: true, ..Self::open(customer.stem(prefix), "") };
        row.add_key([&row.stem, name].concat());
        _ = write!(row.form, r#"{fields}"limits":["#);
        row.close()
    }
}

impl Rows<'_> {
    /// All the owners are in one slot, unless Redis is a single node.
    pub(super) fn decision(&self, mode: Mode, lookup: Option<Lookup>, parts: &[Part]) -> Row {
        let first =
            lookup.map(|lookup| lookup.customer).or(parts.iter().find_map(|part| part.owner));
        let mut owner = first.unwrap_or(Owner::GLOBAL);
        let mut row = Row::open(owner.stem(self.prefix), self.grant);
        row.form += match mode {
            Mode::Peek => r#""mode":"peek","#,
            Mode::Denied => r#""mode":"denied","#,
            Mode::Check | Mode::Lease { .. } => r#""mode":"check","#,
        };
        let finds_plan = lookup.is_some_and(|lookup| lookup.plan);
        if finds_plan {
            row.add_key([&row.stem, "#plan"].concat());
            list(&mut row.form, "plans", &self.compiled.terms().plans, |json, plan| {
                write!(json, r#""{}""#, Lower(plan.text()))
            });
        }
        if lookup.is_some_and(|lookup| lookup.anchor) {
            let at = row.add_key([&row.stem, "#anchor"].concat());
            _ = write!(row.form, r#""anchor_at":{at},"#);
        }
        self.open_limits(&mut row);

        let (mut stem, mut closings) = (row.stem.clone(), None);
        for (place, part) in parts.iter().enumerate() {
            if let Some(next) = part.owner.filter(|&next| next != owner) {
                (owner, stem) = (next, next.stem(self.prefix));
                closings = None;
            }
            row.form += if place == 0 { "{" } else { ",{" };
            if let Mode::Lease { block, urgent } = mode {
                _ = write!(row.form, r#""block":{block},"urgent":{urgent},"#);
            }
            let is_stock = part.spec(self.compiled).shape == Shape::Stock;
            row.is_lasting |=
                matches!(mode, Mode::Lease { .. }) || (mode == Mode::Check && is_stock);
            self.add_limit(&mut row, part, finds_plan, &stem, &mut closings);
        }
        row.close()
    }

    /// `part` keeps state.
    pub(super) fn change(&self, part: &Part, change: Change) -> Row {
        let mut row = Row::open(part.owner.unwrap_or(Owner::GLOBAL).stem(self.prefix), self.grant);
        let (name, cost, fields) = match change {
            Change::Refund(Receipt { life, added, pooled, at, till, rate, level }, units) => {
                let (at, till) = (Time(at), Time(till));
                let counts =
                    format!(r#""life":{life},"added":{added},"pooled":{pooled},"rate":{rate}"#);
                (
                    "refund",
                    units,
                    format!(r#""was":{{{counts},"at":[{at}],"till":[{till}],"level":"{level}"}},"#),
                )
            }
            Change::Force(units) => ("force", units, format!(r#""units":"{units}","#)),
            Change::Release(units) => ("release", units, String::new()),
            Change::SetStock(units) => ("set", units, String::new()),
            Change::Reset => ("reset", 0, String::new()),
            Change::Pause(length) => ("pause", 0, format!(r#""length":[{}],"#, Time(length))),
            Change::Leave => ("leave", 0, String::new()),
            Change::Renew => ("renew", 0, String::new()),
            Change::Override(None) => ("override", 0, String::new()),
            Change::Override(Some((max, till))) => {
                let (own, endless, till) = (max_for_script(max), till >= MAX_TIME, Time(till));
                ("override", 0, format!(r#""own":{own},"till":[{till}],"endless":{endless},"#))
            }
        };
        row.is_lasting = !matches!(change, Change::Leave | Change::Renew);
        _ = write!(row.form, r#""change":"{name}","#);
        self.open_limits(&mut row);
        row.form.extend(["{", &fields]);
        let stem = row.stem.clone();
        self.add_limit(&mut row, &Part { cost, ..*part }, false, &stem, &mut None);
        row.close()
    }

    fn open_limits(&self, row: &mut Row) {
        if let Some(anchor) = self.account.anchor {
            _ = write!(row.form, r#""anchor":{anchor},"#);
        }
        row.form += r#""limits":["#;
    }

    /// Ends a limit's JSON. `closings` is the place of the owner's `#closed`, once it has one.
    fn add_limit(
        &self,
        row: &mut Row,
        part: &Part,
        on_any_plan: bool,
        stem: &str,
        closings: &mut Option<usize>,
    ) {
        let (spec, plan) = (part.spec(self.compiled), self.account.plan);
        let plans = if on_any_plan { &spec.allowances } else { &spec.allowances[plan..=plan] };
        describe(&mut row.form, spec, plans, self.second);
        if let Some(lockout) = spec.lockout.filter(|_| self.locks_out) {
            _ = write!(row.form, r#""lockout":[{}],"#, Time(lockout));
        }
        // A cost above every max may round, as long as it stays above.
        _ = write!(row.values, ",{}", if part.cost > MAX_COUNT { 1 << 60 } else { part.cost });
        if part.owner.is_none() {
            // It has no keys, so it points past them all.
            return row.form += r#""at":1000}"#;
        }
        let closings = *closings.get_or_insert_with(|| row.add_key([stem, "#closed"].concat()));
        let state = state_key(stem, spec);
        let own_max = [&state, "#max"].concat();
        let log = matches!(spec.shape, Shape::SlidingLog { .. }).then(|| [&state, "#log"].concat());
        let at = row.add_key(state);
        row.keys.extend([own_max].into_iter().chain(log));
        _ = write!(row.form, r#""closings":{closings},"at":{at}}}"#);
    }
}

fn list<T>(
    json: &mut String,
    name: &str,
    items: impl IntoIterator<Item = T>,
    show: impl Fn(&mut String, T) -> fmt::Result,
) {
    json.extend(["\"", name, "\":["]);
    for (place, item) in items.into_iter().enumerate() {
        json.push_str(if place == 0 { "" } else { "," });
        _ = show(json, item);
    }
    json.push_str("],");
}

fn describe(json: &mut String, spec: &Spec, plans: &[Allowance], second: u64) {
    const DAY: u64 = 86_400 * SECOND;
    // A period's window is the longest that it can be, and an interval's the longest on any plan.
    let (kind, window) = match spec.shape {
        Shape::Gcra { window } => (r#""gcra""#, window),
        Shape::SlidingLog { window } => (r#""log""#, window),
        Shape::SlidingCounter { window } => (r#""counter""#, window),
        Shape::Fixed { window, .. } => (r#""window""#, window),
        Shape::Calendar { period: Period::Day, .. } => (r#""window","days":1"#, DAY),
        Shape::Calendar { period: Period::Week, .. } => (r#""window","days":7"#, 7 * DAY),
        Shape::Calendar { period: Period::Month, .. } => (r#""window","months":1"#, 31 * DAY),
        Shape::Calendar { period: Period::Year, .. } => (r#""window","months":12"#, 366 * DAY),
        Shape::Interval => {
            (r#""interval""#, spec.allowances.iter().map(|plan| plan.every).fold(0, u64::max))
        }
        Shape::Concurrency { .. } => (r#""permits""#, 0),
        Shape::Stock => (r#""stock""#, 0),
        Shape::Size => (r#""size""#, 0),
    };
    _ = write!(json, r#""kind":{kind},"window":[{}],"#, Time(window));
    if spec.shadow {
        *json += r#""shadow":true,"#;
    }
    if matches!(spec.anchor, Some(Anchor::Billing | Anchor::FirstRequest)) {
        *json += r#""anchored":true,"#;
    }

    list(json, "maxes", plans, |json, plan| match spec.shape {
        Shape::Interval => write!(json, "[{}]", Time(plan.every)),
        _ => write!(json, "{}", max_for_script(plan.max)),
    });
    match &spec.shape {
        Shape::Gcra { .. } => list(json, "bursts", plans, |json, plan| match plan.burst {
            Some(burst) => write!(json, "{}", max_for_script(burst)),
            None => json.write_str("false"),
        }),
        Shape::Fixed { boost: Some(boost), .. } => {
            _ = write!(json, r#""boost":[{},{}],"#, Time(boost.first), boost.times)
        }
        // The script knows no time zones, so it is sent the periods around the likely time.
        Shape::Calendar { period, zone: zone @ Some(_) } => {
            let around = |second| calendar::period_at(*period, zone.as_ref(), second);
            let present = around(second);
            let before = around(present.start.saturating_sub(1)).start;
            let ends = [before, present.start, present.end, around(present.end).end];
            list(json, "ends", ends, |json, end| write!(json, "{end}"));
        }
        _ => {}
    }
}
