//! A request's cost in the layer, beside tower_governor's.
//!
//! Both count per the same key and send the same headers. A request's time includes making it
//! and dropping its response, which `no layer` shows alone. The services of a row take short turns,
//! so that changes in the machine's speed touch them alike.

use axum::body::Body;
use axum::extract::{ConnectInfo, OriginalUri};
use futures_util::FutureExt;
use http::{HeaderName, HeaderValue, Request, Response};
use ratewell::http::{RateLimitLayer, Source};
use ratewell::policy::Http;
use ratewell::{Engine, Limit, Limiter, Policy};
use std::convert::Infallible;
use std::fmt::Debug;
use std::hint::black_box;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tower::{Layer, Service, service_fn};
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::KeyExtractor;
use tower_governor::{GovernorError, GovernorLayer};

const KEYS: u32 = 10_000;
const ROUNDS: usize = 41;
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

/// Sends a request of each client, and gives the nanoseconds for one.
type Turn<'a> = Box<dyn FnMut() -> f64 + 'a>;

struct Row<'a> {
    keys: &'a [&'static str],
    status: u16,
    services: Vec<(&'static str, Turn<'a>)>,
}

impl<'a> Row<'a> {
    /// Adds a service whose every response has the row's status and `headers` rate-limit headers.
    fn add<S, B>(&mut self, name: &'static str, headers: usize, service: S)
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Debug> + Clone + 'a,
    {
        let (mut client, keys, status) = (0, self.keys, self.status);
        let mut send = move || {
            // A stride that shares no factor with the count visits every key, out of order.
            client = (client + 7_919) % KEYS;
            // axum clones its services for each request.
            let response = service.clone().call(black_box(request(client, keys[client as usize])));
            response.now_or_never().expect("it is ready").expect("it cannot fail")
        };
        (0..KEYS).for_each(|_| drop(send()));
        assert_eq!(send().headers().keys().filter(|name| *name != "content-type").count(), headers);
        let turn = move || {
            let start = Instant::now();
            (0..KEYS).for_each(|_| assert_eq!(black_box(send()).status(), status));
            start.elapsed().as_nanos() as f64 / f64::from(KEYS)
        };
        self.services.push((name, Box::new(turn)));
    }

    /// Prints each service's median, and the time of the first over it.
    fn print(mut self, request: &str) {
        let mut times = vec![Vec::new(); self.services.len()];
        for _ in 0..ROUNDS {
            for ((_, turn), times) in self.services.iter_mut().zip(&mut times) {
                // The turn before has left the caches full of another service's keys.
                turn();
                times.push(turn());
            }
        }
        times.iter_mut().for_each(|times| times.sort_by(f64::total_cmp));
        for ((name, _), own) in self.services.iter().zip(&times) {
            let (time, first) = (own[ROUNDS / 2], times[0][ROUNDS / 2]);
            println!("| {request} | {name} | {time:.0} | {:.2}x |", first / time);
        }
    }
}

fn main() {
    let keys: Vec<&str> = (0..KEYS).map(|key| &*format!("sk-{key:029}").leak()).collect();
    let handler = service_fn(async |_| Ok::<_, Infallible>(Response::new(Body::empty())));
    let hour = Duration::from_secs(3_600);

    println!("| request | service | ns | ratio |\n|---|---|--:|--:|");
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

        let mut row = Row { keys: &keys, status, services: Vec::new() };
        let layer = GovernorLayer::new(theirs.finish().unwrap());
        row.add("tower_governor", headers, layer.layer(handler));
        row.add("ratewell", headers, ours().key(Source::client_address()).layer(handler));
        if outcome == "admitted" {
            let layer = ours().key(Source::client_address()).share_grants();
            row.add("ratewell, sharing grants", headers, layer.layer(handler));
            let layer = RateLimitLayer::new(Limiter::new([limit]).unwrap());
            let layer = layer.key(Source::client_address());
            row.add("ratewell, all five headers", 5, layer.layer(handler));
            row.add("no layer", 0, handler);
        }
        row.print(&format!("{outcome}, by address"));

        let mut row = Row { keys: &keys, status, services: Vec::new() };
        let layer = GovernorLayer::new(theirs.key_extractor(ApiKey).finish().unwrap());
        row.add("tower_governor", headers, layer.layer(handler));
        let source = Source::header(API_KEY.as_str()).unwrap();
        row.add("ratewell", headers, ours().key(source).layer(handler));
        row.print(&format!("{outcome}, by API key"));
    }
}
