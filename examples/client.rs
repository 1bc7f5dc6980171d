//! Paces outgoing calls by waiting, and obeys Retry-After by pausing the limiter.
//!
//! One 429 holds back every task, and not only the one that got it. The example starts its own
//! server on loopback, which allows less than the client believes.

use axum::Router;
use axum::routing::get;
use ratewell::http::{RateLimitLayer, Source};
use ratewell::{Limit, Limiter, Wait};
use reqwest::StatusCode;
use reqwest::header::RETRY_AFTER;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

type Error = Box<dyn std::error::Error + Send + Sync>;

const SECOND: Duration = Duration::from_secs(1);
/// How long one call may take, with all of its tries.
const PATIENCE: Duration = Duration::from_secs(60);

/// Calls `url` when `pace` allows it, and again after each 429.
pub(crate) async fn call(
    http: &reqwest::Client,
    pace: &Limiter,
    url: &str,
) -> Result<String, Error> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        // The grant is held to the end of the call, so its permit bounds the calls in flight.
        let _grant = pace.wait(url, Wait::up_to(left)).await?;
        let response = http.get(url).send().await?;
        if response.status() != StatusCode::TOO_MANY_REQUESTS {
            return Ok(response.error_for_status()?.text().await?);
        }
        // The pause comes before the permit returns, so the next in line does not slip through.
        let pause = retry_after(&response).unwrap_or_default().max(SECOND);
        pace.pause(url, pause);
        println!("        429: all calls pause for {pause:?}");
    }
}

fn retry_after(response: &reqwest::Response) -> Option<Duration> {
    let seconds = response.headers().get(RETRY_AFTER)?.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds))
}

async fn start_server() -> Result<String, Error> {
    let limiter = Limiter::new([Limit::sliding_log(4, SECOND)])?;
    let app = Router::new()
        .route("/", get(async || "ok"))
        .layer(RateLimitLayer::new(limiter).key(Source::client_address()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, service).into_future());
    Ok(url)
}

#[tokio::main]
pub(crate) async fn main() -> Result<(), Error> {
    let url = start_server().await?;
    let http = reqwest::Client::builder().no_proxy().build()?;
    let pace = Limiter::new([Limit::gcra(10, SECOND).burst(2), Limit::concurrent(4)])?;
    let start = Instant::now();

    let mut calls = tokio::task::JoinSet::new();
    for number in 1..=12 {
        let (http, pace, url) = (http.clone(), pace.clone(), url.clone());
        calls.spawn(async move { (number, call(&http, &pace, &url).await) });
    }
    while let Some(ended) = calls.join_next().await {
        let (number, body) = ended?;
        println!("{:6.2}s call {number}: {}", start.elapsed().as_secs_f64(), body?);
    }
    Ok(())
}
