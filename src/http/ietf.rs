//! `RateLimit-Policy` and `RateLimit`, of draft-ietf-httpapi-ratelimit-headers.
//!
//! Both are structured-field lists with an item for each limit. Names hold only letters, digits,
//! `-` and `_`, so they need no escapes inside a string.

use super::outcome::{Outcome, SECOND};
use super::template::DAY_SECONDS;
use crate::algorithm::calendar::period_at;
use crate::limit::Period;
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
        list.integer("q", status.max());
        match spec.shape {
            Shape::Concurrency { .. } => list.string("qu", "concurrent-requests"),
            Shape::Interval => {}
            _ if spec.unit.id() == NameId::REQUESTS => {}
            _ if spec.unit.matches("bytes") => list.string("qu", "content-bytes"),
            // `qu` takes registered units only. Without it a client reads the quota as requests,
            // which is still an upper bound.
            _ => list.string("ratewell-unit", spec.unit.text()),
        }
        list.integer("w", self.policy_window(status));
    }

    /// The seconds that the max in force is allowed for.
    fn policy_window(&self, status: &Status) -> Option<u64> {
        let spec = self.spec(status.index);
        let allowance = spec.allowances[self.usage.plan];
        Some(match spec.shape {
            // The max in force is then the burst, which belongs to no window.
            Shape::Gcra { .. } if allowance.burst.is_some() => return None,
            Shape::Interval => allowance.every.div_ceil(SECOND),
            Shape::Calendar { period: Period::Day, .. } => DAY_SECONDS,
            Shape::Calendar { period: Period::Week, .. } => 7 * DAY_SECONDS,
            Shape::Calendar { period: period @ (Period::Month | Period::Year), .. } => {
                // The middle of a month is in the same month in every zone.
                let middle = (self.reset_at(status)? / SECOND).saturating_sub(15 * DAY_SECONDS);
                let month = period_at(period, None, middle);
                month.end - month.start
            }
            _ => spec.shape.window()?.div_ceil(SECOND),
        })
    }

    fn describe_state(&self, status: &Status, list: &mut List) {
        // More is available once the wait is over, and `Retry-After` must not precede this window.
        let window = self.wait_for(status).or(status.gauge.reset).map(|wait| wait.div_ceil(SECOND));
        list.item(status.name());
        // Revisions 10 and 11 of the draft say `r` and `t`; revision 12 says `a` and `w`.
        for (available, within) in [("r", "t"), ("a", "w")] {
            list.integer(available, status.remaining());
            list.integer(within, window);
        }
    }
}
