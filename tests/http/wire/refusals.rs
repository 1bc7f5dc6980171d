//! What a client is told.

use super::{Server, by_alice, by_bearer, engine, json, request};
use ratewell::http::{RateLimitLayer, Source};

#[tokio::test]
async fn a_401_says_how_to_authenticate() {
    let engine = engine(r#"limits.all = { kind = "calendar", period = "day", max = 1 }"#);
    for (source, challenge) in
        [(Source::bearer(), "Bearer"), (Source::header("x-api-key").unwrap(), "ApiKey")]
    {
        let server = Server::start(RateLimitLayer::new(engine.clone()).key(source));
        let response = server.send(request("GET /", &[])).await;
        assert_eq!(response.status(), 401);
        assert_eq!(response.headers()["www-authenticate"], challenge);
    }
}

#[tokio::test]
async fn a_request_with_no_key_can_count_against_its_address() {
    let engine = engine(
        r#"limits.key = { kind = "calendar", period = "day", max = 9 }
           limits.address = { like = "key", per = "ip", max = 3 }
           buckets = { default = ["key", "address"], keyless = ["address"] }"#,
    );
    let server = Server::start(
        by_bearer(&engine)
            .subject(engine.subject("ip").unwrap(), Source::client_address())
            .missing_subject_bucket(engine.bucket("keyless").unwrap()),
    );
    assert_eq!(server.status(by_alice("GET /")).await, 200);
    for status in [401, 401, 429] {
        assert_eq!(server.status(request("GET /", &[])).await, status);
    }
    assert_eq!((server.status(by_alice("GET /")).await, server.seen.calls()), (429, 1));
}

#[tokio::test]
async fn the_ietf_fields_say_when_more_is_available() {
    let server = Server::start(by_bearer(&engine(
        r#"limits.hour = { kind = "gcra", window = "1h", max = 60 }
           limits.brief = { kind = "fixed", window = "100ms", max = 10, unit = "calls" }
           routes = [{ match = "/brief", bucket = "default", cost = { calls = 1, requests = 0 } }]"#,
    )));
    for _ in 0..59 {
        server.send(by_alice("GET /")).await;
    }
    let last = server.send(by_alice("GET /")).await;
    assert_eq!(last.status(), 200);
    assert_eq!(last.headers()["ratelimit"], r#""hour";r=0;t=60;a=0;w=60"#);
    let brief = server.send(by_alice("GET /brief")).await;
    assert_eq!(brief.headers()["ratelimit-policy"], r#""brief";q=100;ratewell-unit="calls";w=1"#);
}

#[tokio::test]
async fn every_limit_that_is_used_up_is_named() {
    let server = Server::start(by_bearer(&engine(
        r#"limits.minute = { kind = "fixed", window = "1m", max = 1 }
           limits.roomy = { like = "minute", max = 5 }
           limits.day = { kind = "calendar", period = "day", max = 1 }"#,
    )));
    server.send(by_alice("GET /")).await;
    let denied = server.send(by_alice("GET /")).await;
    assert_eq!(json(&denied)["violated-policies"], serde_json::json!(["day", "minute"]));

    let head = server.send(by_alice("HEAD /")).await;
    assert_eq!((head.status().as_u16(), head.body().as_str()), (429, ""));
}

#[tokio::test]
async fn templates_name_limits_and_denials_have_headers() {
    let engine = engine(
        r#"limits.requests = { kind = "fixed", window = "1m", max = 5 }
           limits.tokens = { kind = "fixed", window = "1h", max = 1_000, unit = "tokens" }
           limits.prompt = { kind = "size", max = 800, unit = "tokens" }
           routes = [{ match = "/**", bucket = "default", cost = { tokens = 600 } }]
           [http]
           style = []
           headers.x-left = "{requests.remaining} requests, {Tokens.remaining} tokens"
           headers.x-tokens-reset = "{tokens.reset_after}s"
           headers.x-prompt = "{prompt.max}"
           headers.x-requests-retry = "{requests.retry_after}"
           [[http.denials]]
           limits = ["tokens"]
           headers = { x-upgrade = "/plans?from={plan}", x-prompt = "none" }
           body = { requests = "{requests.remaining}", reset = "{reset_after}" }"#,
    );
    let server = Server::start(by_bearer(&engine));
    let admitted = server.send(by_alice("GET /")).await;
    assert_eq!(admitted.headers()["x-left"], "4 requests, 400 tokens");
    assert_eq!(admitted.headers()["x-tokens-reset"], "3600s");
    assert_eq!(admitted.headers()["x-prompt"], "800");
    assert!(!admitted.headers().contains_key("x-upgrade"));

    let denied = server.send(by_alice("GET /")).await;
    assert_eq!(denied.headers()["x-upgrade"], "/plans?from=default");
    assert_eq!(denied.headers()["x-prompt"], "none");
    assert!(!denied.headers().contains_key("x-requests-retry"));
    assert_eq!(json(&denied), serde_json::json!({ "requests": 4, "reset": 3_600 }));

    let exposed = ratewell::http::header_names(&engine.policy());
    let names =
        ["retry-after", "x-left", "x-prompt", "x-requests-retry", "x-tokens-reset", "x-upgrade"];
    assert_eq!(exposed, names);
}
