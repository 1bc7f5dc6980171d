//! The IETF fields, as an independent parser reads them.

use crate::{MINUTE, NOON, clock, engine, limiter};
use http::HeaderMap;
use ratewell::http::{denial, headers};
use ratewell::{Limit, Limiter, Options, Request};
use serde_json::{Map, Value, json};
use sfv::{BareItem, List, ListEntry, Parser};
use std::time::{Duration, UNIX_EPOCH};

/// Each item's parameters, by its name.
fn field(headers: &HeaderMap, name: &str) -> Value {
    let list: List = Parser::new(headers[name].as_bytes()).parse().unwrap();
    let value = |value: &BareItem| match value.as_integer() {
        Some(integer) => json!(i64::from(integer)),
        None => json!(value.as_string().unwrap().as_str()),
    };
    let item = |entry: &ListEntry| {
        let ListEntry::Item(item) = entry else { panic!("{entry:?} is a list") };
        let parameters = item.params.iter().map(|(key, v)| (key.as_str().to_owned(), value(v)));
        let name = item.bare_item.as_string().unwrap().as_str().to_owned();
        (name, Value::Object(parameters.collect()))
    };
    list.iter().map(item).collect::<Map<_, _>>().into()
}

#[test]
fn every_kind_is_described() {
    let limiter = limiter([
        Limit::gcra(60, MINUTE),
        Limit::gcra(600, MINUTE).burst(20).named("bursty"),
        Limit::fixed(5, Duration::from_millis(250)).named("7-brief"),
        Limit::weekly(700),
        Limit::monthly(3_000),
        Limit::interval(MINUTE),
        Limit::concurrent(2),
        Limit::stock(9),
        Limit::size(9),
        Limit::daily(Limit::UNLIMITED),
        Limit::daily(1).shadow().named("trial"),
    ]);
    let headers = headers(&limiter.check("alice").unwrap().usage(), None);
    let policies = json!({
        "gcra": { "q": 60, "w": 60 },
        "bursty": { "q": 20 },
        "7-brief": { "q": 20, "w": 1 },
        "weekly": { "q": 700, "w": 604_800 },
        "monthly": { "q": 3_000, "w": 31 * 86_400 },
        "interval": { "q": 1, "w": 60 },
        "concurrency": { "q": 2, "qu": "concurrent-requests" },
        "stock": { "q": 9 },
    });
    assert_eq!(field(&headers, "ratelimit-policy"), policies);
    let states = field(&headers, "ratelimit");
    assert_eq!(states["gcra"], json!({ "r": 59, "t": 1, "a": 59, "w": 1 }));
    assert_eq!(states["interval"], json!({ "r": 0, "t": 60, "a": 0, "w": 60 }));
    assert_eq!(states["concurrency"], json!({ "r": 1, "a": 1 }));
    assert!(states.as_object().unwrap().keys().eq(policies.as_object().unwrap().keys()));
}

#[test]
fn qu_names_only_registered_units() {
    let engine = engine(
        r#"limits.traffic = { kind = "fixed", window = "1m", max = 100, unit = "bytes" }
           limits.words = { like = "traffic", unit = "tokens" }"#,
    );
    let request = Request::route("GET", "/")
        .subject(engine.subject("key").unwrap(), 1)
        .cost(engine.unit("bytes").unwrap(), 1)
        .cost(engine.unit("tokens").unwrap(), 1);
    let policies = field(&headers(&engine.usage_for(request), None), "ratelimit-policy");
    assert_eq!(policies["traffic"], json!({ "q": 100, "w": 60, "qu": "content-bytes" }));
    assert_eq!(policies["words"], json!({ "q": 100, "w": 60, "ratewell-unit": "tokens" }));
}

#[test]
fn integers_keep_to_fifteen_digits() {
    let headers = headers(&limiter([Limit::daily(10_u64.pow(15))]).usage(1), None);
    assert_eq!(field(&headers, "ratelimit-policy")["daily"]["q"], 999_999_999_999_999_u64);
    assert_eq!(field(&headers, "ratelimit")["daily"]["a"], 999_999_999_999_999_u64);
    assert_eq!(headers["x-ratelimit-limit"], "1000000000000000");
}

#[test]
fn no_field_is_an_empty_list() {
    assert!(headers(&limiter([Limit::daily(Limit::UNLIMITED)]).usage(1), None).is_empty());
}

#[test]
fn retry_after_is_true_and_never_before_the_denying_window() {
    for limit in [
        Limit::gcra(3, MINUTE),
        Limit::sliding_log(3, MINUTE),
        Limit::sliding_counter(3, MINUTE),
        Limit::fixed(3, MINUTE),
        Limit::fixed(3, MINUTE).boost(Duration::from_secs(10), 2),
        Limit::daily(3),
        Limit::interval(MINUTE),
    ] {
        let clock = clock();
        let options = Options::new().clock(&clock);
        let limiter = Limiter::with_options([limit.clone().named("it")], options).unwrap();
        for _ in 0..5 {
            let denied = std::iter::repeat_with(|| {
                clock.advance(Duration::from_millis(700));
                limiter.check(1).err()
            });
            let denied = denied.flatten().next().unwrap();
            let response = denial(&denied, &limiter.usage(1), None);
            let retry: u64 = response.headers()["retry-after"].to_str().unwrap().parse().unwrap();
            let state = &field(response.headers(), "ratelimit")["it"];
            assert_eq!((&state["w"], &state["t"]), (&json!(retry), &json!(retry)), "{limit:?}");
            clock.advance(Duration::from_secs(retry - 1));
            assert!(limiter.peek(1).is_err(), "{limit:?}");
            clock.advance(Duration::from_secs(1));
            assert!(limiter.peek(1).is_ok(), "{limit:?}");
        }
    }
}

#[test]
fn a_limit_that_is_closed_has_nothing_until_it_opens() {
    let limiter = limiter([Limit::gcra(60, MINUTE), Limit::monthly(9)]);
    drop(limiter.check_n(1, 9).unwrap());
    limiter.pause(1, Duration::from_secs(40 * 86_400));
    let headers = headers(&limiter.usage(1), None);
    assert_eq!(field(&headers, "ratelimit-policy")["monthly"]["w"], 31 * 86_400);
    let closed = json!({ "r": 0, "t": 40 * 86_400, "a": 0, "w": 40 * 86_400 });
    assert_eq!(field(&headers, "ratelimit"), json!({ "gcra": closed, "monthly": closed }));
}

#[test]
fn a_billing_window_is_given_only_where_it_is_certain() {
    const DAY: u64 = 86_400;
    let limiter = limiter([Limit::monthly(9).anchor_billing()]);
    // Days from 10 March, and the length of the period that holds that day.
    for (key, anchor, days) in [(1, 21, json!(31 * DAY)), (2, 5, json!(28 * DAY))] {
        limiter.set_anchor(key, UNIX_EPOCH + Duration::from_secs(NOON + anchor * DAY)).unwrap();
        let policies = field(&headers(&limiter.usage(key), None), "ratelimit-policy");
        assert_eq!(policies["monthly"]["w"], days);
    }
    // A period that ends on 30 April began on 30 or 31 March.
    let clock = clock();
    clock.advance(Duration::from_secs(30 * DAY));
    let limits = [Limit::monthly(9).anchor_billing()];
    let limiter = Limiter::with_options(limits, Options::new().clock(clock)).unwrap();
    limiter.set_anchor(1, UNIX_EPOCH + Duration::from_secs(NOON + 21 * DAY)).unwrap();
    let policies = field(&headers(&limiter.usage(1), None), "ratelimit-policy");
    assert_eq!(policies["monthly"], json!({ "q": 9 }));
}
