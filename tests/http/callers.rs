//! How the layer finds a request's caller and route.

use crate::{by_alice, engine, json, limiter, request, send};
use axum::Router;
use axum::extract::connect_info::MockConnectInfo;
use axum::routing::get;
use http::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use ratewell::http::{Caller, ClientAddress, RateLimitLayer, Source, bearer_token};
use ratewell::{Limit, Limiter, Options};
use std::convert::Infallible;
use std::net::SocketAddr;
use tower::{Layer, ServiceExt, service_fn};

const ROUTED: &str = r#"
    plans = ["free", "pro"]
    limits.all = { kind = "calendar", period = "day", max = { free = 10, pro = 50 } }
    limits.search = { like = "all", max = 3 }
    buckets = { default = ["all"], search = ["search"], exempt = [] }
    routes = [
        { match = ["GET /api/search"], bucket = "search", cost = { requests = 2 } },
        { match = ["/health"], bucket = "exempt" },
    ]
    http.headers = { x-bucket = "{bucket}", x-id = "{request_id}" }
"#;

fn app(layer: RateLimitLayer) -> Router {
    Router::new().fallback(async || "served").layer(layer)
}

fn by_bearer(backend: impl ratewell::http::Backend) -> RateLimitLayer {
    RateLimitLayer::new(backend).key(Source::bearer())
}

#[tokio::test]
async fn a_limiter_is_a_layer() {
    let app = app(by_bearer(limiter([Limit::daily(1)])));
    let admitted = send(&app, by_alice("GET /")).await;
    assert_eq!(admitted.body(), "served");
    assert_eq!(admitted.headers()["content-length"], "6");
    assert_eq!(admitted.headers()["x-ratelimit-remaining"], "0");
    let denied = send(&app, by_alice("GET /")).await;
    assert_eq!(denied.status(), 429);
    assert_eq!(denied.headers()["retry-after"], "43200");
    assert_eq!(json(&denied)["violated-policies"][0], "daily");
    assert_eq!(
        send(&app, request("GET /", &[("authorization", "Bearer bob")])).await.status(),
        200
    );
}

#[tokio::test]
async fn a_global_limiter_needs_no_key() {
    let app = app(RateLimitLayer::new(limiter([Limit::daily(1).per("global")])));
    assert_eq!(send(&app, request("GET /", &[])).await.status(), 200);
    assert_eq!(send(&app, request("GET /", &[])).await.status(), 429);
}

#[test]
fn a_bearer_token_has_one_reading() {
    let token = |lines: &[&str]| {
        let lines: Vec<_> = lines.iter().map(|&line| ("authorization", line)).collect();
        bearer_token(&crate::header_map(&lines)).map(String::from)
    };
    for spelling in ["Bearer k", "bearer k", " BEARER   k "] {
        assert_eq!(token(&[spelling]).as_deref(), Some("k"));
    }
    for bad in [&[][..], &["Bearer"], &["Bearer  "], &["Basic k"], &["Bearer a", "Bearer b"]] {
        assert_eq!(token(bad), None, "{bad:?}");
    }
}

#[tokio::test]
async fn a_missing_subject_is_401_unless_set() {
    let layer = by_bearer(limiter([Limit::daily(1)]));
    let response = send(&app(layer.clone()), request("GET /", &[])).await;
    assert_eq!(response.status(), 401);
    assert_eq!(response.headers()["www-authenticate"], "Bearer");
    let app = app(layer.missing_subject_status(StatusCode::FORBIDDEN));
    let response = send(&app, request("GET /", &[])).await;
    assert_eq!((response.status().as_u16(), json(&response)["status"].as_u64()), (403, Some(403)));
}

#[tokio::test]
async fn a_full_table_is_503_unless_set() {
    let options = Options::new().clock(crate::clock()).max_keys(1);
    let limiter = Limiter::with_options([Limit::daily(1)], options).unwrap();
    drop(limiter.check("bob").unwrap());
    let layer = by_bearer(limiter);
    assert_eq!(send(&app(layer.clone()), by_alice("GET /")).await.status(), 503);
    let app = app(layer.unavailable_status(StatusCode::TOO_MANY_REQUESTS));
    assert_eq!(send(&app, by_alice("GET /")).await.status(), 429);
}

#[tokio::test]
async fn only_true_preflights_are_exempt_and_only_if_asked() {
    let cors = [("origin", "https://example.com"), ("access-control-request-method", "POST")];
    let layer = by_bearer(limiter([Limit::daily(1)]));
    assert_eq!(send(&app(layer.clone()), request("OPTIONS /", &cors)).await.status(), 401);
    let app = app(layer.exempt_preflights());
    assert_eq!(send(&app, request("OPTIONS /", &cors)).await.status(), 200);
    assert_eq!(send(&app, request("OPTIONS /", &cors[..1])).await.status(), 401);
    assert_eq!(send(&app, request("POST /", &cors)).await.status(), 401);
}

#[tokio::test]
async fn routes_match_the_full_path_under_a_nested_router() {
    let app = Router::new().nest("/api", app(by_bearer(engine(ROUTED))));
    let response = send(&app, by_alice("GET /api/search?q=1")).await;
    assert_eq!(response.headers()["x-bucket"], "search");
    assert_eq!(response.headers()["x-ratelimit-remaining"], "1");
    assert_eq!(send(&app, request("GET /api/health", &[])).await.status(), 401);
}

#[tokio::test]
async fn the_layer_can_wrap_a_whole_router() {
    let app = by_bearer(engine(ROUTED)).layer(Router::new().fallback(async || ()));
    assert_eq!(send(&app, by_alice("GET /api/search")).await.headers()["x-bucket"], "search");
    assert_eq!(send(&app, request("GET /health", &[])).await.status(), 200);
}

#[tokio::test]
async fn a_path_that_may_be_shortened_is_an_error_if_routes_need_it() {
    // This is how a request looks without the `axum` feature.
    let hide = tower::util::MapRequestLayer::new(|mut request: axum::extract::Request| {
        request.extensions_mut().clear();
        request
    });
    let routed = app(by_bearer(engine(ROUTED))).layer(hide.clone());
    let response = send(&routed, request("GET /health", &[])).await;
    assert_eq!(response.status(), 500);
    assert!(json(&response)["detail"].as_str().unwrap().contains("`axum` feature"));
    let plain = app(by_bearer(limiter([Limit::daily(1)]))).layer(hide);
    assert_eq!(send(&plain, by_alice("GET /")).await.status(), 200);
}

#[tokio::test]
async fn extensions_then_sources_then_the_closure_tell_the_caller() {
    let engine = engine(ROUTED);
    let (key, pro) = (engine.subject("key").unwrap(), engine.plan("pro").unwrap());
    let known = Caller::new().key("carol").plan(pro).requests(7);
    let with_known = |mut request: Request<String>| {
        request.extensions_mut().insert(known.clone());
        request
    };
    let used = |name: &str, limit| engine.usage(key, name).limit(limit).unwrap().used();

    let layer = by_bearer(engine.clone());
    let response = send(&app(layer.clone()), with_known(request("GET /", &[]))).await;
    assert_eq!(response.headers()["x-ratelimit-limit"], "50");
    send(&app(layer.clone()), with_known(by_alice("GET /"))).await;
    assert_eq!((used("carol", "all"), used("alice", "all")), (7, 7));

    let search = engine.bucket("search").unwrap();
    let layer =
        layer.caller(move |_| Caller::new().subject(key, "dave").bucket(search).requests(3));
    send(&app(layer), with_known(by_alice("GET /health"))).await;
    assert_eq!((used("dave", "search"), used("alice", "search")), (3, 0));
    assert!(!format!("{known:?}").contains("carol"));
}

#[tokio::test]
async fn keys_and_request_ids_come_from_named_headers() {
    let layer = RateLimitLayer::new(engine(ROUTED)).key(Source::header("X-API-Key").unwrap());
    let headers = [("x-api-key", "k"), ("x-request-id", "1"), ("x-trace", "2")];
    assert_eq!(send(&app(layer.clone()), request("GET /", &headers)).await.headers()["x-id"], "1");
    let app = app(layer.request_id_header("X-Trace").unwrap());
    assert_eq!(send(&app, request("GET /", &headers)).await.headers()["x-id"], "2");
    assert_eq!(send(&app, request("GET /", &[("x-api-key", "")])).await.status(), 401);
    assert!(Source::header("api key").unwrap_err().to_string().contains("api key"));
}

#[tokio::test]
async fn an_address_needs_the_peer() {
    let limiter = limiter([Limit::daily(5)]);
    let client = ClientAddress::new().trust(["192.0.2.1"]).unwrap();
    let app = app(RateLimitLayer::new(limiter.clone()).key(client));
    let forwarded = || request("GET /", &[("x-forwarded-for", "203.0.113.7")]);

    let response = send(&app, forwarded()).await;
    assert_eq!(response.status(), 500);
    assert!(json(&response)["detail"].as_str().unwrap().contains("with_connect_info"));

    let app = app.layer(MockConnectInfo(SocketAddr::from(([192, 0, 2, 1], 80))));
    assert_eq!(send(&app, forwarded()).await.status(), 200);
    assert_eq!(limiter.usage(std::net::Ipv4Addr::new(203, 0, 113, 7))[0].used(), 1);
}

#[tokio::test]
async fn an_inner_layer_s_headers_stay() {
    let inner = Router::new().route("/", get(async || ())).layer(by_bearer(engine(ROUTED)));
    let app = inner.layer(by_bearer(limiter([Limit::daily(99)])));
    let response = send(&app, by_alice("GET /")).await;
    assert!(response.headers().get_all("x-ratelimit-limit").iter().eq(["10"]));
}

#[tokio::test]
async fn plain_hyper_and_axum_see_the_same_peer() {
    let layer = RateLimitLayer::new(limiter([Limit::daily(2)])).key(Source::client_address());
    let bind = async || {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        (format!("http://{}", listener.local_addr().unwrap()), listener)
    };
    let ((axum_url, for_axum), (hyper_url, for_hyper)) = (bind().await, bind().await);
    let router = app(layer.clone()).into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(for_axum, router).into_future());
    tokio::spawn(async move {
        while let Ok((stream, peer)) = for_hyper.accept().await {
            let echo = service_fn(async |request: Request<hyper::body::Incoming>| {
                Ok::<_, Infallible>(Response::new(request.into_body()))
            });
            let service = layer.layer(echo).map_request(move |mut request: Request<_>| {
                request.extensions_mut().insert(peer);
                request
            });
            let http = hyper::server::conn::http1::Builder::new();
            tokio::spawn(
                http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(service)),
            );
        }
    });

    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let post = async |url: &str| client.post(url).body("echo").send().await.unwrap();
    assert_eq!(post(&hyper_url).await.text().await.unwrap(), "echo");
    assert_eq!(post(&axum_url).await.status(), 200);
    let denied: serde_json::Value = post(&hyper_url).await.json().await.unwrap();
    assert_eq!(denied["status"], 429);
}
