//! Times as servers log them. Each comes out as nanoseconds since the Unix epoch.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub(super) fn parse(text: &str) -> Option<u64> {
    let stamp = common(text).or_else(|| text.parse().ok()).or_else(|| wall(text))?;
    in_range(stamp.as_nanosecond())
}

/// Seconds, milliseconds, microseconds or nanoseconds: whichever makes it a time after 1973.
pub(super) fn from_unix(number: f64) -> Option<u64> {
    // A float holds a present time to about a quarter of a microsecond.
    let micros = match number {
        ..1e11 => number * 1e6,
        ..1e14 => number * 1e3,
        ..1e17 => number,
        _ => number / 1e3,
    };
    in_range((micros.round() as i128).checked_mul(1_000)?)
}

/// The engine's clock runs from 1970 to 2262.
fn in_range(nanos: i128) -> Option<u64> {
    i64::try_from(nanos).ok()?.try_into().ok()
}

/// `10/Mar/2026:13:55:36 -0700`, perhaps with a fraction of a second.
fn common(text: &str) -> Option<Timestamp> {
    fn take<'a>(rest: &mut &'a str, end: u8) -> Option<&'a str> {
        let at = rest.bytes().position(|byte| byte == end)?;
        let taken = &rest[..at];
        *rest = &rest[at + 1..];
        Some(taken)
    }
    let rest = &mut { text };
    let (day, month) = (take(rest, b'/')?.parse().ok()?, take(rest, b'/')?);
    let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month))? as i8 + 1;
    let year = take(rest, b':')?.parse().ok()?;
    let (hour, minute) = (take(rest, b':')?.parse().ok()?, take(rest, b':')?.parse().ok()?);
    let (second, fraction) = take(rest, b' ')?.split_at_checked(2)?;
    let nanos = if fraction.is_empty() { 0.0 } else { fraction.parse::<f64>().ok()? * 1e9 };
    let (second, nanos) = (second.parse().ok()?, nanos.round() as i32);
    let time = DateTime::new(year, month, day, hour, minute, second, nanos).ok()?;
    let offset = i32::from(rest.parse::<i16>().ok().filter(|_| rest.len() == 5)?);
    let offset = Offset::from_seconds(offset / 100 * 3_600 + offset % 100 * 60).ok()?;
    offset.to_timestamp(time).ok()
}

/// Caddy's `2026/03/10 13:55:36.123`, which is in UTC.
fn wall(text: &str) -> Option<Timestamp> {
    Offset::UTC.to_timestamp(DateTime::strptime("%Y/%m/%d %H:%M:%S%.f", text).ok()?).ok()
}
