//! Headers, denials, the client address, the layer, and the example server.

mod address;
#[path = "../../examples/server/app/mod.rs"]
mod app;
mod callers;
mod endings;
mod framework;
mod ietf;
mod responses;
mod server;
mod wire;

use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use ratewell::{Engine, Limit, Limiter, ManualClock, Options};
use serde_json::Value;
use std::fmt::Debug;
use std::time::{Duration, SystemTime};
use tower::{Service, ServiceExt};

const MINUTE: Duration = Duration::from_secs(60);
/// 2026-03-10T12:00:00Z.
const NOON: u64 = 1_773_144_000;

fn clock() -> ManualClock {
    ManualClock::new(SystemTime::UNIX_EPOCH + Duration::from_secs(NOON))
}

fn engine(policy: &str) -> Engine {
    Engine::with_options(policy.parse().unwrap(), Options::new().clock(clock())).unwrap()
}

fn limiter(limits: impl IntoIterator<Item = Limit>) -> Limiter {
    Limiter::with_options(limits, Options::new().clock(clock())).unwrap()
}

fn header_map(lines: &[(&'static str, &str)]) -> HeaderMap {
    let line = |&(name, value): &(&str, &str)| {
        (name.parse().unwrap(), value.as_bytes().try_into().unwrap())
    };
    lines.iter().map(line).collect()
}

/// A request such as `GET /path`.
fn request(line: &str, headers: &[(&'static str, &str)]) -> Request<String> {
    let (method, path) = line.split_once(' ').unwrap();
    let mut request = Request::builder().method(method).uri(path).body(String::new()).unwrap();
    *request.headers_mut() = header_map(headers);
    request
}

fn by_alice(line: &str) -> Request<String> {
    request(line, &[("authorization", "Bearer alice")])
}

/// Sends a request, and reads its response to the end.
async fn send<S, B>(service: &S, request: Request<String>) -> Response<String>
where
    S: Service<Request<String>, Response = Response<B>, Error: Debug> + Clone,
    B: http_body::Body<Error: Debug>,
{
    let (head, body) = service.clone().oneshot(request).await.unwrap().into_parts();
    let body = body.collect().await.unwrap().to_bytes();
    Response::from_parts(head, String::from_utf8(body.into()).unwrap())
}

fn json(response: &Response<String>) -> Value {
    serde_json::from_str(response.body()).unwrap()
}
