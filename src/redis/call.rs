//! What a script is sent for one request: the names of its keys, and its limits in JSON.
//!
//! `docs/redis.md` describes the keys. Their layout has a version, which is in every name.

use crate::algorithm::calendar;
use crate::bounds::{MAX_COUNT, UNLIMITED};
use crate::decide::CompiledPolicy;
use crate::key::KeyBuf;
use crate::limit::Period;
use crate::name::Name;
use crate::policy::{Allowance, Shape, Spec};
use std::fmt::{self, Write};

const LAYOUT_VERSION: u32 = 1;
pub(super) const SECOND: u64 = 1_000_000_000;

/// Whose keys they are: a subject and its value, or nobody's for a global limit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Owner(Option<Name>, pub(super) KeyBuf);

impl Owner {
    pub(super) fn new(compiled: &CompiledPolicy, subject: Option<Name>, key: KeyBuf) -> Self {
        Self(
            subject,
            if subject.is_some() { compiled.shown(subject, key) } else { KeyBuf::NOTHING },
        )
    }

    /// The start of its keys. The braces choose the slot, so no byte of a value is left as one.
    fn stem(&self, prefix: &str) -> String {
        let mut stem = format!(
            "{prefix}:{LAYOUT_VERSION}:{{{}:{}:",
            Lower(self.0.map_or("global", Name::text)),
            self.1.form()
        );
        self.1.with_bytes(|bytes| {
            for &byte in bytes {
                if byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte) {
                    stem.push(byte.into())
                } else {
                    _ = write!(stem, "%{byte:02x}")
                }
            }
        });
        stem + "}:"
    }
}

/// One limit's part in a call.
#[derive(Clone)]
pub(super) struct Part {
    /// The limit's place in the policy.
    pub(super) limit: usize,
    /// `None` for a limit that keeps no state.
    pub(super) owner: Option<Owner>,
    pub(super) cost: u64,
    /// More fields for the script, each after a comma.
    pub(super) more: String,
}

/// The plan to decide on.
#[derive(Clone, Copy)]
pub(super) enum OnPlan {
    Known(usize),
    AssignedTo(Owner),
}

pub(super) struct Lower<'a>(pub(super) &'a str);

impl fmt::Display for Lower<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter| f.write_char(letter.to_ascii_lowercase()))
    }
}

/// Nanoseconds, as the scripts' seconds and nanoseconds.
pub(super) struct Time(pub(super) u64);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.0 / SECOND, self.0 % SECOND)
    }
}

pub(super) fn max_for_script(max: u64) -> i64 {
    if max == UNLIMITED { -1 } else { max as i64 }
}

/// A limit that keeps its name, kind and window keeps its key.
fn state_key(stem: &str, spec: &Spec) -> String {
    let mut key = format!("{stem}{}:{}", Lower(spec.name.text()), spec.shape.kind());
    match (spec.shape.window(), spec.shape.period()) {
        (Some(window), _) => _ = write!(key, ":{window}"),
        (_, Some(Period::Day)) => key += ":day",
        (_, Some(Period::Week)) => key += ":week",
        (_, Some(Period::Month)) => key += ":month",
        (_, Some(Period::Year)) => key += ":year",
        (None, None) => {}
    }
    key
}

/// What a script is to do with some limits, besides what each part says.
#[derive(Clone, Copy, Default)]
pub(super) struct Order<'a> {
    /// The holder of any permits.
    pub(super) grant: &'a str,
    /// More fields for the script, each before a comma.
    pub(super) fields: &'a str,
}

/// One request's part in a call to a script.
pub(super) struct Call {
    /// The start of a key in its slot.
    pub(super) stem: String,
    pub(super) keys: Vec<String>,
    /// Its limits, which many requests have in common.
    pub(super) form: String,
    /// Its grant and its costs, each after a comma.
    pub(super) row: String,
}

impl Call {
    /// All the owners are in one slot, unless Redis is a single node. `second` is about the
    /// server's time.
    pub(super) fn new(
        prefix: &str,
        compiled: &CompiledPolicy,
        plan: OnPlan,
        parts: &[&Part],
        Order { grant, fields }: Order<'_>,
        second: u64,
    ) -> Self {
        let terms = compiled.terms();
        let assignee = match plan {
            OnPlan::AssignedTo(owner) => Some(owner),
            OnPlan::Known(_) => None,
        };
        let mut owner = assignee
            .or(parts.iter().find_map(|part| part.owner))
            .unwrap_or(Owner(None, KeyBuf::NOTHING));
        let mut stem = owner.stem(prefix);

        let mut keys = Vec::with_capacity(1 + 2 * parts.len());
        keys.extend(assignee.map(|_| format!("{stem}#plan")));

        let mut json = String::with_capacity(128 + 128 * parts.len());
        let mut row = format!(r#","{grant}""#);
        json.extend(["{", fields]);
        if assignee.is_some() {
            list(&mut json, "plans", &terms.plans, |json, plan| {
                write!(json, r#""{}""#, Lower(plan.text()))
            });
        }
        json += r#""limits":["#;
        for (place, part) in parts.iter().enumerate() {
            let spec = &terms.limits[part.limit];
            json += if place == 0 { "{" } else { ",{" };
            describe(&mut json, spec, plan, second);
            // A cost above every max may round, as long as it stays above.
            _ = write!(row, ",{}", if part.cost > MAX_COUNT { 1 << 60 } else { part.cost });
            // A limit with no keys points past them all.
            _ = write!(
                json,
                r#""at":{}{}}}"#,
                if part.owner.is_some() { keys.len() + 1 } else { 1_000 },
                part.more
            );
            let Some(next) = part.owner else { continue };
            if next != owner {
                (owner, stem) = (next, next.stem(prefix));
            }
            let state = state_key(&stem, spec);
            let others = [
                Some(format!("{state}#max")),
                matches!(spec.shape, Shape::SlidingLog { .. }).then(|| format!("{state}#log")),
            ];
            keys.extend([state].into_iter().chain(others.into_iter().flatten()));
        }
        _ = write!(json, r#"],"keys":{}}}"#, keys.len());
        Self { stem, keys, form: json, row }
    }
}

fn list<T>(
    json: &mut String,
    name: &str,
    items: impl IntoIterator<Item = T>,
    show: impl Fn(&mut String, T) -> fmt::Result,
) {
    _ = write!(json, r#""{name}":["#);
    for (place, item) in items.into_iter().enumerate() {
        json.push_str(if place == 0 { "" } else { "," });
        _ = show(json, item);
    }
    json.push_str("],");
}

fn describe(json: &mut String, spec: &Spec, plan: OnPlan, second: u64) {
    let kind = match spec.shape {
        Shape::Gcra { .. } => "gcra",
        Shape::SlidingLog { .. } => "log",
        Shape::SlidingCounter { .. } => "counter",
        Shape::Fixed { .. } | Shape::Calendar { .. } => "window",
        Shape::Interval => "interval",
        Shape::Concurrency { .. } => "permits",
        Shape::Stock => "stock",
        Shape::Size => "size",
    };
    let window = spec
        .shape
        .window()
        .unwrap_or_else(|| spec.allowances.iter().map(|plan| plan.every).fold(0, u64::max));
    _ = write!(
        json,
        r#""kind":"{kind}","window":[{}],{}"#,
        Time(window),
        if spec.shadow { r#""shadow":true,"# } else { "" }
    );
    let plans: &[Allowance] = match plan {
        OnPlan::Known(plan) => &spec.allowances[plan..=plan],
        OnPlan::AssignedTo(_) => &spec.allowances,
    };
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
        // The script has no calendar, so it is sent the periods around the likely time.
        Shape::Calendar { period, zone } => {
            let around = |second| calendar::period_at(*period, zone.as_ref(), second);
            let present = around(second);
            let ends = [
                around(present.start.saturating_sub(1)).start,
                present.start,
                present.end,
                around(present.end).end,
            ];
            list(json, "ends", ends, |json, end| write!(json, "{end}"));
        }
        _ => {}
    }
}
