//! The values of a template's placeholders.

use super::outcome::{Outcome, SECOND};
use crate::algorithm::calendar::period_at;
use crate::bounds::UNLIMITED;
use crate::limit::Period;
use crate::policy::http::{Part, Placeholder, Template};
use crate::policy::{Shape, Spec};
use std::borrow::Cow;

pub(super) const DAY_SECONDS: u64 = 86_400;

pub(super) enum Value<'a> {
    Number(u64),
    Text(Cow<'a, str>),
}

impl<'a> Outcome<'a> {
    /// A placeholder alone keeps its type, and may have no value. Anything else is text.
    #[inline(always)]
    pub(super) fn fill(&self, template: &'a Template) -> Option<Value<'a>> {
        match &template.0[..] {
            &[Part::Placeholder(placeholder, named)] => self.value_of(placeholder, named),
            [Part::Text(text)] => Some(Value::Text(text.into())),
            parts => Some(Value::Text(self.join(parts).into())),
        }
    }

    fn join(&self, parts: &[Part]) -> String {
        let mut joined = String::with_capacity(64);
        for part in parts {
            match part {
                Part::Text(text) => joined.push_str(text),
                &Part::Placeholder(placeholder, named) => match self.value_of(placeholder, named) {
                    Some(Value::Text(text)) => joined.push_str(&text),
                    Some(Value::Number(n)) => joined.push_str(itoa::Buffer::new().format(n)),
                    None => {}
                },
            }
        }
        joined
    }

    #[inline(always)]
    fn value_of(&self, placeholder: Placeholder, named: Option<usize>) -> Option<Value<'a>> {
        let (limit, status) = match named.or(self.denier) {
            Some(limit) => {
                (Some(limit), self.usage.statuses.iter().find(|status| status.index == limit))
            }
            None => (self.reported.map(|status| status.index), self.reported),
        };
        let text = |text: &'a str| Value::Text(text.into());
        Some(match placeholder {
            Placeholder::Limit => text(self.spec(limit?).name.text()),
            Placeholder::Label => text(&self.spec(limit?).label),
            Placeholder::Bucket => text(self.usage.terms.buckets[self.usage.bucket?].name.text()),
            Placeholder::Plan => text(self.usage.terms.plans[self.usage.plan].text()),
            Placeholder::RequestId => text(self.request_id?),
            Placeholder::Max => Value::Number(match status {
                Some(status) => status.max()?,
                None if limit == self.denier => self.denied?.max()?,
                None => max_of_size(self.spec(limit?), self.usage.plan)?,
            }),
            Placeholder::Used => Value::Number(status?.used()),
            Placeholder::Remaining => Value::Number(status?.remaining()?),
            Placeholder::RetryAfter => Value::Number(
                self.retry_after().filter(|_| named.is_none() || named == self.denier)?,
            ),
            Placeholder::ResetAfter => Value::Number(self.reset_after(status?)?.div_ceil(SECOND)),
            Placeholder::ResetAt => {
                Value::Text(rfc3339(self.reset_at(status?)?.div_ceil(SECOND)).into())
            }
            Placeholder::Window => Value::Text(window_of(self.spec(limit?), self.usage.plan)?),
        })
    }
}

/// A size keeps no state, so it has no status to ask.
fn max_of_size(spec: &Spec, plan: usize) -> Option<u64> {
    Some(spec.allowances[plan].max).filter(|&max| spec.shape == Shape::Size && max != UNLIMITED)
}

fn window_of(spec: &Spec, plan: usize) -> Option<Cow<'static, str>> {
    Some(match spec.shape {
        Shape::Calendar { period: Period::Day, .. } => "1 day".into(),
        Shape::Calendar { period: Period::Week, .. } => "1 week".into(),
        Shape::Calendar { period: Period::Month, .. } => "1 month".into(),
        Shape::Calendar { period: Period::Year, .. } => "1 year".into(),
        Shape::Interval => in_words(spec.allowances[plan].every).into(),
        _ => in_words(spec.shape.window()?).into(),
    })
}

/// Nanoseconds in the largest unit that divides them.
fn in_words(nanos: u64) -> String {
    let units = [
        (DAY_SECONDS * SECOND, "day"),
        (3_600 * SECOND, "hour"),
        (60 * SECOND, "minute"),
        (SECOND, "second"),
        (1_000_000, "millisecond"),
        (1_000, "microsecond"),
    ];
    let divides = |&(size, _): &(u64, &str)| nanos.is_multiple_of(size);
    let (size, unit) = units.into_iter().find(divides).unwrap_or((1, "nanosecond"));
    let count = nanos / size;
    format!("{count} {unit}{}", if count == 1 { "" } else { "s" })
}

/// A second since the Unix epoch, in UTC.
fn rfc3339(second: u64) -> String {
    let month_start = period_at(Period::Month, None, second).start;
    // 4,800 months take 146,097 days, and no month's middle strays far from that average.
    let months = (month_start / DAY_SECONDS + 15) * 4_800 / 146_097;
    let into_month = second - month_start;
    format!(
        "{}-{:02}-{:02}T{:02}:{:02}:{:02}Z",
        1970 + months / 12,
        1 + months % 12,
        1 + into_month / DAY_SECONDS,
        into_month / 3_600 % 24,
        into_month / 60 % 60,
        into_month % 60,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_agree_with_jiff_to_the_end_of_the_clock() {
        for second in (0..9_300_000_000).step_by(DAY_SECONDS as usize - 7) {
            let expected = jiff::Timestamp::from_second(second as i64).unwrap();
            assert_eq!(rfc3339(second), expected.to_string());
        }
    }
}
