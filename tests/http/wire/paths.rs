//! No spelling of a path reaches a handler free of its route's limits.

use super::{Server, by_alice, by_bearer, engine, handlers, request};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use ratewell::http::RateLimitLayer;
use std::collections::HashSet;

#[tokio::test]
async fn dots_do_not_lead_out_of_a_limited_route() {
    let server = Server::start(by_bearer(&engine(include_str!("../../../policies/payments.toml"))));
    for _ in 0..100 {
        let line = "GET /v1/payments/5/../../..";
        let refused = server.send(by_alice(line)).await;
        assert_eq!(refused.status(), 400);
        assert!(!refused.headers().contains_key("x-ratelimit-limit"));
        assert_eq!(server.status(request(line, &[])).await, 400);
    }
    assert_eq!(server.seen.calls(), 0);
}

#[tokio::test]
async fn an_odd_segment_is_still_a_segment() {
    let server = Server::start(by_bearer(&engine(
        r#"limits.pdf = { kind = "calendar", period = "day", max = 1 }
           buckets = { default = [], pdf = ["pdf"] }
           routes = [{ match = "POST /render/{theme}/pdf", bucket = "pdf" }]"#,
    )));
    for (path, status) in [("dark", 200), ("dark", 429), ("", 429), (".", 400), ("%2e", 400)] {
        assert_eq!(server.status(by_alice(&format!("POST /render/{path}/pdf"))).await, status);
    }
    assert_eq!(server.seen.calls(), 1);
}

#[tokio::test]
async fn a_subject_from_the_path_has_one_budget_however_it_is_spelt() {
    let server = Server::start(RateLimitLayer::new(engine(
        r#"ignore_path_case = true
           limits.posts = { kind = "calendar", period = "day", max = 1, per = "channel" }
           buckets = { default = [], posts = ["posts"] }
           routes = [{ match = "/c/{id}/posts", bucket = "posts", subjects = { channel = "{id}" } }]"#,
    )));
    for (path, status) in
        [("/c/a@b/posts", 200), ("/C/%61%40b/Posts/", 429), ("/c/A@b/posts", 200), ("/c/a@b", 200)]
    {
        assert_eq!(server.status(request(&format!("POST {path}"), &[])).await, status, "{path}");
    }
}

#[tokio::test]
async fn extra_slashes_are_no_part_of_a_subject() {
    let server = Server::start(RateLimitLayer::new(engine(
        r#"limits.reads = { kind = "calendar", period = "day", max = 1, per = "file" }
           routes = [{ match = "/files/{*id}", bucket = "default", subjects = { file = "{id}" } }]"#,
    )));
    for (path, status) in
        [("a/b/", 200), ("a/b", 429), ("a//b", 429), ("/a/b//", 429), ("a/", 200), ("a/./b", 400)]
    {
        let request = request(&format!("GET /files/{path}"), &[]);
        assert_eq!(server.status(request).await, status, "{path}");
    }
}

/// Paths near those of the routes: each segment is kept, replaced, or joined by an odd one.
fn any_path() -> impl Strategy<Value = String> {
    #[rustfmt::skip]
    let odd = &[
        "", "", ".", "..", "..", "%2e", ".%2E", "%2F", "%3F", "%23", "%", "%25", "a", "status",
        "%73tatus", "%72ender", "render", "files", "pdf", "%70df", "small%3Arun", "caf%c3%a9",
    ][..];
    let edits = vec((0..7_u8, select(odd)), 6);
    (select(&handlers::ROUTES[..]), edits).prop_map(|(route, edits)| {
        let segments =
            route.split('/').skip(1).zip(edits).map(|(segment, (edit, odd))| match edit {
                _ if segment.starts_with("{*") => {
                    format!("/{odd}{}", "/..".repeat(usize::from(edit) % 4))
                }
                _ if segment.starts_with('{') => format!("/{odd}"),
                0 if !segment.is_empty() => {
                    format!("/%{:02X}{}", segment.as_bytes()[0], &segment[1..])
                }
                1 => format!("/{odd}"),
                2 => format!("/{segment}/{odd}"),
                _ => format!("/{segment}"),
            });
        segments.collect()
    })
}

#[tokio::test]
async fn what_the_router_serves_from_a_limited_route_is_charged() {
    let limited: Vec<_> =
        handlers::ROUTES.into_iter().filter(|&route| route != "/files/status").collect();
    let server = Server::start(by_bearer(&engine(&format!(
        r#"limits.all = {{ kind = "calendar", period = "day", max = 1_000_000 }}
           buckets = {{ default = [], limited = ["all"] }}
           routes = [
               {{ match = "/files/status", bucket = "default" }},
               {{ match = {limited:?}, bucket = "limited" }},
           ]"#
    ))));
    let (mut runner, mut reached, mut refused) = (TestRunner::deterministic(), HashSet::new(), 0);
    for _ in 0..1_500 {
        let path = any_path().new_tree(&mut runner).unwrap().current();
        let response = server.send(by_alice(&format!("GET {path}"))).await;
        let route = response.headers().get("x-route").map(|route| route.to_str().unwrap());
        if let Some(route) = route.filter(|route| limited.contains(route)) {
            assert!(response.headers().contains_key("x-ratelimit-remaining"), "{path} is free");
            reached.insert(route.to_owned());
        }
        refused += usize::from(response.status() == 400);
    }
    assert_eq!(reached.len(), limited.len(), "{reached:?}");
    assert!(refused > 50, "{refused}");
}
