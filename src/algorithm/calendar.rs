//! Where days, weeks, months and years begin.

use crate::limit::Period;
use crate::zone::Zone;
use std::ops::Range;

const DAY: i64 = 86_400;

/// The period that holds `second`. Both are in seconds since the Unix epoch, and a period that
/// began before it is cut there.
pub(crate) fn period_at(period: Period, zone: Option<&Zone>, second: u64) -> Range<u64> {
    let second = second as i64;
    let Range { start, end } = match zone {
        Some(zone) => zoned(period, zone, second),
        None => {
            let days = days_of(period, second / DAY);
            days.start * DAY..days.end * DAY
        }
    };
    start.max(0) as u64..end as u64
}

/// The days of the period that holds `day`, all counted from 1970-01-01.
fn days_of(period: Period, day: i64) -> Range<i64> {
    match period {
        Period::Day => day..day + 1,
        Period::Week => {
            // Day 0 was a Thursday.
            let monday = day - (day + 3).rem_euclid(7);
            monday..monday + 7
        }
        Period::Month => {
            let month = month_of(day);
            first_day_of(month)..first_day_of(month + 1)
        }
        Period::Year => {
            let january = month_of(day).div_euclid(12) * 12;
            first_day_of(january)..first_day_of(january + 12)
        }
    }
}

/// Like `period_at`, for periods that run both ways from `anchor`, in UTC. Months and years keep
/// its day and time, or take the last day of a shorter month.
pub(crate) fn billing_period_at(period: Period, anchor: u64, second: u64) -> Range<u64> {
    let (anchor, second) = (anchor as i64, second as i64);
    let of_length = |length: i64| {
        let start = second - (second - anchor).rem_euclid(length);
        start..start + length
    };
    let of_months = |months: i64| {
        let first = month_of(anchor / DAY);
        let start_in = |month: i64| {
            let day = first_day_of(month) + anchor / DAY - first_day_of(first);
            day.min(first_day_of(month + 1) - 1) * DAY + anchor % DAY
        };
        let latest = first + (month_of(second / DAY) - first).div_euclid(months) * months;
        let month = if start_in(latest) <= second { latest } else { latest - months };
        start_in(month)..start_in(month + months)
    };
    let Range { start, end } = match period {
        Period::Day => of_length(DAY),
        Period::Week => of_length(7 * DAY),
        Period::Month => of_months(1),
        Period::Year => of_months(12),
    };
    start.max(0) as u64..end as u64
}

/// The month that holds `day`, counted from January 1970.
fn month_of(day: i64) -> i64 {
    // 4,800 months take 146,097 days, so this guess is off by at most one.
    let mut month = (day * 4_800).div_euclid(146_097) + 1;
    while first_day_of(month) > day {
        month -= 1;
    }
    month
}

/// The first day of `month`, counted from January 1970.
fn first_day_of(month: i64) -> i64 {
    // Years that start in March put the leap day last.
    let since_march_of_0 = month + 1970 * 12 - 2;
    let (year, month) = (since_march_of_0 / 12, since_march_of_0 % 12);
    year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719_468
}

#[cfg(feature = "zones")]
fn zoned(period: Period, zone: &Zone, second: i64) -> Range<i64> {
    use jiff::Timestamp;

    // Clock readings end in 2262, well inside jiff's range, so no fallback here is ever taken.
    let instant = |second| Timestamp::from_second(second).unwrap_or_default();
    let local = |second| second + i64::from(zone.0.to_offset(instant(second)).seconds());
    let first_instant_of = |day: i64| {
        let midnight = jiff::tz::Offset::UTC.to_datetime(instant(day * DAY));
        let start = zone.0.to_timestamp(midnight).unwrap_or_default().as_second();
        if local(start) == day * DAY {
            return start;
        }
        // The clocks jumped over midnight, and the day began at the jump.
        let jump = zone.0.preceding(instant(start + 1)).next();
        jump.map_or(start, |jump| jump.timestamp().as_second())
    };

    let days = days_of(period, local(second).div_euclid(DAY));
    let end = first_instant_of(days.end);
    if second < end {
        first_instant_of(days.start)..end
    } else {
        // The clocks went back across midnight, but the new period has begun.
        end..first_instant_of(days_of(period, days.end).end)
    }
}

#[cfg(not(feature = "zones"))]
fn zoned(_: Period, zone: &Zone, _: i64) -> Range<i64> {
    match *zone {}
}
