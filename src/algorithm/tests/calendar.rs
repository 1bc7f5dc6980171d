use crate::algorithm::calendar::period_at;
use crate::limit::Period;
use jiff::civil::date;
use jiff::{Timestamp, ToSpan, tz::Offset};

fn second(text: &str) -> u64 {
    text.parse::<Timestamp>().unwrap().as_second() as u64
}

#[test]
fn every_month_of_every_reading_is_jiffs() {
    let firsts = date(1970, 1, 1).series(1.month()).take_while(|day| day.year() < 2264);
    let firsts: Vec<_> = firsts
        .map(|day| Offset::UTC.to_timestamp(day.at(0, 0, 0, 0)).unwrap().as_second() as u64)
        .collect();
    for month in firsts.windows(2).map(|pair| pair[0]..pair[1]) {
        assert_eq!(period_at(Period::Month, None, month.start), month);
        assert_eq!(period_at(Period::Month, None, month.end - 1), month);
    }
}

#[test]
fn days_start_at_midnight_and_weeks_on_monday() {
    let (monday, day) = (second("2024-01-01T00:00:00Z"), 86_400);
    assert_eq!(period_at(Period::Day, None, monday + day - 1), monday..monday + day);
    for at in [monday, monday + 7 * day - 1] {
        assert_eq!(period_at(Period::Week, None, at), monday..monday + 7 * day);
    }
    assert_eq!(period_at(Period::Week, None, 0), 0..4 * day);
}

#[cfg(feature = "zones")]
#[test]
fn a_day_in_a_zone_runs_between_first_instants() {
    for (zone, start, end) in [
        ("Asia/Tokyo", "2024-01-01T00:00+09", "2024-01-02T00:00+09"),
        // The day after a change of clocks.
        ("America/New_York", "2024-03-11T00:00-04", "2024-03-12T00:00-04"),
        // Midnight is missing, at either end.
        ("America/Sao_Paulo", "2018-11-03T00:00-03", "2018-11-04T01:00-02"),
        ("America/Sao_Paulo", "2018-11-04T01:00-02", "2018-11-05T00:00-02"),
        // The next day is missing.
        ("Pacific/Apia", "2011-12-29T00:00-10", "2011-12-31T00:00+14"),
        // The clocks went back from 00:01 to 23:01.
        ("America/St_Johns", "2006-10-29T00:00-02:30", "2006-10-30T00:00-03:30"),
    ] {
        let (zone, day) = (crate::zone::Zone::load(zone).unwrap(), second(start)..second(end));
        for at in [day.start, day.start + 600, day.end - 1] {
            assert_eq!(period_at(Period::Day, zone.as_ref(), at), day, "{start}");
        }
    }
}

#[cfg(feature = "zones")]
#[test]
fn a_jump_from_before_midnight_starts_the_day() {
    let rule = jiff::tz::TimeZone::posix("AAA0BBB,J100/23:30,J300").unwrap();
    let day = second("2023-04-11T00:30+01")..second("2023-04-12T00:00+01");
    assert_eq!(period_at(Period::Day, Some(&crate::zone::Zone(rule)), day.start + 3_600), day);
}
