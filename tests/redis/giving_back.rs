//! What an engine gives back is seen by its next check, and is not lost when Redis is slow.

use crate::proxy::Proxy;
use crate::servers::Server;
use crate::{SECOND, YEAR, engine, options, patient, reason, request, until, used};
use futures_util::future::{join_all, poll_immediate};
use ratewell::redis::{Engine, Options};
use ratewell::{Limit, ManualClock, Reason};

async fn comes_to(engine: &Engine, key: &str, expected: &[u64]) {
    until(&format!("the usage is {expected:?}"), async || {
        let usage = engine.usage_for(request(engine, key)).await;
        usage.is_ok_and(|usage| {
            usage.iter().map(|status| status.used()).eq(expected.iter().copied())
        })
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_caller_is_never_denied_its_own_permit() {
    let (server, nodes) = (Server::new(), Server::cluster());
    for options in [Options::new(&server.url()), Options::cluster([nodes[0].url()])] {
        let engine = engine(&[Limit::concurrent(1)], options.timeout(30 * SECOND)).await;
        let caller = |caller: usize| {
            let engine = engine.clone();
            tokio::spawn(async move {
                for _ in 0..200 {
                    assert_eq!(reason(&engine, &caller.to_string()).await, None);
                }
            })
        };
        join_all((0..16).map(caller)).await.into_iter().for_each(Result::unwrap);
    }
}

#[tokio::test]
async fn a_cached_denial_ends_with_the_engine_s_own_change() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default()).denial_cache(60 * SECOND);
    let engine = engine(&[Limit::concurrent(1), Limit::stock(2)], options).await;
    let grant = engine.check(request(&engine, "a")).await.unwrap();
    // This denial is decided before the permit returns, and arrives after.
    let mut late = Box::pin(reason(&engine, "a"));
    assert!(poll_immediate(&mut late).await.is_none());
    drop(grant);
    assert_eq!(late.await, Some(Reason::WhenFreed));

    let grant = engine.check(request(&engine, "a")).await.unwrap();
    assert_eq!(reason(&engine, "a").await, Some(Reason::WhenFreed));
    grant.refund().await.unwrap();
    assert_eq!(
        [reason(&engine, "a").await, reason(&engine, "a").await],
        [None, Some(Reason::WhenFreed)]
    );
    engine.release("stock", "a", 1).await.unwrap();
    assert_eq!(reason(&engine, "a").await, None);
}

#[tokio::test]
async fn a_caller_who_hangs_up_is_charged_nothing() {
    let server = Server::new();
    let limits = [Limit::concurrent(1), Limit::stock(9)];
    let engine = engine(&limits, options(&server).permit_lease(3_600 * SECOND)).await;
    for (earlier, is_sent) in [(0, false), (1, true)] {
        server.signal("STOP");
        let mut check = Box::pin(engine.check(request(&engine, "a")));
        assert!(poll_immediate(&mut check).await.is_none());
        if is_sent {
            tokio::time::sleep(SECOND / 20).await;
        }
        drop(check);
        server.signal("CONT");
        assert_eq!(reason(&engine, "a").await, None);
        comes_to(&engine, "a", &[0, earlier + 1]).await;
    }
}

/// The short silence ends on the same connection, and the long one on another.
#[tokio::test]
async fn what_timed_out_is_given_back_once_redis_answers() {
    let server = Server::new();
    let limits = [Limit::concurrent(3), Limit::stock(3), Limit::gcra(3, YEAR)];
    let options = options(&server).timeout(SECOND / 5).permit_lease(3_600 * SECOND);
    let engine = engine(&limits, options).await;
    for silence in [SECOND / 10, 2 * SECOND] {
        let calls = engine.health().calls();
        server.signal("STOP");
        let reasons = join_all((0..3).map(|_| reason(&engine, "a"))).await;
        assert_eq!(reasons, [Some(Reason::Unavailable); 3]);
        tokio::time::sleep(silence).await;
        server.signal("CONT");
        until("the call has run", async || engine.health().calls() > calls).await;
        comes_to(&engine, "a", &[0, 0, 0]).await;
    }
}

#[tokio::test]
async fn stock_whose_reply_was_lost_is_given_back_after_an_outage() {
    let (server, mut gone) = (Server::new(), Server::new());
    gone.kill();
    let proxy = Proxy::to(&server).await;
    let direct = engine(&[Limit::stock(3)], options(&server)).await;
    let engine = engine(&[Limit::stock(3)], Options::new(&proxy.url).timeout(SECOND / 5)).await;
    proxy.lose_next_reply();
    proxy.move_to(&gone);
    assert_eq!(reason(&engine, "a").await, Some(Reason::Unavailable));
    comes_to(&direct, "a", &[1]).await;
    // Longer than the reply to an ordinary call is remembered.
    tokio::time::sleep(SECOND).await;
    proxy.move_to(&server);
    comes_to(&direct, "a", &[0]).await;
}

#[tokio::test]
async fn an_ending_outlasts_an_outage_and_a_change_that_failed_unsent_does_not() {
    let mut server = Server::with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let options = options(&server).timeout(SECOND).permit_lease(3_600 * SECOND);
    let engine = engine(&[Limit::concurrent(9), Limit::stock(9)], options).await;
    let mut grants = join_all((0..3).map(|_| engine.check(request(&engine, "a")))).await;
    server.kill();
    until("it knows", async || !engine.health().is_available()).await;
    assert!(grants.pop().unwrap().unwrap().fail().await.is_err());
    assert!(engine.release("stock", "a", 1).await.is_err());
    grants.pop();
    server.start();
    comes_to(&engine, "a", &[1, 2]).await;
}

#[tokio::test]
async fn an_engine_that_is_dropped_still_returns_its_permits_and_then_hangs_up() {
    let server = Server::new();
    let engine =
        engine(&[Limit::concurrent(1)], options(&server).permit_lease(3_600 * SECOND)).await;
    drop((engine.check(request(&engine, "a")).await.unwrap(), engine));
    until("it has hung up", async || server.ask("INFO clients").contains("connected_clients:1\n"))
        .await;
    assert!(server.keys().iter().all(|key| key.contains("#once")));
}

#[tokio::test]
async fn ten_thousand_permits_are_renewed_in_batches() {
    let server = Server::new();
    let lease = 45 * SECOND;
    let engine =
        engine(&[Limit::concurrent(10_000)], patient(options(&server)).permit_lease(lease)).await;
    let keys: Vec<String> = (0..10_000).map(|key| (key % 100).to_string()).collect();
    let mut grants = Vec::new();
    for keys in keys.chunks(500) {
        grants.extend(join_all(keys.iter().map(|key| engine.check(request(&engine, key)))).await);
    }
    // Only a permit that has not lapsed is written again.
    let renewals = || {
        let stats = server.ask("INFO commandstats");
        let calls = stats.split("cmdstat_zadd:calls=").nth(1).unwrap();
        calls[..calls.find(',').unwrap()].parse::<u64>().unwrap()
    };
    let (calls, before) = (engine.health().calls(), renewals());
    until("each is renewed", async || {
        tokio::time::sleep(SECOND / 2).await;
        renewals() >= before + 10_000
    })
    .await;
    let (calls, renewed) = (engine.health().calls() - calls, renewals() - before);
    assert!(renewed >= 10_000 && calls * 30 < renewed, "{renewed} renewals in {calls} calls");
    assert_eq!((used(&engine, "0").await, used(&engine, "99").await), (vec![100], vec![100]));
    assert!(grants.iter().all(Result::is_ok));
}
