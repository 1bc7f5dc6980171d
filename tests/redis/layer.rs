//! The tower layer on the Redis engine, behind a real server.

use crate::servers::Server;
use crate::{SECOND, YEAR, engine, options, policy, until, used};
use axum::Router;
use axum::body::Bytes;
use axum::routing::post;
use futures_util::{FutureExt, StreamExt, stream};
use ratewell::http::{RateLimitLayer, SharedGrant, Source};
use ratewell::redis::Engine;
use ratewell::{Limit, ManualClock, Wait};
use reqwest::{Body, Response};

fn by_bearer(engine: &Engine) -> RateLimitLayer {
    RateLimitLayer::new(engine.clone()).key(Source::bearer())
}

async fn serve(app: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

async fn send(url: &str, body: impl Into<Body>) -> Response {
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    client.post(url).bearer_auth("a").body(body).send().await.unwrap()
}

#[tokio::test]
async fn the_headers_are_the_same_and_the_status_decides() {
    let server = Server::new();
    let limits = [Limit::gcra(2, YEAR), Limit::concurrent(9), Limit::gcra(9, YEAR).count_failure()];
    let engine = engine(&limits, options(&server)).await;
    let url = serve(Router::new().route("/", post(async || "ok")).layer(by_bearer(&engine))).await;
    for (path, status, remaining) in [("/", 200, "1"), ("/missing", 404, "0"), ("/", 429, "0")] {
        let response = send(&format!("{url}{path}"), "").await;
        assert_eq!(response.status(), status);
        assert_eq!(response.headers()["x-ratelimit-remaining"], remaining);
    }
    until("the success is refunded", async || used(&engine, "a").await == [2, 0, 1]).await;
}

#[tokio::test]
async fn the_headers_show_a_settlement_or_refund_as_they_do_in_process() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let handler = async |grant: SharedGrant, real: String| {
        grant.charge(9).await.unwrap();
        match real.parse() {
            Ok(real) => grant.settle(real).unwrap(),
            Err(_) => grant.refund(),
        }
    };
    for limit in [
        Limit::gcra(100, 1_000 * SECOND),
        Limit::sliding_log(100, YEAR),
        Limit::sliding_counter(100, YEAR),
        Limit::daily(100),
    ] {
        let limits = [limit];
        let shared = engine(&limits, options(&server).clock(&clock)).await;
        let local = ratewell::Options::new().clock(&clock);
        let local = ratewell::Engine::with_options(policy(&limits), local).unwrap();
        let mut urls = Vec::new();
        for layer in [by_bearer(&shared), RateLimitLayer::new(local).key(Source::bearer())] {
            urls.push(serve(Router::new().fallback(handler).layer(layer.share_grants())).await);
        }
        for (real, remaining) in [("none", "100"), ("3", "97"), ("25", "72"), ("none", "72")] {
            let responses = [send(&urls[0], real).await, send(&urls[1], real).await];
            let [shared, local] = responses.each_ref().map(|response| {
                ["x-ratelimit-remaining", "x-ratelimit-reset"].map(|name| &response.headers()[name])
            });
            assert_eq!(shared, local, "{limits:?} settled to {real}");
            assert_eq!(shared[0], remaining);
        }
    }
}

#[tokio::test]
async fn the_headers_show_a_refund_to_a_leased_block() {
    let server = Server::new();
    let engine =
        engine(&[Limit::daily(100).count_success()], options(&server).leased("daily")).await;
    let url = serve(Router::new().route("/", post(async || "ok")).layer(by_bearer(&engine))).await;
    let response = send(&format!("{url}/missing"), "").await;
    assert_eq!(response.headers()["x-ratelimit-remaining"], "100");
}

#[tokio::test]
async fn a_chunked_body_is_metered() {
    let server = Server::new();
    let limits = [Limit::size(5_000).unit("bytes"), Limit::stock(8_000).unit("bytes")];
    let engine = engine(&limits, options(&server)).await;
    let layer = by_bearer(&engine).meter_body(engine.unit("bytes").unwrap());
    let url =
        serve(Router::new().fallback(async |body: Bytes| body.len().to_string()).layer(layer))
            .await;
    let chunks = |count| stream::repeat_with(|| std::io::Result::Ok(vec![0; 1_000])).take(count);
    let unfinished = |count| Body::wrap_stream(chunks(count).chain(stream::pending()));
    let key = engine.subject("key").unwrap();
    let stored = async || engine.usage(key, "a").await.unwrap()[0].used();

    assert_eq!(send(&url, unfinished(6)).await.status(), 413);
    until("the stock is back", async || stored().await == 0).await;
    assert_eq!(send(&url, Body::wrap_stream(chunks(5))).await.text().await.unwrap(), "5000");
    assert_eq!(send(&url, unfinished(4)).await.status(), 429);
    until("the stock is back", async || stored().await == 5_000).await;
}

#[tokio::test]
async fn a_refund_during_a_charge_covers_it() {
    let server = Server::new();
    let engine = engine(&[Limit::gcra(100, YEAR)], options(&server)).await;
    let handler = async |grant: SharedGrant| {
        let mut charging = Box::pin(grant.charge(10));
        assert!(charging.as_mut().now_or_never().is_none());
        assert_eq!(grant.usage()[0].used(), 1);
        assert!(grant.settle(5).is_err());
        grant.refund();
        charging.await
    };
    let url = serve(Router::new().fallback(handler).layer(by_bearer(&engine).share_grants())).await;
    assert_eq!(send(&url, "").await.status(), 200);
    until("all is refunded", async || used(&engine, "a").await == [0]).await;
}

#[tokio::test]
async fn requests_wait_their_turn() {
    let server = Server::new();
    let engine =
        engine(&[Limit::interval(SECOND / 10), Limit::gcra(4, YEAR)], options(&server)).await;
    let layer = by_bearer(&engine).wait(Wait::up_to(60 * SECOND));
    let url = serve(Router::new().fallback(async || "ok").layer(layer)).await;
    let responses = futures_util::future::join_all([(); 4].map(|()| send(&url, ""))).await;
    assert!(responses.iter().all(|response| response.status() == 200));
    assert_eq!(send(&url, "").await.status(), 429);
}
