//! Durations as people write them: `"250ms"`, `"1 minute"`, `"1h30m"`, `"PT90S"`, `"00:01:30"`.

use super::decimal::{Decimal, TOO_LARGE, Why};
use super::node::Node;
use crate::error::Error;
use crate::name::excerpt;
use crate::policy::duration::{DAY, HOUR, MINUTE, SECOND};
use std::time::Duration;

const NOT_A_DURATION: Why =
    r#"is not a duration; write one such as "250ms", "60s", "1 minute", "1h30m" or "1d""#;
const NO_UNIT: Why = r#"needs a unit, as in "60s" or "1h30m""#;
const NO_FIXED_LENGTH: Why =
    r#"has no fixed length; write it in days, or use `kind = "calendar"` with a `period`"#;

pub(super) fn read(node: Node<'_>) -> Result<Duration, Error> {
    let text =
        node.word().map_err(|_| node.expected(r#"a duration with its unit, such as "60s""#))?;
    let refuse = |why| node.refuse(format!("`{}`: {:?} {why}", node.key(), excerpt(text)));
    parse(text).map(Duration::from_nanos).map_err(refuse)
}

pub(crate) fn parse(text: &str) -> Result<u64, Why> {
    let lower = text.to_lowercase();
    if let Some(iso) = lower.strip_prefix('p') {
        let (date, time) = iso.split_once('t').unwrap_or((iso, ""));
        return if date.contains('m') { Err(NO_FIXED_LENGTH) } else { sum(&[date, time].concat()) };
    }
    match lower.split(':').collect::<Vec<_>>()[..] {
        [_] => {}
        [hours, minutes, seconds] => return sum(&format!("{hours}h{minutes}m{seconds}s")),
        _ => return Err(r#"is ambiguous: name the units, as in "1h30m" or "1m30s""#),
    }
    // After hours, as in `1H30M`, it can only be minutes.
    if text.trim_start_matches(|c: char| !c.is_alphabetic()) == "M" {
        return Err(r#"is ambiguous: `M` could be minutes or months; write "m" for minutes"#);
    }
    sum(&lower)
}

/// Adds up numbers with units, from the largest unit to the smallest.
fn sum(text: &str) -> Result<u64, Why> {
    let (mut rest, mut total, mut previous_unit) = (text, 0_u64, u64::MAX);
    loop {
        let (number, after) = match Decimal::take(rest)? {
            Some(taken) => taken,
            // A unit alone, as in `window = "minute"`.
            None if text.len() > 2 && text.chars().all(char::is_alphabetic) => (Decimal::ONE, text),
            None => return Err(NOT_A_DURATION),
        };
        let (name, after) =
            after.split_at(after.find(|c: char| !c.is_alphabetic()).unwrap_or(after.len()));
        let unit = if name.is_empty() && after.is_empty() { Err(NO_UNIT) } else { unit(name) }?;
        if unit >= previous_unit {
            return Err(NOT_A_DURATION);
        }
        previous_unit = unit;
        total = total.checked_add(number.times(unit)?).ok_or(TOO_LARGE)?;
        if after.is_empty() {
            return Ok(total);
        }
        rest = after.trim_start_matches(|c: char| c == ',' || c.is_whitespace());
        rest = rest.strip_prefix("and").unwrap_or(rest);
    }
}

fn unit(name: &str) -> Result<u64, Why> {
    let singular = name.strip_suffix('s').filter(|word| word.chars().count() > 1);
    Ok(match singular.unwrap_or(name) {
        "ns" | "nsec" | "nanosecond" => 1,
        "us" | "µs" | "μs" | "usec" | "microsecond" => 1_000,
        "ms" | "msec" | "milli" | "millisecond" => 1_000_000,
        "s" | "sec" | "second" => SECOND,
        "m" | "min" | "minute" => MINUTE,
        "h" | "hr" | "hour" => HOUR,
        "d" | "day" => DAY,
        "w" | "wk" | "week" => 7 * DAY,
        "mo" | "mon" | "month" | "y" | "yr" | "year" => return Err(NO_FIXED_LENGTH),
        _ => return Err(NOT_A_DURATION),
    })
}
