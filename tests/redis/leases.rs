//! Limits that are spent in the process, a block at a time.

use crate::servers::Server;
use crate::{SECOND, YEAR, engine, options, reason, request, until, used};
use futures_util::future::{join_all, poll_immediate};
use ratewell::redis::Engine;
use ratewell::{Limit, ManualClock, Reason};

/// How many of so many requests at once are admitted.
async fn at_once(engine: &Engine, count: usize) -> usize {
    let reasons = join_all((0..count).map(|_| reason(engine, "a"))).await;
    assert!(!reasons.contains(&Some(Reason::Unavailable)));
    reasons.iter().filter(|reason| reason.is_none()).count()
}

#[tokio::test]
async fn a_lease_strands_a_bounded_part_returns_it_and_lapses_with_its_window() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let limits = [Limit::fixed(1_600, 10 * SECOND)];
    let exact = engine(&limits, options(&server).clock(&clock)).await;
    let leasing = engine(&limits, options(&server).clock(&clock).leased("fixed")).await;
    let spend = async |count| {
        for _ in 0..count {
            drop(leasing.check(request(&leasing, "a")).await.unwrap());
        }
    };
    spend(300).await;
    leasing.check(request(&leasing, "a")).await.unwrap().refund().await.unwrap();
    let taken = used(&exact, "a").await[0];
    assert!((301..=300 + 1_600 * 5 / 64).contains(&taken), "{taken}");
    clock.advance(2 * SECOND);
    until("the rest is returned", async || used(&exact, "a").await == [300]).await;

    clock.advance(SECOND * 79 / 10);
    spend(100).await;
    clock.advance(SECOND / 10);
    spend(5).await;
    leasing.return_leases().await.unwrap();
    until("only the new window's requests count", async || {
        leasing.return_leases().await.is_ok() && used(&exact, "a").await == [5]
    })
    .await;
}

#[tokio::test]
async fn a_leased_rate_passes_at_most_its_burst_its_rate_and_what_was_held() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let engine =
        engine(&[Limit::gcra(1_600, SECOND / 2)], options(&server).clock(&clock).leased("gcra"))
            .await;
    for _ in 0..300 {
        drop(engine.check(request(&engine, "a")).await.unwrap());
    }
    // The level drains while the rest of a block is still held here.
    clock.advance(SECOND / 2);
    let mut at_once = 0;
    while engine.check(request(&engine, "a")).await.is_ok() {
        at_once += 1;
    }
    assert!((1_600..=1_600 + 1_600 * 5 / 64).contains(&at_once), "{at_once}");
}

#[tokio::test]
async fn a_limit_that_is_used_up_makes_a_few_calls() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let engine = engine(&[Limit::daily(500)], options(&server).clock(&clock).leased("daily")).await;
    assert_eq!((at_once(&engine, 1_000).await, engine.health().calls()), (500, 2));
    for _ in 0..5 {
        clock.advance(SECOND / 5);
        assert_eq!(at_once(&engine, 1_000).await, 0);
    }
    assert_eq!(engine.health().calls(), 2 + 5);
    clock.advance(SECOND / 10);
    let denied = engine.check(request(&engine, "a")).await.unwrap_err();
    assert_eq!(
        (denied.limit(), denied.retry_after()),
        (Some("daily"), Some(86_400 * SECOND - SECOND * 11 / 10))
    );

    engine.reset("daily", "a").await.unwrap();
    assert_eq!(at_once(&engine, 10).await, 10);
    engine.pause("daily", "a", SECOND).await.unwrap();
    assert_eq!(
        (reason(&engine, "a").await, used(&engine, "a").await),
        (Some(Reason::RetryAfter(SECOND)), vec![10])
    );
}

#[tokio::test]
async fn a_rate_that_is_used_up_keeps_its_pace_with_a_few_calls() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let options = options(&server).clock(&clock).leased("gcra");
    let engine = engine(&[Limit::gcra(1_000, SECOND)], options).await;
    assert_eq!(at_once(&engine, 2_000).await, 1_000);
    let (calls, mut admitted) = (engine.health().calls(), 0);
    for _ in 0..2_000 {
        clock.advance(SECOND / 1_000);
        for _ in 0..3 {
            admitted += usize::from(reason(&engine, "a").await.is_none());
        }
    }
    assert!((1_800..=2_000).contains(&admitted), "{admitted}");
    assert!(engine.health().calls() - calls <= 2 * 5 + 2, "{:?}", engine.health());
}

#[tokio::test]
async fn a_denial_by_one_leased_limit_costs_the_others_nothing() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default()).leased("daily").leased("monthly");
    let engine = engine(&[Limit::monthly(1_000), Limit::daily(40)], options).await;
    assert_eq!(at_once(&engine, 100).await, 40);
    let large = request(&engine, "b").cost(engine.unit("requests").unwrap(), 41);
    assert_eq!(engine.check(large).await.unwrap_err().reason(), Reason::Never);
    assert_eq!(reason(&engine, "b").await, None);
    engine.return_leases().await.unwrap();
    assert_eq!([used(&engine, "a").await, used(&engine, "b").await], [[40, 40], [1, 1]]);
}

#[tokio::test]
async fn a_block_whose_fetch_timed_out_comes_back() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default()).leased("daily");
    let engine = engine(&[Limit::daily(100_000)], options.timeout(SECOND)).await;
    assert_eq!(at_once(&engine, 100).await, 100);
    server.signal("STOP");
    let mut admitted = 100;
    while reason(&engine, "a").await.is_none() {
        admitted += 1;
    }
    server.signal("CONT");
    until("only what was admitted counts", async || {
        engine.return_leases().await.is_ok()
            && engine
                .usage_for(request(&engine, "a"))
                .await
                .is_ok_and(|usage| usage[0].used() == admitted)
    })
    .await;
}

#[tokio::test]
async fn returning_leases_covers_a_block_that_is_on_its_way() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default()).leased("daily");
    let engine = engine(&[Limit::daily(100_000)], options).await;
    assert_eq!(at_once(&engine, 100).await, 100);
    let mut check = Box::pin(reason(&engine, "a"));
    assert!(poll_immediate(&mut check).await.is_none());
    let (answer, returned) = tokio::join!(check, engine.return_leases());
    assert_eq!((answer, returned.is_ok(), used(&engine, "a").await), (None, true, vec![101]));
}

#[tokio::test]
async fn a_return_that_fails_holds_up_no_other() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default()).leased("daily");
    let engine = engine(&[Limit::daily(100_000)], options).await;
    let keys = ["a", "b", "c", "d", "e", "f"];
    for key in keys.repeat(10) {
        assert_eq!(reason(&engine, key).await, None);
    }
    server.ask("SET ratewell:1:{key:1:c}:daily:calendar:day nonsense");
    assert!(engine.return_leases().await.is_err());
    for key in keys.into_iter().filter(|&key| key != "c") {
        assert_eq!(used(&engine, key).await, [10]);
    }
}

#[tokio::test]
async fn a_leased_grant_is_refunded_settled_and_charged_after_its_block_has_gone() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default()).leased("daily").leased("gcra");
    let engine = engine(&[Limit::daily(1_000), Limit::gcra(1_000, YEAR)], options).await;
    let check = async || {
        engine
            .check(request(&engine, "a").cost(engine.unit("requests").unwrap(), 10))
            .await
            .unwrap()
    };
    let (first, second, mut third) = (check().await, check().await, check().await);
    engine.return_leases().await.unwrap();
    first.refund().await.unwrap();
    second.settle(14).await.unwrap();
    third.charge(5).await.unwrap();
    assert_eq!(used(&engine, "a").await, [29, 29]);
    third.settle(2).await.unwrap();
    assert_eq!(used(&engine, "a").await, [16, 16]);
}
