//! How the layer ends a grant.

use crate::{by_alice, json, limiter, request, send};
use axum::Router;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::routing::get;
use futures_util::{FutureExt, stream};
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt;
use ratewell::http::{RateLimitLayer, SharedGrant, Source};
use ratewell::{Limit, Limiter, Wait};
use std::io;
use std::panic::AssertUnwindSafe;
use std::task::Poll;
use std::time::Duration;
use tower::limit::ConcurrencyLimit;
use tower::{Layer, Service, ServiceExt, service_fn};

struct Books(Limiter);

impl Books {
    fn new() -> Self {
        let all = Limit::daily(10);
        Self(limiter([all.clone(), all.count_success(), Limit::concurrent(1)]))
    }

    fn layer(&self) -> RateLimitLayer {
        RateLimitLayer::new(self.0.clone()).key(Source::bearer())
    }

    fn serve<T: 'static>(&self, handler: impl axum::handler::Handler<T, ()>) -> Router {
        Router::new().route("/{*rest}", get(handler)).layer(self.layer().share_grants())
    }

    /// Requests, successes, and permits out.
    fn used(&self) -> [u64; 3] {
        let usage = self.0.usage("alice");
        [0, 1, 2].map(|limit| usage[limit].used())
    }
}

#[tokio::test]
async fn a_status_outside_2xx_is_a_failure_but_for_101() {
    for (status, successes) in [(101, 1), (200, 1), (204, 1), (304, 0), (404, 0), (500, 0)] {
        let books = Books::new();
        let app = books.serve(async |Path(code)| StatusCode::from_u16(code).unwrap());
        send(&app, by_alice(&format!("GET /{status}"))).await;
        assert_eq!(books.used(), [1, successes, 0], "{status}");
    }
}

#[tokio::test]
async fn a_failure_s_headers_show_its_refund_and_its_body_holds_the_permit() {
    let books = Books::new();
    let app = books.serve(async || (StatusCode::NOT_FOUND, "missing"));
    let response = app.oneshot(by_alice("GET /x")).await.unwrap();
    assert!(response.headers()["ratelimit"].to_str().unwrap().contains("\"daily-2\";r=10;"));
    assert_eq!(books.used(), [1, 0, 1]);
    drop(response);
    assert_eq!(books.used(), [1, 0, 0]);
}

#[tokio::test]
async fn the_permit_returns_when_the_body_ends_or_breaks() {
    for breaks in [false, true] {
        let books = Books::new();
        let app = books.serve(move || async move {
            let error = breaks.then(|| Err(io::Error::other("lost")));
            Body::from_stream(stream::iter([Ok("a")].into_iter().chain(error)))
        });
        let mut body = app.clone().oneshot(by_alice("GET /x")).await.unwrap().into_body();
        body.frame().await.unwrap().unwrap();
        assert_eq!(send(&app, by_alice("GET /x")).await.status(), 429);
        assert_eq!(body.frame().await.map(|frame| frame.is_err()), breaks.then_some(true));
        assert_eq!(books.used(), [1, u64::from(!breaks), 0]);
    }
}

#[tokio::test]
async fn the_permit_returns_with_the_last_bytes_of_a_whole_body() {
    let books = Books::new();
    let app = books.serve(async || "all of it");
    let mut body = app.oneshot(by_alice("GET /x")).await.unwrap().into_body();
    body.frame().await.unwrap().unwrap();
    assert_eq!(books.used(), [1, 1, 0]);
}

#[test]
fn a_cancelled_request_is_charged() {
    let books = Books::new();
    let mut response =
        Box::pin(books.serve(std::future::pending::<()>).oneshot(by_alice("GET /x")));
    assert!(response.as_mut().now_or_never().is_none());
    assert_eq!(books.used(), [1, 1, 1]);
    drop(response);
    assert_eq!(books.used(), [1, 1, 0]);
}

#[tokio::test]
async fn an_error_passes_through_as_a_failure() {
    let books = Books::new();
    let failing = service_fn(async |_: Request<String>| Err::<Response<Body>, _>("broken"));
    assert_eq!(
        books.layer().layer(failing).oneshot(by_alice("GET /")).await.unwrap_err(),
        "broken"
    );
    assert_eq!(books.used(), [1, 0, 0]);
}

#[tokio::test]
async fn a_panic_is_a_failure() {
    for at_once in [false, true] {
        let books = Books::new();
        let panicking = service_fn(move |_: Request<String>| {
            assert!(!at_once, "in `call`");
            std::future::poll_fn(|_| -> Poll<io::Result<Response<Body>>> { panic!("in `poll`") })
        });
        let response = books.layer().layer(panicking).oneshot(by_alice("GET /"));
        assert!(AssertUnwindSafe(response).catch_unwind().await.is_err());
        assert_eq!(books.used(), [1, 0, 0]);
    }
}

#[tokio::test]
async fn a_handler_settles_for_good() {
    let books = Books::new();
    let app = books.serve(async |grant: SharedGrant| {
        grant.settle(4).unwrap();
        assert_eq!(grant.settle(9).unwrap_err().to_string(), "`requests` is settled already");
        assert_eq!(grant.usage()[2].used(), 1);
        StatusCode::BAD_GATEWAY
    });
    assert_eq!(send(&app, by_alice("GET /x")).await.headers()["x-ratelimit-remaining"], "6");
    assert_eq!(books.used(), [4, 4, 0]);
}

#[tokio::test]
async fn a_clone_carries_the_grant_past_the_response() {
    let books = Books::new();
    let (carry, carried) = std::sync::mpsc::channel();
    let app = books.serve(async move |grant: SharedGrant| carry.send(grant).unwrap());
    send(&app, by_alice("GET /x")).await;
    let grant = carried.recv().unwrap();
    assert_eq!(books.used(), [1, 1, 1]);
    grant.fail();
    grant.fail();
    assert_eq!(books.used(), [1, 0, 1]);
    grant.refund();
    assert_eq!(books.used(), [0, 0, 1]);
    drop(grant);
    assert_eq!(books.used(), [0, 0, 0]);
}

#[tokio::test]
async fn a_second_check_s_denial_keeps_its_own_headers() {
    let books = Books::new();
    let export = async |State(exports): State<Limiter>, grant: SharedGrant| {
        let denied = exports.check("alice").unwrap_err();
        grant.denial(&denied, &exports.usage("alice"))
    };
    let app = Router::new().route("/", get(export)).layer(books.layer().share_grants());
    let app = app.with_state(limiter([Limit::daily(0).named("exports")]));
    let response = send(&app, by_alice("GET /")).await;
    assert_eq!(response.status(), 429);
    assert_eq!(response.headers()["x-ratelimit-limit"], "0");
    assert_eq!(json(&response)["violated-policies"][0], "exports");
    assert_eq!(books.used(), [1, 0, 0]);
}

#[tokio::test]
async fn a_handler_with_no_layer_is_told_so() {
    let app = Router::new().route("/", get(async |_: SharedGrant| ()));
    let response = send(&app, by_alice("GET /")).await;
    assert_eq!(response.status(), 500);
    assert!(response.body().contains("RateLimitLayer"));
}

#[tokio::test]
async fn a_grant_that_is_not_shared_ends_the_same_way() {
    let books = Books::new();
    let app = Router::new().route("/shared", get(async |_: SharedGrant| ())).layer(books.layer());
    let response = send(&app, by_alice("GET /shared")).await;
    assert!(response.status() == 500 && response.body().contains("share_grants()"));
    assert_eq!(books.used(), [1, 0, 0]);
}

#[tokio::test]
async fn the_headers_of_a_final_charge_are_read_when_the_response_is_ready() {
    let limiter = limiter([Limit::daily(10)]);
    let layer = RateLimitLayer::new(limiter.clone()).key(Source::bearer());
    let handler = async move || {
        drop(limiter.check_n("alice", 2));
        StatusCode::NOT_FOUND
    };
    let app = Router::new().route("/", get(handler)).layer(layer);
    for remaining in ["7", "4", "1"] {
        let response = send(&app, by_alice("GET /")).await;
        assert_eq!(response.headers()["x-ratelimit-remaining"], remaining);
    }
}

#[tokio::test]
async fn a_request_that_is_denied_or_delayed_leaves_the_inner_service_to_others() {
    for wait in [None, Some(Wait::up_to(Duration::MAX))] {
        let limiter = limiter([Limit::concurrent(1)]);
        let running = limiter.check("alice").unwrap();
        let layer = RateLimitLayer::new(limiter.clone()).key(Source::bearer());
        let layer = wait.into_iter().fold(layer, RateLimitLayer::wait);
        let served = service_fn(async |_| io::Result::Ok(Response::new(Body::empty())));
        let mut first = layer.layer(ConcurrencyLimit::new(served, 1));
        let second = first.clone();

        let mut held_up = Box::pin(first.ready().await.unwrap().call(by_alice("GET /")));
        assert_eq!(held_up.as_mut().now_or_never().is_none(), wait.is_some());
        let by_bob = request("GET /", &[("authorization", "Bearer bob")]);
        assert_eq!(second.oneshot(by_bob).now_or_never().unwrap().unwrap().status(), 200);
        drop(running);
        if wait.is_some() {
            assert_eq!(held_up.await.unwrap().status(), 200);
        }
    }
}

#[tokio::test]
async fn a_handler_can_return_a_denial() {
    let limiter = limiter([Limit::size(5), Limit::daily(1)]);
    let check = async move |Path(cost)| limiter.check_n("alice", cost).map(drop);
    let app = Router::new().route("/{cost}", get(check));
    assert_eq!(send(&app, by_alice("GET /1")).await.status(), 200);
    let denied = send(&app, by_alice("GET /1")).await;
    assert_eq!(denied.status(), 429);
    assert_eq!(denied.headers()["retry-after"], "43200");
    assert_eq!(json(&denied)["violated-policies"][0], "daily");
    assert_eq!(send(&app, by_alice("GET /6")).await.status(), 413);
}
