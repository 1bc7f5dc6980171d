//! Headers and denials without tower. The traces in `tests/cases` cover the five policies.

use crate::{MINUTE, NOON, engine, json, limiter};
use http::Response;
use ratewell::http::denial;
use ratewell::policy::{Denial, Http, Json, Reset};
use ratewell::{Denied, Engine, Limit, Limiter, Options, Policy, Request};
use serde_json::json;
use std::time::Duration;

/// The first denial of one key's requests.
fn deny(limit: Limit, http: Http, request_id: Option<&str>) -> Response<String> {
    let policy = Policy::builder().limit(limit).http(http).build().unwrap();
    let engine = Engine::with_options(policy, Options::new().clock(crate::clock())).unwrap();
    let request = Request::route("GET", "/").subject(engine.subject("key").unwrap(), 1);
    let denied = std::iter::repeat_with(|| engine.check(&request).err()).flatten().next().unwrap();
    denial(&denied, &engine.usage_for(&request), request_id)
}

fn with_body(template: &str) -> Http {
    Http::new().denial(Denial::any().body(Json::array([template.into()])))
}

#[test]
fn the_default_body_is_a_problem() {
    let response = deny(Limit::gcra(1, MINUTE).named("minute"), Http::new(), None);
    assert_eq!(response.status(), 429);
    assert_eq!(response.headers()["content-type"], "application/problem+json");
    assert_eq!(response.extensions().get::<Denied>().unwrap().limit(), Some("minute"));
    let expected = json!({
        "type": "https://iana.org/assignments/http-problem-types#quota-exceeded",
        "title": "Quota Exceeded",
        "status": 429,
        "detail": "over the `minute` limit; retry after 60s",
        "violated-policies": ["minute"],
    });
    assert_eq!(json(&response), expected);
}

#[test]
fn a_status_alone_keeps_the_problem() {
    let response = deny(Limit::daily(1), Http::new().denial(Denial::any().status(402)), None);
    assert_eq!((response.status().as_u16(), &json(&response)["status"]), (402, &json!(402)));
}

#[test]
fn retry_after_is_sent_only_where_waiting_helps() {
    for (limit, status) in
        [(Limit::size(0), 413), (Limit::stock(1), 429), (Limit::concurrent(0), 429)]
    {
        let response = deny(limit, Http::new(), None);
        assert_eq!(response.status(), status);
        assert!(!response.headers().contains_key("retry-after"));
    }
}

#[test]
fn reset_is_told_three_ways() {
    for (reset, expected) in [
        (Reset::UnixSeconds, NOON + 2),
        (Reset::UnixMillis, NOON * 1_000 + 1_501),
        (Reset::Seconds, 2),
    ] {
        let limit = Limit::interval(Duration::from_micros(1_500_001));
        let response = deny(limit, Http::new().reset(reset), None);
        assert_eq!(response.headers()["x-ratelimit-reset"], expected.to_string());
    }
}

#[test]
fn time_that_passes_after_a_denial_does_not_move_the_reset() {
    for (limit, reset) in [
        (Limit::daily(1), 43_200),
        (Limit::fixed(1, MINUTE), 60),
        (Limit::gcra(1, MINUTE), 60),
        (Limit::sliding_log(1, MINUTE), 60),
        (Limit::interval(MINUTE), 60),
    ] {
        let clock = crate::clock();
        let limiter = Limiter::with_options([limit], Options::new().clock(&clock)).unwrap();
        let denied = limiter.check(1).and_then(|_| limiter.check(1)).unwrap_err();
        clock.advance(Duration::from_micros(5));
        let response = denial(&denied, &limiter.usage(1), None);
        assert_eq!(response.headers()["x-ratelimit-reset"], (NOON + reset).to_string());
    }
}

#[test]
fn windows_are_in_their_largest_whole_unit() {
    let fixed = |millis| Limit::fixed(1, Duration::from_millis(millis));
    for (limit, expected) in [
        (fixed(250), json!("250 milliseconds")),
        (fixed(90_000), json!("90 seconds")),
        (fixed(7_200_000), json!("2 hours")),
        (fixed(86_400_000), json!("1 day")),
        (Limit::weekly(1), json!("1 week")),
        (Limit::monthly(1), json!("1 month")),
        (Limit::interval(MINUTE), json!("1 minute")),
        (Limit::stock(1), json!(null)),
    ] {
        assert_eq!(json(&deny(limit, with_body("{window}"), None))[0], expected);
    }
}

#[test]
fn a_lone_placeholder_keeps_its_type() {
    for (template, expected) in [
        ("{used}", json!(2)),
        ("{used} ", json!("2 ")),
        ("{request_id}", json!(null)),
        ("<{request_id}>", json!("<>")),
        ("{{max}}", json!("{max}")),
        ("", json!("")),
        ("{reset_at}", json!("2026-03-11T00:00:00Z")),
    ] {
        assert_eq!(json(&deny(Limit::daily(2), with_body(template), None))[0], expected);
    }
}

#[test]
fn text_stays_text() {
    let text = "\",\"x\":{max}\\\r\nSet-Cookie: é\0";
    let body = Json::object([(text, "{request_id}".into()), ("label", "is {label}".into())]);
    let http = Http::new().header("x-id", "{request_id}").header("x-label", "{label}");
    let http = http.denial(Denial::any().body(body));
    let response = deny(Limit::daily(1).label("Büro \"7\""), http, Some(text));
    assert_eq!(response.headers()["content-type"], "application/json");
    assert_eq!(json(&response), json!({ text: text, "label": "is Büro \"7\"" }));
    assert_eq!(response.headers()["x-id"], "\",\"x\":{max}\\%0D%0ASet-Cookie: %C3%A9%00");
    assert_eq!(response.headers()["x-label"], "B%C3%BCro \"7\"");
}

#[test]
fn a_header_with_no_value_is_left_out() {
    let response = deny(Limit::daily(1), Http::new().header("x-id", "{request_id}"), None);
    assert!(!response.headers().contains_key("x-id"));
}

#[test]
fn a_policy_s_denials_answer_only_for_its_limits() {
    let engine = engine(include_str!("../../policies/memory.toml"));
    let request = Request::route("GET", "/v1/tier");
    let response = denial(&engine.check(&request).unwrap_err(), &engine.usage_for(&request), None);
    let expected = json!({
        "type": "about:blank",
        "title": "Unauthorized",
        "status": 401,
        "detail": "the request has no `key`",
    });
    assert_eq!(json(&response), expected);
}

#[test]
fn a_denial_outlives_a_reload_that_removes_its_limit() {
    let before = limiter([Limit::gcra(1, MINUTE)]);
    let denied = before.check(1).and_then(|_| before.check(1)).unwrap_err();
    let response = denial(&denied, &limiter([Limit::daily(5)]).usage(1), None);
    assert_eq!(response.status(), 429);
    assert_eq!(response.headers()["retry-after"], "60");
}
