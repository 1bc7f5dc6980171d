//! Each of the five pricing pages.

use super::{Running, body_of, eventually, exhaust};
use crate::app::Config;
use futures_util::{StreamExt, stream};
use reqwest::Body;
use serde_json::json;
use std::time::Duration;

#[tokio::test]
async fn each_printed_request_ends_in_a_429_with_a_true_retry_after() {
    for (policy, allowed) in
        [("audio", 60), ("events", 100), ("memory", 10), ("payments", 30), ("speech", 100)]
    {
        let server = Running::start(policy).await;
        let (path, arguments) = server.sample.split_once(' ').unwrap_or((server.sample, ""));
        let method = if arguments.is_empty() { "GET" } else { "POST" };
        let body = arguments.split('\'').nth(1).unwrap_or_default();
        let request = || server.request(&format!("{method} {path}")).bearer_auth("k").body(body);

        let (passed, denied) = exhaust(request()).await;
        assert_eq!((passed, denied.status().as_u16()), (allowed, 429), "{policy}");
        assert_eq!(denied.headers()["x-ratelimit-remaining"], "0", "{policy}");
        let wait: u64 = denied.headers()["retry-after"].to_str().unwrap().parse().unwrap();
        server.clock.advance(Duration::from_secs(wait - 1));
        assert_eq!(request().send().await.unwrap().status(), 429, "{policy}");
        server.clock.advance(Duration::from_secs(1));
        assert_eq!(request().send().await.unwrap().status(), 200, "{policy}");
    }
}

#[tokio::test]
async fn speech_streams_and_caps_each_memo_by_plan() {
    let server = Running::with(Config { pace: Duration::ZERO, ..Config::new("speech") }).await;
    assert_eq!(server.memo("k", 5_000).await.text().await.unwrap().lines().count(), 50);
    assert_eq!(server.memo("k", 5_001).await.status(), 413);
    assert_eq!(server.memo("demo-pro", 5_001).await.status(), 200);
    assert_eq!(server.request("POST /v1/memo").send().await.unwrap().status(), 401);
    assert_eq!(server.request("GET /v1/usage").send().await.unwrap().status(), 401);

    let usage = server.usage("k").await;
    let daily = json!({ "max": 100, "used": 1, "remaining": 99, "reset_seconds": 43_200 });
    assert_eq!((&usage["plan"], &usage["limits"]["daily"]), (&json!("hobby"), &daily));
    assert_eq!(server.usage("demo-pro").await["plan"], "pro");
}

#[tokio::test]
async fn speech_holds_the_permit_until_the_client_hangs_up_and_still_charges() {
    let pace = Duration::from_secs(3_600);
    let server = Running::with(Config { pace, ..Config::new("speech") }).await;
    let mut speaking = server.memo("k", 200).await;
    assert!(speaking.chunk().await.unwrap().is_some());

    let second = server.memo("k", 1).await;
    assert_eq!(second.headers()["retry-after"], "1");
    assert_eq!(body_of(second).await["error"]["code"], "RATE_LIMIT_EXCEEDED");

    drop(speaking);
    eventually(async || server.used("k", "concurrent").await == 0).await;
    assert_eq!(server.used("k", "daily").await, 1);
}

#[tokio::test]
async fn audio_counts_successes_and_stored_bytes() {
    let server = Running::start("audio").await;
    assert_eq!(server.send("POST /v1/memo", "u", "not JSON").await.status(), 400);
    assert_eq!((server.used("u", "daily").await, server.used("u", "address").await), (0, 1));
    assert_eq!(server.send("POST /api/v1/uploads", "u", "12345").await.status(), 200);
    assert_eq!(server.used("u", "storage").await, 5);

    let health = server.request("GET /health").send().await.unwrap();
    assert!(health.status() == 200 && !health.headers().contains_key("x-ratelimit-limit"));
    let (passed, denied) = exhaust(server.request("POST /api/v1/auth/refresh")).await;
    assert_eq!(passed, 10);
    assert_eq!(denied.headers()["x-ratelimit-policy"], "per-endpoint");
}

#[tokio::test]
async fn audio_stops_a_chunked_upload_at_500_megabytes() {
    let server = Running::start("audio").await;
    let megabyte = bytes::Bytes::from(vec![0; 1_000_000]);
    let chunks = stream::repeat(megabyte).take(500).chain(stream::iter(["1".into()]));
    let body = Body::wrap_stream(chunks.map(std::io::Result::Ok).chain(stream::pending()));
    let upload = server.request("POST /api/v1/uploads").bearer_auth("u").body(body);
    let denied = upload.send().await.unwrap();
    assert_eq!(denied.status(), 413);
    assert_eq!(body_of(denied).await["limit"], 500_000_000);
    assert_eq!((server.used("u", "storage").await, server.used("u", "daily").await), (0, 0));
}

#[tokio::test]
async fn events_are_settled_and_authentication_picks_buckets() {
    let server = Running::start("events").await;
    server.send("POST /events", "k", json!([{}, 1, {}])).await;
    assert_eq!(server.used("k", "events").await, 2);

    let batch =
        |size| server.request("POST /events").bearer_auth("big").json(&vec![json!({}); size]);
    let too_large = batch(101).header("x-request-id", "r\"1").send().await.unwrap();
    assert_eq!(too_large.status(), 413);
    assert_eq!(body_of(too_large).await["error"]["requestId"], "r\"1");
    assert_eq!(exhaust(batch(100)).await.0, 100);
    assert_eq!(batch(1).send().await.unwrap().status(), 402);

    assert_eq!(exhaust(server.request("GET /eggs")).await.0, 20);
    assert_eq!(exhaust(server.request("GET /share/1")).await.0, 60);
    let scoped = server.send("GET /eggs", "scoped-1", "").await;
    assert_eq!(scoped.headers()["x-ratelimit-limit"], "200");
}

#[tokio::test]
async fn memory_counts_characters_until_one_is_deleted() {
    let server = Running::start("memory").await;
    let create = || server.request("POST /v1/characters").bearer_auth("k");
    let (passed, denied) = exhaust(create()).await;
    assert_eq!((passed, denied.headers().get("retry-after")), (3, None));
    assert_eq!(denied.headers()["x-ratelimit-bucket"], "WRITE");
    assert_eq!(body_of(denied).await["error"]["message"], "FREE allows 3 characters");
    assert_eq!(server.send("DELETE /v1/characters/1", "k", "").await.status(), 204);
    assert_eq!(exhaust(create()).await.0, 1);
}

#[tokio::test]
async fn payments_are_stricter_than_the_rest() {
    let server = Running::start("payments").await;
    let pay = server.send("POST /v1/payments", "demo-bulk", "").await;
    assert_eq!(pay.headers()["x-ratelimit-limit"], "300");
    assert_eq!(pay.headers()["x-ratelimit-reset"], ((crate::NOON + 60) * 1_000).to_string());
    let list = server.send("GET /v1/payments", "demo-bulk", "").await;
    assert_eq!(list.headers()["x-ratelimit-remaining"], "599");
}
