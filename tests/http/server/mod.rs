//! The example server, over loopback.

mod operating;
mod pages;
mod sockets;

use crate::app::{Config, Failure, Server};
use ratewell::ManualClock;
use reqwest::{Client, RequestBuilder, Response};
use serde_json::Value;
use std::net::SocketAddr;
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

struct Running {
    address: SocketAddr,
    sample: &'static str,
    clock: ManualClock,
    client: Client,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<Result<(), Failure>>,
}

impl Running {
    async fn start(policy: &str) -> Self {
        Self::with(Config::new(policy)).await
    }

    async fn with(config: Config) -> Self {
        let clock = crate::clock();
        let server = Server::bind(Config { clock: (&clock).into(), ..config }).await.unwrap();
        let (stop, stopped) = oneshot::channel();
        Self {
            address: server.address,
            sample: server.sample,
            clock,
            client: Client::builder().no_proxy().build().unwrap(),
            stop,
            serving: tokio::spawn(server.serve(async { stopped.await.unwrap_or(()) })),
        }
    }

    async fn stop(self) {
        self.stop.send(()).unwrap();
        self.serving.await.unwrap().unwrap();
    }

    /// A request such as `GET /path`.
    fn request(&self, line: &str) -> RequestBuilder {
        let (method, path) = line.split_once(' ').unwrap();
        self.client.request(method.parse().unwrap(), format!("http://{}{path}", self.address))
    }

    async fn send(&self, line: &str, key: &str, body: impl ToString) -> Response {
        self.request(line).bearer_auth(key).body(body.to_string()).send().await.unwrap()
    }

    async fn memo(&self, key: &str, characters: usize) -> Response {
        self.send("POST /v1/memo", key, serde_json::json!({ "text": "é".repeat(characters) })).await
    }

    async fn usage(&self, key: &str) -> Value {
        self.send("GET /v1/usage", key, "").await.json().await.unwrap()
    }

    async fn used(&self, key: &str, limit: &str) -> u64 {
        self.usage(key).await["limits"][limit]["used"].as_u64().unwrap()
    }
}

/// Repeats a request until it is refused, and returns how many passed first.
async fn exhaust(request: RequestBuilder) -> (usize, Response) {
    for passed in 0..1_000 {
        let response = request.try_clone().unwrap().send().await.unwrap();
        if response.status() != 200 {
            return (passed, response);
        }
        response.bytes().await.unwrap();
    }
    panic!("{request:?} is never refused");
}

/// Waits for something that the server does in its own time.
async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(crate::MINUTE, wait).await.expect("it never came true");
}

async fn body_of(response: Response) -> Value {
    response.json().await.unwrap()
}
