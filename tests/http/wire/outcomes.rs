//! What a response does to its request's charges.

use super::{Layers, Server, by_alice, by_bearer, clock, engine, eventually, request, used};
use futures_util::future::join_all;
use http_body_util::BodyExt;
use ratewell::http::{Caller, RateLimitLayer, Source};
use ratewell::{Engine, Limit, Limiter, Options};
use std::time::{Duration, SystemTime};

/// All requests, successes, failures, and permits out.
const COUNTS: &str = r#"
    limits.all = { kind = "calendar", period = "day", max = 10 }
    limits.successes = { like = "all", count = "success" }
    limits.failures = { like = "all", count = "failure" }
    limits.permits = { kind = "concurrency", max = 1 }
"#;

fn counting() -> (Engine, Server) {
    let engine = engine(COUNTS);
    let server = Server::start(by_bearer(&engine).share_grants());
    (engine, server)
}

#[tokio::test]
async fn the_status_decides_unless_the_handler_has() {
    for (path, counts) in [
        ("/200", [1, 1, 0, 0]),
        ("/303", [1, 0, 1, 0]),
        ("/401", [1, 0, 1, 0]),
        ("/fail/200", [1, 0, 1, 0]),
        ("/succeed/401", [1, 1, 0, 0]),
        ("/settle/500", [3, 3, 3, 0]),
        ("/charge/200", [9, 9, 0, 0]),
    ] {
        let (engine, server) = counting();
        server.send(by_alice(&format!("GET {path}"))).await;
        assert_eq!(used(&engine), counts, "{path}");
    }
}

#[tokio::test]
async fn a_redirect_keeps_stock() {
    let server =
        Server::start(by_bearer(&engine(r#"limits.projects = { kind = "stock", max = 2 }"#)));
    assert_eq!(server.status(by_alice("POST /422")).await, 422);
    for status in [303, 303, 429, 429, 429] {
        assert_eq!(server.status(by_alice("POST /303")).await, status);
    }
}

#[tokio::test]
async fn each_limit_has_its_own_successes() {
    let engine = engine(
        r#"limits.usual = { kind = "calendar", period = "day", max = 10, count = "success" }
           limits.listed = { like = "usual", success = ["2xx", 303, "404"] }
           limits.created = { kind = "stock", max = 10, success = 201 }"#,
    );
    let server = Server::start(by_bearer(&engine));
    for status in [200, 201, 302, 303, 404, 500] {
        server.send(by_alice(&format!("POST /{status}"))).await;
    }
    assert_eq!(used(&engine), [2, 4, 1]);
}

#[tokio::test]
async fn a_body_that_breaks_or_a_panic_is_a_failure() {
    for (path, counts) in [("/broken", [1, 0, 0, 0]), ("/panic", [1, 0, 1, 0])] {
        let (engine, server) = counting();
        let response = server.begin(by_alice(&format!("GET {path}"))).await;
        assert!(async { response?.into_body().collect().await }.await.is_err());
        eventually(|| used(&engine) == counts).await;
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_is_charged_and_returns_its_permit() {
    let (engine, server) = counting();
    let waiting = tokio::spawn(server.begin(by_alice("GET /held/200")));
    eventually(|| server.seen.calls() == 1).await;
    waiting.abort();
    eventually(|| used(&engine) == [1, 1, 1, 0]).await;

    let mut body = server.begin(by_alice("GET /endless")).await.unwrap().into_body();
    body.frame().await.unwrap().unwrap();
    assert_eq!(server.status(by_alice("GET /")).await, 429);
    drop(body);
    eventually(|| used(&engine) == [2, 2, 1, 0]).await;
}

const LOGIN: &str = r#"
    [limits.guesses]
    kind = "fixed"
    window = "1m"
    max = 5
    per = ["user", "ip"]
    count = "failure"
    success = [303]
    lockout = "15m"
"#;

#[tokio::test]
async fn of_thirty_parallel_wrong_passwords_five_are_checked() {
    let clock = clock();
    let engine =
        Engine::with_options(LOGIN.parse().unwrap(), Options::new().clock(&clock)).unwrap();
    let server = Server::start(
        RateLimitLayer::new(engine.clone())
            .subject(engine.subject("user").unwrap(), Source::bearer())
            .subject(engine.subject("ip").unwrap(), Source::client_address()),
    );
    for _ in 0..8 {
        assert_eq!(server.status(by_alice("POST /303")).await, 303);
    }

    let guesses: Vec<_> =
        (0..30).map(|_| tokio::spawn(server.begin(by_alice("POST /held/401")))).collect();
    eventually(|| guesses.iter().filter(|guess| guess.is_finished()).count() == 25).await;
    server.seen.gate.add_permits(30);
    let statuses =
        join_all(guesses).await.into_iter().map(|guess| guess.unwrap().unwrap().status());
    assert_eq!(statuses.filter(|&status| status == 401).count(), 5);
    assert_eq!(server.seen.calls(), 8 + 5);

    clock.advance(Duration::from_secs(300));
    let locked = server.send(by_alice("POST /303")).await;
    assert_eq!(locked.headers()["retry-after"], "600");
    assert_eq!(locked.headers()["x-ratelimit-remaining"], "0");
    assert_eq!(locked.headers()["x-ratelimit-reset"], "1773144900");
    assert_eq!(locked.headers()["ratelimit"], r#""guesses";r=0;t=600;a=0;w=600"#);
    assert_eq!(server.status(request("POST /303", &[("authorization", "Bearer bob")])).await, 303);
    clock.advance(Duration::from_secs(600));
    assert_eq!(server.status(by_alice("POST /303")).await, 303);
}

#[tokio::test]
async fn a_caller_names_its_billing_anchor() {
    let limits = [Limit::monthly(9).anchor_billing(), Limit::yearly(99)];
    let limiter = Limiter::with_options(limits, Options::new().clock(clock())).unwrap();
    // 2025-12-20T00:00:00Z, so the period runs from 20 February to 20 March.
    let anchor = SystemTime::UNIX_EPOCH + Duration::from_secs(1_766_188_800);
    let layer = RateLimitLayer::new(limiter).caller(move |_| Caller::new().key(7).anchor(anchor));
    let response = Server::start(layer).send(request("GET /", &[])).await;
    assert_eq!(response.headers()["x-ratelimit-reset"], "1773964800");
    let policies = format!(r#""monthly";q=9;w={}, "yearly";q=99;w={}"#, 28 * 86_400, 365 * 86_400);
    assert_eq!(response.headers()["ratelimit-policy"], policies);
}

#[tokio::test]
async fn two_layers_report_the_tighter_and_share_both_grants() {
    let daily = |name, max| {
        engine(&format!("limits.{name} = {{ kind = 'calendar', period = 'day', max = {max} }}"))
    };
    let (outer, inner) = (daily("outer", 2), daily("inner", 1_000));
    let [outer_layer, inner_layer] =
        [&outer, &inner].map(|engine| by_bearer(engine).share_grants());
    let server = Server::with(Layers::Two { outer: outer_layer, inner: inner_layer });
    let response = server.send(by_alice("GET /settle")).await;
    assert_eq!((used(&outer), used(&inner)), (vec![2], vec![3]));
    let lines = |name| response.headers().get_all(name).iter().collect::<Vec<_>>();
    assert_eq!(lines("x-ratelimit-limit"), ["2"]);
    assert_eq!(lines("x-ratelimit-remaining"), ["0"]);
    let states = r#""outer";r=0;t=43200;a=0;w=43200, "inner";r=997;t=43200;a=997;w=43200"#;
    assert_eq!(lines("ratelimit"), [states]);

    let (outer, inner) = (by_bearer(&daily("same", 1_000)), by_bearer(&daily("same", 1)));
    let server = Server::with(Layers::Two { outer, inner });
    for status in [200, 429] {
        let response = server.send(by_alice("GET /")).await;
        assert_eq!(response.status(), status);
        assert_eq!(response.headers()["x-ratelimit-limit"], "1");
        assert_eq!(response.headers()["ratelimit-policy"], r#""same";q=1;w=86400"#);
    }
}

#[tokio::test]
async fn a_grant_is_optional() {
    let server = Server::start(by_bearer(&engine(COUNTS)));
    assert_eq!(server.status(by_alice("GET /settle")).await, 501);
}
