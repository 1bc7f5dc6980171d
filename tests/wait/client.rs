//! The client example, against servers on loopback.

#[path = "../../examples/client.rs"]
mod example;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::IntoResponse;
use axum::routing::get;
use futures_util::future::try_join_all;
use ratewell::{Limit, Limiter};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

#[test]
fn the_example_completes_every_call() {
    example::main().unwrap();
}

#[tokio::test]
async fn one_retry_after_holds_back_every_task_and_none_fails() {
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&arrivals);
    let refuse_the_third = async move || {
        let mut log = log.lock().unwrap();
        log.push(Instant::now());
        match log.len() {
            3 => (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "2")]).into_response(),
            _ => "ok".into_response(),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let app = Router::new().route("/", get(refuse_the_third));
    tokio::spawn(axum::serve(listener, app).into_future());

    let http = reqwest::Client::builder().no_proxy().build().unwrap();
    let pace = Limiter::new([Limit::concurrent(1)]).unwrap();
    let bodies = try_join_all((0..10).map(|_| example::call(&http, &pace, &url))).await.unwrap();

    assert_eq!(bodies, ["ok"; 10]);
    let arrivals = arrivals.lock().unwrap();
    assert_eq!(arrivals.len(), 11);
    assert!(arrivals[3] - arrivals[2] >= Duration::from_millis(1_990));
}
