//! `RateLimit-Policy` and `RateLimit`, of draft-ietf-httpapi-ratelimit-headers.
//!
//! Both are structured-field lists with an item for each limit. Names hold only letters, digits,
//! `-` and `_`, so they need no escapes inside a string.

use super::outcome::{Outcome, SECOND};
use super::template::DAY_SECONDS;
use crate::algorithm::calendar::{billing_period_at, period_at};
use crate::limit::{Anchor, Kind, Period};
use crate::name::NameId;
use crate::policy::Shape;
use crate::status::Status;

/// A structured field's integers have at most 15 digits.
const MAX_INTEGER: u64 = 999_999_999_999_999;

struct List(String);

impl List {
    fn new() -> Self {
        Self(String::with_capacity(96))
    }

    fn item(&mut self, name: &str) {
        self.0.extend([if self.0.is_empty() { "\"" } else { ", \"" }, name, "\""]);
    }

    fn integer(&mut self, key: &str, value: Option<u64>) {
        if let Some(value) = value {
            self.0.extend([";", key, "=", itoa::Buffer::new().format(value.min(MAX_INTEGER))]);
        }
    }

    fn string(&mut self, key: &str, value: &str) {
        self.0.extend([";", key, "=\"", value, "\""]);
    }
}

impl Outcome<'_> {
    /// The values of `RateLimit-Policy` and `RateLimit`, which must not be empty lists.
    pub(super) fn ietf_fields(&self) -> Option<[String; 2]> {
        self.enforced().next()?;
        let (mut policies, mut states) = (List::new(), List::new());
        for status in self.enforced() {
            self.describe_policy(status, &mut policies);
            self.describe_state(status, &mut states);
        }
        Some([policies.0, states.0])
    }

    fn describe_policy(&self, status: &Status, list: &mut List) {
        let spec = self.spec(status.index);
        list.item(status.name());
        let window = self.policy_window(status);
        let seconds = window.map(|window| window.div_ceil(SECOND));
        // The field has only whole seconds, so the quota grows with the window.
        let scaled = |max: u64| match (window, seconds) {
            (Some(window @ 1..), Some(seconds)) if seconds * SECOND != window => {
                let quota = u128::from(max) * u128::from(seconds * SECOND) / u128::from(window);
                quota.try_into().unwrap_or(u64::MAX)
            }
            _ => max,
        };
        list.integer("q", status.max().map(scaled));
        match spec.shape {
            Shape::Concurrency { .. } => list.string("qu", "concurrent-requests"),
            Shape::Interval => {}
            _ if spec.unit.id() == NameId::REQUESTS => {}
            _ if spec.unit.matches("bytes") => list.string("qu", "content-bytes"),
            // `qu` takes registered units only. Without it a client reads the quota as requests,
            // which is still an upper bound.
            _ => list.string("ratewell-unit", spec.unit.text()),
        }
        list.integer("w", seconds);
    }

    /// The nanoseconds that the max in force is allowed for.
    fn policy_window(&self, status: &Status) -> Option<u64> {
        let spec = self.spec(status.index);
        let allowance = spec.allowances[self.usage.plan];
        Some(match spec.shape {
            // The max in force is then the burst, which belongs to no window.
            Shape::Gcra { .. } if allowance.burst.is_some() => return None,
            Shape::Interval => allowance.every,
            Shape::Calendar { period: Period::Day, .. } => DAY_SECONDS * SECOND,
            Shape::Calendar { period: Period::Week, .. } => 7 * DAY_SECONDS * SECOND,
            Shape::Calendar { period, .. } if spec.anchor == Some(Anchor::Billing) => {
                // The reset of a limit that is closed may not be the end of its period.
                let end = self.reset_at(status).filter(|_| !status.closed)?;
                billing_seconds(period, end / SECOND)? * SECOND
            }
            Shape::Calendar { period, ref zone } => {
                let period = period_at(period, zone.as_ref(), status.wall / SECOND);
                // In whole days, whatever the zone's clocks do.
                (period.end - period.start + DAY_SECONDS / 2) / DAY_SECONDS * DAY_SECONDS * SECOND
            }
            _ => spec.shape.window()?,
        })
    }

    fn describe_state(&self, status: &Status, list: &mut List) {
        // More is available once the wait is over, and `Retry-After` must not precede this window.
        let window = self.wait_for(status).or_else(|| until_more(status));
        let window = window.map(|wait| wait.div_ceil(SECOND));
        list.item(status.name());
        // Revisions 10 and 11 of the draft say `r` and `t`; revision 12 says `a` and `w`.
        for (available, within) in [("r", "t"), ("a", "w")] {
            list.integer(available, status.remaining());
            list.integer(within, window);
        }
    }
}

/// Nanoseconds until a limit has more than it has now.
fn until_more(status: &Status) -> Option<u64> {
    let (reset, max, used) = (status.gauge.reset?, status.gauge.max, status.used());
    if status.kind != Kind::Gcra || status.closed || max == 0 || used < max {
        return Some(reset);
    }
    // A full bucket admits again as soon as one unit has drained. The level is rounded up, so this
    // is never early.
    let share = (u128::from(reset) * u128::from(used - max + 1)).div_ceil(used.into());
    Some(share as u64)
}

/// The length of the billing month or year that ends at the second `end`.
///
/// A period that ends on the last day of a short month may have an anchor on a later day, so its
/// start is not known.
fn billing_seconds(period: Period, end: u64) -> Option<u64> {
    let month = period_at(Period::Month, None, end);
    let days = (month.end - month.start) / DAY_SECONDS;
    let is_short = if period == Period::Year { days == 28 } else { days < 31 };
    let billed = billing_period_at(period, end, end.checked_sub(1)?);
    (!is_short || month.end - end > DAY_SECONDS).then_some(billed.end - billed.start)
}
