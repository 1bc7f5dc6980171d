//! A caller's peak is the least max that would have spared it.

use crate::{log_line, replay, rows};

/// Runs of requests and lulls, over midnight. Every seventh request fails.
fn traffic() -> String {
    let mut second = 42_600;
    let line = |n: u64| {
        second += [0, 0, 1, 0, 3, 0, 0, 11, 2, 0, 29][(n * n % 23 * (n / 40) % 11) as usize];
        log_line("192.0.2.1", second, "GET /", if n.is_multiple_of(7) { 500 } else { 200 })
    };
    (0..400).map(line).collect()
}

#[test]
fn a_max_of_the_peak_admits_all_and_one_less_does_not() {
    let log = traffic();
    for settings in [
        "kind = 'gcra', window = '1m', max = N, per = 'ip'",
        "kind = 'gcra', window = '1m', max = N, per = 'global', count = 'success'",
        "kind = 'gcra', window = '1m', max = 12, burst = N, per = 'ip'",
        "kind = 'sliding-log', window = '1m', max = N, per = 'ip'",
        "kind = 'sliding-counter', window = '1m', max = N, per = 'ip'",
        "kind = 'fixed', window = '1m', max = N, per = 'ip', lockout = '1h'",
        "kind = 'fixed', window = '5m', max = N, per = 'ip', anchor = 'first-request'",
        "kind = 'calendar', period = 'day', max = N, per = 'ip', count = 'failure'",
        "kind = 'stock', max = N, per = 'ip'",
    ] {
        let denials_and_peak = |max: u64| {
            let policy = format!("limits.a = {{ {} }}", settings.replace('N', &max.to_string()));
            let row = rows(&replay(&policy, &log, &[]).output()).remove(0);
            let mut figures = row.split(' ').map(|figure| figure.parse::<u64>().unwrap());
            (figures.next().unwrap(), figures.next().unwrap())
        };
        let (_, peak) = denials_and_peak(1);
        assert_eq!(denials_and_peak(peak), (0, peak), "{settings}");
        assert_ne!(denials_and_peak(peak - 1).0, 0, "{settings}");
    }
}

#[test]
fn permits_and_sizes_have_peaks_and_an_interval_has_none() {
    let policy = "[limits]
        calls = { kind = 'concurrency', max = 1 }
        length = { kind = 'size', unit = 'bytes', max = 10 }
        pace = { kind = 'interval', unit = 'polls', every = '1m' }";
    let trace = r#"{"key": "b", "cost": {"bytes": 30}, "repeat": 3}
        {"key": "c", "cost": {"polls": 1}, "repeat": 2}
        {"key": "a", "hold": 1}
        {"key": "a", "hold": 2}
        {"key": "a", "hold": 3}"#;
    let wanted = ["3 30 key b", "2 3 key a", "0 1 key b", "0 1 key c", "1 - key c"];
    assert_eq!(rows(&replay(policy, trace, &[]).output()), wanted);
}

#[test]
fn a_subject_from_the_path_is_a_caller() {
    let policy = "secret = 'ip'
        limits.a = { kind = 'stock', max = 1, per = ['channel', 'ip'] }
        routes = [{ match = '/c/{id}', bucket = 'default', subjects.channel = '{id}' }]";
    let log = ["GET /c/x", "GET /c/y", "GET /c/%78"].map(|request| log_line("a", 0, request, 200));
    let rows = rows(&replay(policy, log.concat(), &[]).output());
    assert!(rows[0].starts_with("1 2 channel x, ip #"), "{rows:?}");
    assert!(rows[1].starts_with("0 1 channel y, ip #"), "{rows:?}");
}

#[test]
fn a_huge_repeat_does_not_take_for_ever() {
    let trace = r#"{"key": "a", "repeat": 1000000000}"#;
    let summary = replay("limits.a = { kind = 'stock', max = 1 }", trace, &[]).output();
    assert_eq!(rows(&summary), ["999999999 100000 key a"]);
}
