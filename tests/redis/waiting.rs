//! Waiting for a grant.

use crate::servers::Server;
use crate::{SECOND, engine, options, reason, request, until, used};
use futures_util::future::{join_all, poll_immediate};
use ratewell::redis::Engine;
use ratewell::{Limit, ManualClock, Reason, Wait};
use std::sync::Mutex;
use std::time::Duration;

const LONG: Wait = Wait::up_to(Duration::from_secs(600));

async fn wait(engine: &Engine, key: &str, wait: Wait) -> Option<Reason> {
    engine.wait(request(engine, key), wait).await.err().map(|denied| denied.reason())
}

#[tokio::test]
async fn callers_with_their_own_keys_share_a_global_permit_in_order_of_arrival() {
    let server = Server::new();
    let engine =
        engine(&[Limit::daily(99), Limit::concurrent(1).per("global")], options(&server)).await;
    let order = Mutex::new(String::new());
    join_all(["a", "b", "c", "d"].map(async |key| {
        for _ in 0..10 {
            let _grant = engine.wait(request(&engine, key), LONG).await.unwrap();
            *order.lock().unwrap() += key;
            tokio::time::sleep(SECOND / 500).await;
        }
    }))
    .await;
    assert_eq!(*order.lock().unwrap(), "abcd".repeat(10));
    assert_eq!(
        (engine.stats().counts()[0].admitted(), engine.stats().counts()[0].denied()),
        (40, 0)
    );
}

#[tokio::test]
async fn a_wait_ends_when_the_rate_allows_and_fails_at_once_if_it_cannot() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let engine = engine(&[Limit::gcra(1, 10 * SECOND)], options(&server).clock(&clock)).await;
    assert_eq!(wait(&engine, "a", LONG).await, None);
    assert_eq!(
        wait(&engine, "a", Wait::up_to(9 * SECOND)).await,
        Some(Reason::RetryAfter(10 * SECOND))
    );
    assert_eq!(wait(&engine, "a", LONG.queue(0)).await, Some(Reason::QueueFull));

    let calls = engine.health().calls();
    let (first, ()) = tokio::join!(wait(&engine, "a", LONG), async {
        until("it waits", async || engine.health().calls() > calls).await;
        tokio::task::yield_now().await;
        assert_eq!(wait(&engine, "a", LONG.queue(1)).await, Some(Reason::QueueFull));
        let large = request(&engine, "a").cost(engine.unit("requests").unwrap(), 2);
        assert_eq!(engine.wait(large, LONG).await.unwrap_err().reason(), Reason::Never);
        assert_eq!(wait(&engine, "b", LONG).await, None);
        clock.advance(10 * SECOND);
    });
    assert_eq!((first, reason(&engine, "a").await), (None, Some(Reason::RetryAfter(10 * SECOND))));
}

#[tokio::test]
async fn a_waiter_sees_what_another_server_frees_and_one_who_hangs_up_holds_up_nobody() {
    let server = Server::new();
    let limits = [Limit::concurrent(1)];
    let (other, engine) =
        (engine(&limits, options(&server)).await, engine(&limits, options(&server)).await);
    let grant = other.check(request(&other, "a")).await.unwrap();
    assert_eq!(wait(&engine, "a", Wait::up_to(SECOND / 10)).await, Some(Reason::WhenFreed));

    let (mut first, mut second) =
        (Box::pin(wait(&engine, "a", LONG)), Box::pin(wait(&engine, "a", LONG)));
    for _ in 0..20 {
        assert!(
            poll_immediate(&mut first).await.is_none()
                && poll_immediate(&mut second).await.is_none()
        );
        tokio::time::sleep(SECOND / 200).await;
    }
    drop((first, grant));
    assert_eq!(second.await, None);
}

#[tokio::test]
async fn a_wait_outlasts_a_pause_and_an_override_that_ends() {
    let server = Server::new();
    let engine = engine(&[Limit::daily(9)], options(&server)).await;
    let end = std::time::SystemTime::now() + SECOND / 2;
    engine.pause("daily", "a", SECOND / 2).await.unwrap();
    engine.set_override("daily", "b", 0, Some(end)).await.unwrap();
    for key in ["a", "b"] {
        let engine = engine.clone();
        let waited =
            tokio::spawn(async move { wait(&engine, key, LONG.jitter(SECOND / 100)).await });
        assert_eq!(waited.await.unwrap(), None);
        assert!(std::time::SystemTime::now() >= end);
    }
}

#[tokio::test]
async fn only_a_waiter_s_first_try_begins_a_lockout() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let limits = [Limit::gcra(1, 10 * SECOND).lockout(20 * SECOND)];
    let engine = engine(&limits, options(&server).clock(&clock)).await;
    assert_eq!(wait(&engine, "a", LONG).await, None);
    let mut waits =
        Box::pin(join_all((0..3).map(|_| wait(&engine, "a", Wait::up_to(45 * SECOND)))));
    for step in [20, 10, 10] {
        assert!(tokio::time::timeout(SECOND / 2, &mut waits).await.is_err());
        clock.advance(step * SECOND);
    }
    assert_eq!(waits.await, [None; 3]);
}

/// Polls a wait until Redis has answered it, and it has taken its place.
async fn queue_up(engine: &Engine, waiting: &mut (impl Future + Unpin)) {
    for _ in 0..2 {
        assert!(poll_immediate(&mut *waiting).await.is_none());
        // Redis answers in order.
        used(engine, "other").await;
    }
    assert!(poll_immediate(waiting).await.is_none());
}

#[tokio::test]
async fn a_queue_is_no_shelter_from_a_lockout() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let limits = [Limit::gcra(1, 10 * SECOND).lockout(900 * SECOND), Limit::stock(2).per("global")];
    let engine = engine(&limits, options(&server).clock(&clock)).await;
    assert_eq!([reason(&engine, "a").await, reason(&engine, "b").await], [None; 2]);
    let mut first = Box::pin(wait(&engine, "c", LONG));
    queue_up(&engine, &mut first).await;
    for (key, places) in [("a", 9), ("b", 1)] {
        assert!(wait(&engine, key, Wait::up_to(Duration::ZERO).queue(places)).await.is_some());
        let usage = engine.usage_for(request(&engine, key)).await.unwrap();
        assert_eq!(usage[0].reset_after(), Some(900 * SECOND), "{key}");
    }
    assert_eq!(used(&engine, "c").await, [0, 2]);
}

#[tokio::test]
async fn a_waiter_that_changes_queues_keeps_its_rank_and_is_not_put_out() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let limits = [Limit::daily(9), Limit::concurrent(1).per("global")];
    let engine = engine(&limits, options(&server).clock(&clock)).await;
    engine.pause("daily", "a", SECOND).await.unwrap();
    let held = engine.check(request(&engine, "holder")).await.unwrap();
    let [mut early, mut late] =
        ["a", "b"].map(|key| Box::pin(engine.wait(request(&engine, key), LONG.queue(1))));
    queue_up(&engine, &mut early).await;
    queue_up(&engine, &mut late).await;
    clock.advance(SECOND);
    queue_up(&engine, &mut early).await;
    held.finish().await.unwrap();
    queue_up(&engine, &mut late).await;
    drop(early.await.unwrap());
    drop(late.await.unwrap());
}

#[tokio::test]
async fn a_newcomer_that_its_own_limit_holds_up_takes_no_place_in_a_global_queue() {
    let server = Server::new();
    let engine =
        engine(&[Limit::daily(9), Limit::concurrent(1).per("global")], options(&server)).await;
    engine.pause("daily", "a", 300 * SECOND).await.unwrap();
    let _held = engine.check(request(&engine, "holder")).await.unwrap();
    let mut waits = ["b", "a", "c"].map(|key| Box::pin(wait(&engine, key, LONG.queue(2))));
    for waiting in &mut waits {
        queue_up(&engine, waiting).await;
    }
    assert_eq!(wait(&engine, "d", LONG.queue(2)).await, Some(Reason::QueueFull));
}
