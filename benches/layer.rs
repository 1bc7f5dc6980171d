//! A request's cost in the layer, beside tower_governor's.
//!
//! Both count per the same key and send the same headers. A request's time includes making it
//! and dropping its response, which `no layer` shows alone.

use axum::body::Body;
use axum::extract::{ConnectInfo, OriginalUri};
use criterion::Criterion;
use futures_util::FutureExt;
use http::{HeaderName, HeaderValue, Request, Response};
use ratewell::http::{RateLimitLayer, Source};
use ratewell::policy::Http;
use ratewell::{Engine, Limit, Limiter, Policy};
use std::convert::Infallible;
use std::fmt::Debug;
use std::hint::black_box;
use std::net::SocketAddr;
use std::time::Duration;
use tower::{Layer, Service, service_fn};
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::KeyExtractor;
use tower_governor::{GovernorError, GovernorLayer};

const KEYS: u32 = 10_000;
const API_KEY: HeaderName = HeaderName::from_static("x-api-key");

#[derive(Clone)]
struct ApiKey;

impl KeyExtractor for ApiKey {
    type Key = HeaderValue;

    fn extract<T>(&self, request: &Request<T>) -> Result<HeaderValue, GovernorError> {
        request.headers().get(API_KEY).cloned().ok_or(GovernorError::UnableToExtractKey)
    }
}

/// What a request has by the time that axum's router hands it to a layer.
fn request(client: u32, key: &'static str) -> Request<Body> {
    let mut request = Request::new(Body::empty());
    request.headers_mut().insert(API_KEY, HeaderValue::from_static(key));
    request.extensions_mut().insert(ConnectInfo(SocketAddr::from((client.to_be_bytes(), 443))));
    request.extensions_mut().insert(OriginalUri(http::Uri::default()));
    request
}

struct Row<'a> {
    group: criterion::BenchmarkGroup<'a, criterion::measurement::WallTime>,
    keys: &'a [&'static str],
    status: u16,
}

impl Row<'_> {
    /// Times a service whose every response has the row's status and `headers` rate-limit headers.
    fn time<S, B>(&mut self, name: &str, headers: usize, service: S)
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Debug> + Clone,
    {
        let mut client = 0;
        let mut send = || {
            // A stride that shares no factor with the count visits every key, out of order.
            client = (client + 7_919) % KEYS;
            // axum clones its services for each request.
            let response =
                service.clone().call(black_box(request(client, self.keys[client as usize])));
            response.now_or_never().expect("it is ready").expect("it cannot fail")
        };
        (0..KEYS).for_each(|_| drop(send()));
        assert_eq!(send().headers().keys().filter(|name| *name != "content-type").count(), headers);
        self.group.bench_function(name, |bencher| {
            bencher.iter(|| assert_eq!(black_box(send()).status(), self.status));
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let keys: Vec<&str> = (0..KEYS).map(|key| &*format!("sk-{key:029}").leak()).collect();
    let handler = service_fn(async |_| Ok::<_, Infallible>(Response::new(Body::empty())));
    let hour = Duration::from_secs(3_600);

    let microsecond = Duration::from_micros(1);
    for (outcome, status, burst, every) in [
        ("admitted", 200, 1_000, microsecond),
        ("admitted of a million", 200, 1_000_000, microsecond),
        ("denied", 429, 1, hour),
    ] {
        let limit = Limit::gcra(burst.into(), every * burst);
        let mut http = Http::new().x_ratelimit(false).ietf(false);
        http = http.header("x-ratelimit-limit", "{max}");
        http = http.header("x-ratelimit-remaining", "{remaining}");
        if status == 429 {
            http = http.header("x-ratelimit-after", "{retry_after}");
        }
        let headers = if status == 429 { 4 } else { 2 };
        let policy = Policy::builder().limit(limit.clone()).http(http).build().unwrap();
        let ours = || RateLimitLayer::new(Engine::new(policy.clone()));
        let mut theirs = GovernorConfigBuilder::default();
        let mut theirs = theirs.period(every).burst_size(burst).use_headers();

        let group = criterion.benchmark_group(format!("{outcome}, by address"));
        let mut row = Row { group, keys: &keys, status };
        row.time("ratewell", headers, ours().key(Source::client_address()).layer(handler));
        let layer = GovernorLayer::new(theirs.finish().unwrap());
        row.time("tower_governor", headers, layer.layer(handler));
        if status == 200 {
            row.time("no layer", 0, handler);
            let layer = ours().key(Source::client_address()).share_grants();
            row.time("ratewell, sharing grants", headers, layer.layer(handler));
            let layer = RateLimitLayer::new(Limiter::new([limit]).unwrap());
            let layer = layer.key(Source::client_address());
            row.time("ratewell, all five headers", 5, layer.layer(handler));
        }
        drop(row);

        let group = criterion.benchmark_group(format!("{outcome}, by API key"));
        let mut row = Row { group, keys: &keys, status };
        let source = Source::header(API_KEY.as_str()).unwrap();
        row.time("ratewell", headers, ours().key(source).layer(handler));
        let layer = GovernorLayer::new(theirs.key_extractor(ApiKey).finish().unwrap());
        row.time("tower_governor", headers, layer.layer(handler));
    }
    criterion.final_summary();
}
