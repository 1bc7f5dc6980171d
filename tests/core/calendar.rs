//! Days, weeks and months against jiff, from 1970 to 2200.

use crate::*;
use jiff::civil::{Date, Weekday, date};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use std::time::SystemTime;

/// The first instant of each day from `first` to `last`. A day that the zone skipped is left out.
fn days(zone: &str, first: Date, last: Date) -> impl Iterator<Item = (Date, SystemTime)> {
    let zone = TimeZone::get(zone).unwrap();
    first.series(1.day()).take_while(move |&day| day <= last).filter_map(move |day| {
        let noon = day.at(12, 0, 0, 0).to_zoned_datetime(zone.clone()).unwrap();
        (noon.date() == day)
            .then(|| (day, noon.start_of_day().unwrap().timestamp().try_into().unwrap()))
    })
}

/// Each period ends just where the next one starts, seen from its first and its last instant.
fn assert_periods(limit: Limit, mut starts: impl Iterator<Item = SystemTime>) {
    let mut start = starts.next().unwrap();
    let clock = ManualClock::new(start);
    let limiter = Limiter::with_options([limit.clone()], Options::new().clock(&clock)).unwrap();
    for end in starts {
        let at = || format!("{} {limit:?}", Timestamp::try_from(start).unwrap());
        assert!(limiter.check(()).is_ok(), "{}", at());
        clock.set_wall(end - NANOSECOND);
        assert_eq!(limiter.check(()).unwrap_err().retry_after(), Some(NANOSECOND), "{}", at());
        assert_eq!(limiter.usage("unused")[0].reset_at(), Some(end), "{}", at());
        clock.set_wall(end);
        start = end;
    }
}

fn assert_calendar(zone: &str, first: Date, last: Date) {
    let days: Vec<_> = days(zone, first, last).collect();
    let starts = |is_start: fn(Date) -> bool| {
        days.iter().filter(move |&&(day, _)| is_start(day)).map(|&(_, start)| start)
    };
    assert_periods(Limit::daily(1).zone(zone), starts(|_| true));
    assert_periods(Limit::weekly(1).zone(zone), starts(|day| day.weekday() == Weekday::Monday));
    assert_periods(Limit::monthly(1).zone(zone), starts(|day| day.day() == 1));
}

#[test]
fn every_period_in_utc() {
    assert_calendar("UTC", date(1970, 1, 1), date(2201, 1, 1));
}

#[test]
fn every_period_in_zones_with_odd_days() {
    for (zone, years) in [
        ("America/New_York", 2190..2201),
        ("Europe/London", 1971..1974),
        // Midnight is missing, or 23:00 comes twice.
        ("America/Sao_Paulo", 2014..2020),
        // Midnight is missing, or comes twice.
        ("America/Havana", 2020..2026),
        // The first midnight of a month is missing.
        ("America/Asuncion", 2017..2024),
        // The clocks went back from 00:01 to the day before.
        ("America/St_Johns", 2005..2008),
        // A whole day is missing.
        ("Pacific/Apia", 2011..2013),
        ("Australia/Lord_Howe", 2024..2026),
        ("Asia/Kathmandu", 1985..1987),
    ] {
        assert_calendar(zone, date(years.start, 1, 1), date(years.end, 1, 1));
    }
}

#[test]
fn a_day_with_a_clock_change_is_23_or_25_hours_long() {
    for (zone, start, hours) in [
        ("America/New_York", "2024-03-10T05:00:00Z", 23),
        ("America/New_York", "2024-11-03T04:00:00Z", 25),
        ("America/Sao_Paulo", "2018-11-04T03:00:00Z", 23),
    ] {
        let (limiter, clock) = limiter([Limit::daily(1).zone(zone)]);
        clock.set_wall(start.parse::<Timestamp>().unwrap().try_into().unwrap());
        assert_eq!(limiter.usage(1)[0].reset_after(), Some(hours * HOUR));
    }
}
