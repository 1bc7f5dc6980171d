//! The layer over HTTP/2: tonic's server and client, and plain requests.

mod echo;

use echo::{Echo, EchoClient};
use futures_util::{FutureExt, StreamExt, stream};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use ratewell::http::{RateLimitLayer, Source};
use ratewell::{Denied, Engine, Limit, Limiter, ManualClock, Options, Wait};
use std::convert::Infallible;
use std::future::ready;
use std::net::Ipv4Addr;
use std::time::{Duration, SystemTime};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};
use tower::Layer;

fn options() -> Options {
    Options::new().clock(ManualClock::new(SystemTime::UNIX_EPOCH + Duration::from_secs(86_400)))
}

fn engine(policy: &str) -> Engine {
    Engine::with_options(policy.parse().unwrap(), options()).unwrap()
}

fn by_bearer(backend: impl ratewell::http::Backend) -> RateLimitLayer {
    RateLimitLayer::new(backend).key(Source::bearer())
}

fn used(engine: &Engine) -> Vec<u64> {
    let usage = engine.usage(engine.subject("key").unwrap(), "alice");
    usage.iter().map(|status| status.used()).collect()
}

fn listen() -> (TcpIncoming, EchoClient) {
    let incoming = TcpIncoming::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let client = EchoClient::new(incoming.local_addr().unwrap());
    (incoming.with_nodelay(Some(true)), client)
}

fn serve(layer: RateLimitLayer) -> EchoClient {
    let (incoming, client) = listen();
    tokio::spawn(Server::builder().layer(layer).serve_with_incoming(Echo, incoming));
    client
}

fn pushback(status: &Status) -> &str {
    status.metadata().get("grpc-retry-pushback-ms").unwrap().to_str().unwrap()
}

async fn eventually(mut holds: impl FnMut() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never came true");
}

#[tokio::test]
async fn a_denial_is_resource_exhausted_with_the_retry_time() {
    let mut client = serve(by_bearer(engine(
        r#"limits.minute = { kind = "fixed", window = "1m", max = 1 }
           http.denials = [{ status = 402, body = { error = "pay" } }]"#,
    )));
    let admitted = client.one("hello").await.unwrap();
    assert_eq!(admitted.metadata().get("x-ratelimit-remaining").unwrap(), "0");
    for denied in [client.one("hello").await.unwrap_err(), client.each(&["a"]).await.unwrap_err()] {
        assert_eq!((denied.code(), pushback(&denied)), (Code::ResourceExhausted, "60000"));
        assert_eq!(denied.message(), "over the `minute` limit; retry after 60s");
        // A `RetryInfo` whose delay is 60 seconds.
        assert!(denied.details().ends_with(b"google.rpc.RetryInfo\x12\x04\x0a\x02\x08\x3c"));
    }
}

#[tokio::test]
async fn other_refusals_have_their_own_codes() {
    let limiter = Limiter::with_options([Limit::daily(9)], options().max_keys(1)).unwrap();
    let mut client = serve(by_bearer(limiter));
    client.one("hello").await.unwrap();
    client.token = Some("Bearer bob");
    assert_eq!(client.one("hello").await.unwrap_err().code(), Code::Unavailable);
    client.token = None;
    assert_eq!(client.one("hello").await.unwrap_err().code(), Code::Unauthenticated);

    let never =
        serve(by_bearer(Limiter::new([Limit::daily(0)]).unwrap())).one("").await.unwrap_err();
    assert_eq!((never.code(), pushback(&never)), (Code::ResourceExhausted, "-1"));
}

/// Successes, failures, calls that found something or nothing, and permits out.
const COUNTS: &str = r#"
    limits.successes = { kind = "calendar", period = "day", max = 9, count = "success" }
    limits.failures = { like = "successes", count = "failure" }
    limits.searches = { like = "successes", success = [200, 404] }
    limits.permits = { kind = "concurrency", max = 1 }
"#;

#[tokio::test]
async fn the_outcome_comes_from_headers_or_trailers() {
    let engine = engine(COUNTS);
    let mut client = serve(by_bearer(engine.clone()));
    client.one("hello").await.unwrap();
    assert_eq!(used(&engine), [1, 0, 1, 0]);
    assert_eq!(client.one("missing").await.unwrap_err().code(), Code::NotFound);
    assert_eq!(used(&engine), [1, 1, 2, 0]);
    assert_eq!(client.each(&["a", "b"]).await.unwrap(), ["a", "b"]);
    assert_eq!(used(&engine), [2, 1, 3, 0]);
    assert_eq!(client.each(&["a", "missing"]).await.unwrap_err().code(), Code::NotFound);
    assert_eq!(used(&engine), [2, 2, 4, 0]);
}

#[tokio::test]
async fn a_stream_holds_its_permit_until_the_client_leaves() {
    let engine = engine(COUNTS);
    let mut client = serve(by_bearer(engine.clone()));
    let (leave, left) = tokio::sync::oneshot::channel::<()>();
    let texts = stream::iter(["a".to_owned()]).chain(stream::pending()).take_until(left);
    let mut answers = client.open(texts).await.unwrap();
    assert_eq!(answers.message().await.unwrap().unwrap(), "a");
    let busy = client.one("hello").await.unwrap_err();
    assert_eq!((busy.code(), pushback(&busy)), (Code::ResourceExhausted, "1000"));
    drop((answers, leave));
    eventually(|| used(&engine)[3] == 0).await;
    assert_eq!(used(&engine)[0], 1);
}

#[tokio::test]
async fn the_peer_is_found_and_methods_are_routed() {
    let engine = engine(
        r#"limits.one = { kind = "calendar", period = "day", max = 1 }
           buckets = { default = [], one = ["one"] }
           routes = [{ match = "/Echo/One", bucket = "one" }]"#,
    );
    let mut client = serve(RateLimitLayer::new(engine.clone()).key(Source::client_address()));
    client.one("hello").await.unwrap();
    assert_eq!(client.one("hello").await.unwrap_err().code(), Code::ResourceExhausted);
    client.each(&["a"]).await.unwrap();
    assert_eq!(engine.usage(engine.subject("key").unwrap(), Ipv4Addr::LOCALHOST)[0].used(), 1);
}

#[tokio::test]
async fn metered_messages_stop_with_the_limit_s_denial() {
    let engine = engine(r#"limits.sent = { kind = "size", unit = "bytes", max = 100 }"#);
    let layer = by_bearer(engine.clone()).meter_body(engine.unit("bytes").unwrap());
    fn name_of<S: tonic::server::NamedService>(_: &S) -> &str {
        S::NAME
    }
    let (service, (incoming, mut client)) = (layer.layer(Echo), listen());
    assert_eq!(name_of(&service), "Echo");
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));

    let long = "x".repeat(60);
    client.one(&long).await.unwrap();
    assert_eq!(client.one(&long.repeat(2)).await.unwrap_err().code(), Code::ResourceExhausted);
    let stopped = client.each(&[&long, &long]).await.unwrap_err();
    assert_eq!((stopped.code(), pushback(&stopped)), (Code::ResourceExhausted, "-1"));
}

#[test]
fn a_denial_converts_to_a_status() {
    let limiter = Limiter::with_options([Limit::interval(Duration::from_millis(250))], options());
    let limiter = limiter.unwrap();
    drop(limiter.check(()));
    let status = Status::from(limiter.check(()).unwrap_err());
    assert_eq!((status.code(), pushback(&status)), (Code::ResourceExhausted, "250"));
}

/// What a client gets from a handler that returns `denied`.
async fn returned(denied: Denied) -> Status {
    let service = tower::service_fn(move |_: http::Request<tonic::body::Body>| {
        ready(Ok::<_, Infallible>(Status::from(denied).into_http::<tonic::body::Body>()))
    });
    let (incoming, mut client) = listen();
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
    client.one("hello").await.unwrap_err()
}

#[tokio::test]
async fn a_handler_s_denial_forbids_a_retry_only_if_none_can_help() {
    let limiter = Limiter::new([Limit::concurrent(1)]).unwrap();
    let _running = limiter.check(()).unwrap();
    let wait = Wait::up_to(Duration::from_secs(60)).queue(1);
    let mut first = std::pin::pin!(limiter.wait((), wait));
    assert!(first.as_mut().now_or_never().is_none());
    let queue_full = limiter.wait((), wait).await.unwrap_err();
    assert_eq!(pushback(&returned(queue_full).await), "1000");

    let busy = returned(limiter.check(()).unwrap_err()).await;
    assert_eq!(busy.code(), Code::ResourceExhausted);
    assert_eq!(pushback(&busy), "1000");

    let never = Limiter::new([Limit::daily(0)]).unwrap().check(()).unwrap_err();
    assert_eq!(pushback(&returned(never).await), "-1");
}

#[tokio::test]
async fn the_layer_forbids_a_retry_at_a_full_stock() {
    let mut client = serve(by_bearer(engine(r#"limits.seats = { kind = "stock", max = 1 }"#)));
    client.one("hello").await.unwrap();
    assert_eq!(pushback(&client.one("hello").await.unwrap_err()), "-1");
}

/// Serves one connection over HTTP/2, at the URL that it returns.
async fn serve_http2<S, B>(service: S) -> String
where
    S: tower::Service<http::Request<Incoming>, Response = http::Response<B>, Error = Infallible>,
    S: Clone + Send + 'static,
    S::Future: Send,
    B: http_body::Body<Data: Send, Error: Into<tower::BoxError>> + Send + 'static,
{
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        let stream = TokioIo::new(listener.accept().await.unwrap().0);
        let server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
        _ = server.serve_connection(stream, TowerToHyperService::new(service)).await;
    });
    url
}

#[tokio::test]
async fn an_upload_that_is_reset_gives_back_its_stock_in_every_unit() {
    let engine = engine(
        r#"limits.files = { kind = "stock", max = 9 }
           limits.storage = { kind = "stock", unit = "bytes", max = 9_000 }
           limits.calls = { kind = "calendar", period = "day", max = 9, count = "success" }
           limits.permits = { kind = "concurrency", max = 1 }"#,
    );
    let store_slowly = async |mut body: axum::body::Body| {
        body.frame().await;
        std::future::pending::<()>().await;
    };
    let layer = by_bearer(engine.clone()).meter_body(engine.unit("bytes").unwrap());
    let url = serve_http2(axum::Router::new().fallback(store_slowly).layer(layer)).await;

    let (leave, left) = tokio::sync::oneshot::channel::<()>();
    let chunks = stream::iter([Ok(vec![0; 1_000])])
        .chain(stream::once(left).map(|_| Err(std::io::Error::other("cancelled"))));
    let body = tonic::body::Body::new(axum::body::Body::from_stream(chunks));
    let request = http::Request::post(url).header("authorization", "Bearer alice");
    tokio::spawn(echo::http2().request(request.body(body).unwrap()));
    eventually(|| used(&engine) == [1, 1_000, 1, 1]).await;
    drop(leave);
    eventually(|| used(&engine)[3] == 0).await;
    assert_eq!(used(&engine), [0, 0, 1, 0]);
}

#[tokio::test]
async fn a_denied_head_has_no_body() {
    let layer = RateLimitLayer::new(Limiter::new([Limit::daily(0).per("global")]).unwrap());
    let url = serve_http2(layer.layer(axum::Router::new())).await;
    let request = http::Request::head(url).body(tonic::body::Body::empty()).unwrap();
    let response = echo::http2().request(request).await.unwrap();
    assert_eq!(response.status(), 429);
    assert!(response.into_body().collect().await.unwrap().to_bytes().is_empty());
}
