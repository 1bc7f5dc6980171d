//! A bad setting is an error that names the setting and its range.

use crate::*;
use ratewell::ErrorKind;

const MOST: u64 = 1_000_000_000_000_000;

#[track_caller]
fn assert_refused(result: Result<Limiter, ratewell::Error>, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Setting, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
}

#[test]
fn an_amount_is_good_up_to_its_most_and_no_further() {
    type Make = fn(u64) -> Limit;
    let limits: [(Make, &str, u64); 9] = [
        (|max| Limit::gcra(max, SECOND), "`max`", MOST),
        (|burst| Limit::gcra(1, SECOND).burst(burst), "`burst`", MOST),
        (|max| Limit::sliding_log(max, SECOND), "`max`", 1_000_000),
        (|max| Limit::sliding_counter(max, SECOND), "`max`", MOST),
        (|max| Limit::fixed(max, SECOND), "`max`", MOST),
        (Limit::monthly, "`max`", MOST),
        (Limit::concurrent, "`max`", 1_000_000_000),
        (Limit::stock, "`max`", MOST),
        (Limit::size, "`max`", MOST),
    ];
    for (limit, setting, most) in limits {
        assert!(Limiter::new([limit(most)]).unwrap().check_n(1, most).is_ok());
        for bad in [most + 1, u64::MAX - 1] {
            let range = format!("0 to {most}");
            assert_refused(Limiter::new([limit(bad).named("mine")]), &["`mine`", setting, &range]);
        }
    }
}

#[test]
fn a_time_is_good_from_1_ms_to_366_days() {
    type Make = fn(Duration) -> Limit;
    let limits: [(Make, &str); 6] = [
        (|window| Limit::gcra(1, window), "`window`"),
        (|window| Limit::sliding_log(1, window), "`window`"),
        (|window| Limit::sliding_counter(1, window), "`window`"),
        (|window| Limit::fixed(1, window), "`window`"),
        (Limit::interval, "`every`"),
        (|hold| Limit::concurrent(1).max_hold(hold), "`max_hold`"),
    ];
    let (least, most) = (Duration::from_millis(1), 366 * DAY);
    for (limit, setting) in limits {
        assert!(Limiter::new([limit(least), limit(most)]).is_ok());
        for bad in [Duration::ZERO, least - NANOSECOND, most + NANOSECOND, Duration::MAX] {
            assert_refused(Limiter::new([limit(bad)]), &[setting, "1ms to 366d"]);
        }
    }
}

#[test]
fn a_boost_fits_its_window_and_its_kind() {
    let boosted = |first, times| Limiter::new([Limit::fixed(1, MINUTE).boost(first, times)]);
    assert_refused(boosted(HOUR, 2), &["`boost.first`", "to 1m"]);
    assert_refused(boosted(SECOND, 0), &["`boost.times`", "1 to 1000"]);
    assert_refused(Limiter::new([Limit::daily(1).boost(SECOND, 2)]), &["`boost`", "`calendar`"]);
}

#[test]
fn an_option_out_of_range_is_refused() {
    let with = |options| Limiter::with_options([Limit::daily(1)], options);
    assert_refused(with(Options::new().max_keys(0)), &["max_keys", "at least 1"]);
    assert_refused(with(Options::new().capacity(usize::MAX)), &["capacity", "0 to 1000000000"]);
    assert_refused(with(Options::new().alerts([101], |_| {})), &["alerts", "1 to 100"]);
}

#[test]
fn a_limiter_has_0_to_64_limits() {
    let of = |count| Limiter::new(vec![Limit::sliding_counter(1, DAY); count]);
    assert!(of(0).unwrap().check(1).is_ok());
    assert_eq!(of(64).unwrap().check(1).unwrap().usage().len(), 64);
    assert!(of(65).unwrap_err().to_string().contains("the most is 64"));
}
