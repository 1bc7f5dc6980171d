//! Calendar and billing periods, as jiff works them out. Instants are in nanoseconds.

use super::scenario::Period;
use jiff::{Timestamp, ToSpan, tz::TimeZone};

/// The start and end of the calendar period that holds `wall`.
pub fn calendar(period: Period, zone: Option<&str>, wall: u128) -> (u128, u128) {
    let zone = zone.map_or(TimeZone::UTC, |name| TimeZone::get(name).unwrap());
    let today =
        Timestamp::from_nanosecond(wall as i128).unwrap().to_zoned_datetime(zone.clone()).date();
    let (first, length) = match period {
        Period::Day => (today, 1.day()),
        Period::Week => (today - today.weekday().to_monday_zero_offset().days(), 7.days()),
        Period::Month => (today.first_of_month(), 1.month()),
        Period::Year => (today.first_of_year(), 1.year()),
    };
    let [start, end] = [first, first + length].map(|date| {
        let start = date.to_zoned_datetime(zone.clone()).unwrap().start_of_day().unwrap();
        start.timestamp().as_nanosecond().max(0) as u128
    });
    (start, end)
}

/// The end of the billing period that holds `wall`: the first instant after it that is a whole
/// number of periods from the anchor.
pub fn billing_end(period: Period, anchor: u64, wall: u128) -> u128 {
    let anchor = Timestamp::from_second((anchor / 1_000_000_000) as i64).unwrap();
    let anchor = anchor.to_zoned_datetime(TimeZone::UTC);
    let edge = |count: i64| {
        let span = match period {
            Period::Day => count.days(),
            Period::Week => count.weeks(),
            Period::Month => count.months(),
            Period::Year => count.years(),
        };
        anchor.saturating_add(span).timestamp().as_nanosecond()
    };
    let most = match period {
        Period::Day | Period::Week => 200_000,
        Period::Month | Period::Year => 5_000,
    };
    let (mut before, mut after) = (-most, most);
    while after - before > 1 {
        let middle = i64::midpoint(before, after);
        *if edge(middle) > wall as i128 { &mut after } else { &mut before } = middle;
    }
    edge(after) as u128
}
