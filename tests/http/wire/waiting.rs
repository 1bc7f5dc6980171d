//! Delaying a request instead of refusing it.

use super::{Server, by_alice, by_bearer, clock, engine, eventually, used};
use futures_util::future::select;
use ratewell::http::{RateLimitLayer, Source};
use ratewell::{Limit, Limiter, Options, Wait};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3_600);

#[tokio::test]
async fn a_request_waits_its_turn_if_that_comes_in_time() {
    let clock = clock();
    let limits = [Limit::interval(HOUR), Limit::daily(2)];
    let limiter = Limiter::with_options(limits, Options::new().clock(&clock)).unwrap();
    let layer = RateLimitLayer::new(limiter).key(Source::bearer());
    let server = Server::start(layer.wait(Wait::up_to(3 * HOUR).queue(1)));
    assert_eq!(server.status(by_alice("GET /")).await, 200);

    // One of the two finds the queue full, which shows that the other is in it.
    let [first, second] = [(); 2].map(|()| tokio::spawn(server.begin(by_alice("GET /"))));
    let (refused, waiting) = select(first, second).await.into_inner();
    assert_eq!((refused.unwrap().unwrap().status().as_u16(), server.seen.calls()), (429, 1));
    clock.advance(HOUR);
    assert_eq!(waiting.await.unwrap().unwrap().status(), 200);

    let too_long = server.send(by_alice("GET /")).await;
    assert_eq!(too_long.headers()["retry-after"], "39600");
}

#[tokio::test]
async fn a_client_that_hangs_up_gives_up_its_place() {
    let engine = engine(
        r#"limits.permits = { kind = "concurrency", max = 1 }
           limits.all = { kind = "calendar", period = "day", max = 10 }"#,
    );
    let server = Server::start(by_bearer(&engine).wait(Wait::up_to(HOUR).queue(1)));
    let running = tokio::spawn(server.begin(by_alice("GET /held/200")));
    eventually(|| server.seen.calls() == 1).await;
    let [first, second] = [(); 2].map(|()| tokio::spawn(server.begin(by_alice("GET /"))));
    let (refused, waiting) = select(first, second).await.into_inner();
    assert_eq!(refused.unwrap().unwrap().status(), 429);

    waiting.abort();
    let request =
        ratewell::Request::route("GET", "/").subject(engine.subject("key").unwrap(), "alice");
    let finds_a_place = || {
        let waiting = engine.wait(&request, Wait::up_to(HOUR).queue(1));
        futures_util::FutureExt::now_or_never(waiting).is_none()
    };
    eventually(finds_a_place).await;
    server.seen.gate.add_permits(1);
    drop(running.await.unwrap().unwrap());
    assert_eq!(server.status(by_alice("GET /")).await, 200);
    assert_eq!((server.seen.calls(), used(&engine)[1]), (2, 2));
}
