//! Billing periods begin where jiff says that whole periods from the anchor end.

use crate::harness::dice::Dice;
use jiff::{Span, Timestamp, ToSpan, tz::TimeZone};
use ratewell::{Engine, Limit, ManualClock, Options, Policy, Request};
use std::time::{Duration, SystemTime};

const NANOSECOND: Duration = Duration::from_nanos(1);

fn system_time(time: Timestamp) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_second() as u64)
}

/// The ends of long and short months, around leap days and the year 2100, and random instants.
fn anchors() -> Vec<Timestamp> {
    let dates =
        "2024-01-29 2024-01-30 2024-01-31 2024-02-29 2023-02-28 2023-12-31 2024-03-01 2096-02-29";
    let times =
        |date| ["00:00:00", "23:59:59"].map(|time| format!("{date}T{time}Z").parse().unwrap());
    let mut dice = Dice::new(&[1]);
    let random = |_| Timestamp::from_second((1 << 30) + dice.up_to(1 << 31) as i64).unwrap();
    dates.split(' ').flat_map(times).chain((0..20).map(random)).collect()
}

/// Uses up each period, from 15 before the anchor to 15 after, and asks again at its very end.
fn follows(limit: Limit, periods: fn(i64) -> Span) {
    let policy = Policy::builder().limit(limit.anchor_billing()).build().unwrap();
    for anchor in anchors() {
        let start = |count| {
            let start = anchor.to_zoned_datetime(TimeZone::UTC).saturating_add(periods(count));
            system_time(start.timestamp())
        };
        let clock = ManualClock::new(start(-15));
        let engine = Engine::with_options(policy.clone(), Options::new().clock(&clock)).unwrap();
        let (bucket, key) = (engine.bucket("default").unwrap(), engine.subject("key").unwrap());
        engine.set_anchor("stored", system_time(anchor)).unwrap();
        let requests = [
            Request::new(bucket).subject(key, "stored"),
            Request::new(bucket).subject(key, "named").anchor(system_time(anchor)),
        ];
        for count in -15..15 {
            let end = start(count + 1);
            for request in &requests {
                let usage = engine.check(request).unwrap().usage();
                assert_eq!(usage[0].reset_at(), Some(end), "period {count} from {anchor}");
            }
            clock.advance(end.duration_since(clock.now()).unwrap() - NANOSECOND);
            for request in &requests {
                assert_eq!(engine.check(request).unwrap_err().retry_after(), Some(NANOSECOND));
            }
            clock.advance(NANOSECOND);
        }
    }
}

#[test]
fn days() {
    follows(Limit::daily(1), ToSpan::days);
}

#[test]
fn weeks() {
    follows(Limit::weekly(1), ToSpan::weeks);
}

#[test]
fn months() {
    follows(Limit::monthly(1), ToSpan::months);
}

#[test]
fn years() {
    follows(Limit::yearly(1), ToSpan::years);
}
