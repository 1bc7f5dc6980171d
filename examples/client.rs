//! Paces outgoing calls by waiting, and obeys Retry-After with backoff and jitter.
//!
//! It starts its own server on loopback, which allows less than the client believes.

use axum::Router;
use axum::routing::get;
use backon::{ExponentialBuilder, Retryable};
use ratewell::http::{RateLimitLayer, Source};
use ratewell::{Limit, Limiter, Wait};
use reqwest::StatusCode;
use reqwest::header::RETRY_AFTER;
use std::error::Error;
use std::time::{Duration, Instant};

const SECOND: Duration = Duration::from_secs(1);

/// Why a call failed.
#[derive(Debug)]
enum Failure {
    /// The server said 429, and perhaps when to come back.
    Throttled(Option<Duration>),
    Other(Box<dyn Error + Send + Sync>),
}

async fn call(client: &reqwest::Client, pace: &Limiter, url: &str) -> Result<String, Failure> {
    // The grant is held to the end of the call, so its permit bounds the calls in flight.
    let wait = Wait::up_to(30 * SECOND).jitter(Duration::from_millis(10));
    let _grant = pace.wait((), wait).await.map_err(|denied| Failure::Other(denied.into()))?;
    let response = client.get(url).send().await.map_err(|error| Failure::Other(error.into()))?;
    if response.status() == StatusCode::TOO_MANY_REQUESTS {
        let seconds =
            response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        return Err(Failure::Throttled(seconds.map(Duration::from_secs)));
    }
    let body = async { response.error_for_status()?.text().await };
    body.await.map_err(|error| Failure::Other(error.into()))
}

/// Never comes back sooner than the server asked. The backoff and its jitter come on top, so that
/// calls that were refused together do not return together.
async fn call_until_admitted(
    client: &reqwest::Client,
    pace: &Limiter,
    url: &str,
) -> Result<String, Failure> {
    let backoff =
        ExponentialBuilder::new().with_min_delay(SECOND / 10).with_jitter().with_max_times(6);
    (|| call(client, pace, url))
        .retry(backoff)
        .when(|failure| matches!(failure, Failure::Throttled(_)))
        .adjust(|failure, backoff| match failure {
            Failure::Throttled(Some(retry_after)) => Some(*retry_after + backoff?),
            _ => backoff,
        })
        .notify(|_, sleep| println!("        429; trying again in {sleep:.2?}"))
        .await
}

async fn start_server() -> Result<String, Box<dyn Error>> {
    let limiter = Limiter::new([Limit::gcra(4, SECOND)])?;
    let app = Router::new()
        .route("/", get(async || "ok"))
        .layer(RateLimitLayer::new(limiter).key(Source::client_address()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    tokio::spawn(
        axum::serve(listener, app.into_make_service_with_connect_info::<std::net::SocketAddr>())
            .into_future(),
    );
    Ok(url)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = start_server().await?;
    let client = reqwest::Client::builder().no_proxy().build()?;
    let pace = Limiter::new([Limit::gcra(10, SECOND).burst(2), Limit::concurrent(4)])?;
    let start = Instant::now();

    let mut calls = tokio::task::JoinSet::new();
    for number in 1..=12 {
        let (client, pace, url) = (client.clone(), pace.clone(), url.clone());
        calls.spawn(async move { (number, call_until_admitted(&client, &pace, &url).await) });
    }
    while let Some(ended) = calls.join_next().await {
        match ended? {
            (number, Ok(body)) => {
                println!("{:6.2}s call {number}: {body}", start.elapsed().as_secs_f64())
            }
            (number, Err(Failure::Throttled(_))) => {
                return Err(format!("call {number} was never admitted").into());
            }
            (_, Err(Failure::Other(error))) => return Err(error as Box<dyn Error>),
        }
    }
    Ok(())
}
