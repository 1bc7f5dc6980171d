//! The middleware on a real socket, with hyper as the client. Every framework runs these tests,
//! and gives them a server through `crate::framework`.

mod addresses;
pub(crate) mod handlers;
mod outcomes;
mod paths;
mod refusals;
mod uploads;
mod waiting;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use handlers::Seen;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use ratewell::http::{MeterLayer, RateLimitLayer, Source};
use ratewell::{Engine, ManualClock, Options};
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

type Body = UnsyncBoxBody<Bytes, Infallible>;

/// The middleware of a server.
#[derive(Clone)]
pub(crate) enum Layers {
    One(RateLimitLayer),
    Metered(MeterLayer),
    Two { outer: RateLimitLayer, inner: RateLimitLayer },
}

struct Server {
    address: SocketAddr,
    seen: Arc<Seen>,
}

/// 2026-03-10T12:00:00Z.
fn clock() -> ManualClock {
    ManualClock::new(SystemTime::UNIX_EPOCH + Duration::from_secs(1_773_144_000))
}

fn engine(policy: &str) -> Engine {
    Engine::with_options(policy.parse().unwrap(), Options::new().clock(clock())).unwrap()
}

fn by_bearer(engine: &Engine) -> RateLimitLayer {
    RateLimitLayer::new(engine.clone()).key(Source::bearer())
}

/// What the key `alice` has used of each limit.
fn used(engine: &Engine) -> Vec<u64> {
    let usage = engine.usage(engine.subject("key").unwrap(), "alice");
    usage.iter().map(|status| status.used()).collect()
}

/// A request such as `GET /path`, with the path exactly as it is written.
fn request(line: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let (method, path) = line.split_once(' ').unwrap();
    let request = Request::builder().method(method).uri(path).header("host", "localhost");
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    request.body(Body::default()).unwrap()
}

fn by_alice(line: &str) -> Request<Body> {
    request(line, &[("authorization", "Bearer alice")])
}

fn whole(bytes: usize) -> Body {
    Full::from(vec![0; bytes]).boxed_unsync()
}

fn chunked(sizes: impl Stream<Item = usize> + Send + 'static) -> Body {
    StreamBody::new(sizes.map(|size| Ok(Frame::data(vec![0; size].into())))).boxed_unsync()
}

/// Sends one request on a connection of its own, which closes if the future or the body is dropped.
async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Body>,
) -> hyper::Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    sender.send_request(request).await
}

impl Server {
    fn start(layer: RateLimitLayer) -> Self {
        Self::with(Layers::One(layer))
    }

    fn with(layers: Layers) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, seen) = (listener.local_addr().unwrap(), Arc::<Seen>::default());
        crate::framework::serve(listener, layers, Arc::clone(&seen));
        Self { address, seen }
    }

    fn begin(
        &self,
        request: Request<Body>,
    ) -> impl Future<Output = hyper::Result<Response<Incoming>>> + use<> {
        let address = self.address;
        async move { exchange(TcpStream::connect(address).await.unwrap(), request).await }
    }

    async fn send(&self, request: Request<Body>) -> Response<String> {
        let (head, body) = self.begin(request).await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        Response::from_parts(head, String::from_utf8(body.into()).unwrap())
    }

    async fn status(&self, request: Request<Body>) -> u16 {
        self.send(request).await.status().as_u16()
    }
}

fn json(response: &Response<String>) -> serde_json::Value {
    serde_json::from_str(response.body()).unwrap()
}

/// Waits for something that the server does in its own time.
async fn eventually(mut holds: impl FnMut() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never came true");
}
