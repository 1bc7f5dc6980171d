//! Sliding logs that are very long, or half evicted.

use crate::servers::Server;
use crate::{SECOND, engine, options, reason, request, used};
use ratewell::{Limit, ManualClock, Reason};
use std::ops::Range;
use std::time::Duration;

const KEY: &str = "ratewell:1:{key:1:a}:log:sliding-log:1000000000000";
const WINDOW: Duration = Duration::from_secs(1_000);
const MILLISECOND: Duration = Duration::from_millis(1);

fn limits() -> [Limit; 1] {
    [Limit::sliding_log(1_000_000, WINDOW).named("log")]
}

/// Writes entries a millisecond apart from the manual clock's start, as so many checks would have.
fn fill(server: &Server, entries: u32, units: u32) {
    server.ask(&format!("DEL {KEY}#log\r\nSET {KEY} '0 {}'", entries * units));
    append(server, 0..entries / 1_000, units);
}

/// Adds an entry for each millisecond of these seconds to the list alone.
fn append(server: &Server, Range { start, end }: Range<u32>, units: u32) {
    let script = format!(
        "for s = {start}, {end} - 1 do local some = {{}} for ms = 0, 999 do \
         some[ms + 1] = string.format(\"%d %d {units}\", 1704067200 + s, ms * 1e6) end \
         redis.call(\"RPUSH\", KEYS[1], unpack(some)) end"
    );
    server.ask(&format!("EVAL '{script}' 1 {KEY}#log"));
}

/// Checks that no script since the last time has read more than a few thousand entries.
fn assert_bounded(server: &Server) {
    let stats = server.ask("INFO commandstats\r\nCONFIG RESETSTAT");
    let calls = |command| {
        let calls = stats.split(&format!("cmdstat_{command}:calls=")).nth(1).unwrap_or("0,");
        calls[..calls.find(',').unwrap()].parse::<u64>().unwrap()
    };
    assert!(
        calls("lrange") <= 2 * calls("evalsha") && calls("lindex") <= 45 * calls("evalsha"),
        "{stats}"
    );
    let log = server.ask("SLOWLOG GET 100000\r\nSLOWLOG RESET");
    for range in log.split("LRANGE\n").skip(1) {
        let [first, last] =
            [3, 5].map(|line| range.lines().nth(line).unwrap().parse::<i64>().unwrap());
        assert!((0..2_048).contains(&(last - first)), "{first} to {last}");
    }
}

#[tokio::test]
async fn a_long_log_takes_bounded_work_in_each_call() {
    let server = Server::with(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "100000"]);
    // The entries, their units, how many have expired, and the most calls that a reading may take.
    for (entries, units, expired, most_calls) in [
        (1_000_000, 1, 1_000_000, 1),
        (100_000, 1, 50_000, 1),
        (100_000, 2, 99_000, 1),
        (100_000, 2, 1_000, 1),
        (100_000, 2, 20_000, 10),
    ] {
        let clock = ManualClock::default();
        let engine = engine(&limits(), options(&server).clock(&clock)).await;
        fill(&server, entries, units);
        server.ask("SLOWLOG RESET");
        clock.advance(WINDOW + (expired - 1) * MILLISECOND);
        assert_eq!(used(&engine, "a").await, [u64::from((entries - expired) * units)]);
        assert!(engine.health().calls() <= most_calls);
        assert_eq!(server.line(&format!("LLEN {KEY}#log")), (entries - expired).to_string());
        assert_bounded(&server);
    }
}

#[tokio::test]
async fn a_long_log_under_a_small_max_is_denied_with_bounded_work_and_never_too_soon() {
    let server = Server::with(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "100000"]);
    let clock = ManualClock::default();
    let engine = engine(&limits(), options(&server).clock(&clock)).await;
    clock.advance(100 * SECOND);
    for (units, max, is_exact) in
        [(1, 5, true), (1, 50_000, true), (2, 5, true), (2, 199_001, true), (2, 150_000, false)]
    {
        fill(&server, 100_000, units);
        server.ask("SLOWLOG RESET");
        engine.set_override("log", "a", max.into(), None).await.unwrap();
        let exact = WINDOW - MILLISECOND * ((max - 1) / units + 1);
        let Some(Reason::RetryAfter(wait)) = reason(&engine, "a").await else { panic!("no wait") };
        assert!(
            wait == exact || (!is_exact && (exact..WINDOW).contains(&wait)),
            "{wait:?}, not {exact:?}"
        );
        assert_bounded(&server);
    }
}

#[tokio::test]
async fn a_refund_deep_in_a_long_log_takes_bounded_work() {
    let server = Server::with(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "100000"]);
    // The entries before the grant's and after it, what is kept of its 3 units, and the units that
    // are left when those before it have expired.
    for (before, after, kept, left) in
        [(50, 0, 0, 0), (0, 50, 0, 50_000), (25, 25, 2, 25_002), (25, 25, 0, 25_001)]
    {
        let clock = ManualClock::default();
        let engine = engine(&limits(), options(&server).clock(&clock)).await;
        fill(&server, before * 1_000, 1);
        clock.advance(before * SECOND);
        let three = request(&engine, "a").cost(engine.unit("requests").unwrap(), 3);
        let grant = engine.check(three).await.unwrap();
        append(&server, before + 1..before + 1 + after, 1);
        let others = u64::from(before + after) * 1_000;
        server.ask(&format!("SET {KEY} '0 {}'\r\nSLOWLOG RESET\r\nCONFIG RESETSTAT", others + 3));
        clock.advance((after + 1) * SECOND);

        grant.settle(kept).await.unwrap();
        let log = server.ask("SLOWLOG GET 100000");
        assert_eq!(log.matches("LPOS\n").count(), log.matches("MAXLEN\n").count());
        // `LREM` searches from the end that the sign of its count says.
        let counts = log.split("LREM\n").skip(1).map(|rest| rest.lines().nth(3).unwrap());
        let near_end = [(after, "-1"), (before, "1")].into_iter().find(|end| end.0 == 0);
        assert_eq!(Vec::from_iter(counts), Vec::from_iter(near_end.map(|end| end.1)));
        assert_bounded(&server);
        assert_eq!(used(&engine, "a").await, [others + kept]);
        clock.advance(WINDOW - (after + 1) * SECOND - MILLISECOND);
        assert_eq!(used(&engine, "a").await, [left]);
    }
}

#[tokio::test]
async fn a_log_whose_list_or_sum_is_evicted_is_forgiven() {
    let server = Server::new();
    for evicted in [KEY.to_owned(), format!("{KEY}#log")] {
        let clock = ManualClock::default();
        let engine =
            engine(&[Limit::sliding_log(3, WINDOW).named("log")], options(&server).clock(&clock))
                .await;
        server.ask("FLUSHALL");
        for _ in 0..3 {
            assert_eq!(reason(&engine, "a").await, None);
        }
        assert_eq!(server.line(&format!("DEL {evicted}")), "1");
        clock.advance(WINDOW / 2);
        for _ in 0..3 {
            assert_eq!(reason(&engine, "a").await, None);
        }
        clock.advance(WINDOW / 2);
        assert_eq!(
            (used(&engine, "a").await, reason(&engine, "a").await),
            (vec![3], Some(Reason::RetryAfter(WINDOW / 2)))
        );
    }
}
