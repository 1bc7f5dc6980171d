//! Many engines, one budget.

use crate::servers::Server;
use crate::{SECOND, YEAR, engine, options, patient, request, used};
use ratewell::redis::{Engine, Options};
use ratewell::{Limit, ManualClock};

/// Four engines with four callers each ask until they are denied.
async fn race(limits: &[Limit], options: Options) -> (u64, Engine) {
    let mut callers = tokio::task::JoinSet::new();
    for server in 0..4 {
        let engine = engine(limits, options.clone()).await;
        for caller in 0..4 {
            let engine = engine.clone();
            callers.spawn(async move {
                let mut request = request(&engine, "a");
                if let Ok(ip) = engine.subject("ip") {
                    request = request.subject(ip, 4 * server + caller);
                }
                let mut admitted = 0;
                while engine.check(&request).await.is_ok() {
                    admitted += 1;
                }
                admitted
            });
        }
    }
    (callers.join_all().await.into_iter().sum(), engine(limits, options).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_mode_admits_exactly_the_limit_on_one_node() {
    let server = Server::new();
    let limits = [Limit::gcra(1, YEAR).burst(20_000), Limit::sliding_log(10_000, YEAR)];
    let (admitted, engine) = race(&limits, options(&server)).await;
    assert_eq!((admitted, used(&engine, "a").await), (10_000, vec![10_000; 2]));
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_mode_admits_exactly_the_limit_across_slots() {
    let nodes = Server::cluster();
    let limits = [Limit::stock(20_000).per("ip"), Limit::gcra(1, YEAR).burst(10_000)];
    let (admitted, engine) =
        race(&limits, patient(Options::cluster(nodes.iter().map(Server::url)))).await;
    let mut by_address = 0;
    for ip in 0..16 {
        by_address += engine.usage(engine.subject("ip").unwrap(), ip).await.unwrap()[0].used();
    }
    assert_eq!((admitted, by_address), (10_000, 10_000), "each denial is undone in the other slot");
    assert!(nodes.iter().filter(|node| !node.keys().is_empty()).count() > 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn leased_mode_admits_never_more_and_nearly_all() {
    let (server, nodes) = (Server::new(), Server::cluster());
    let clock = ManualClock::default();
    for limit in [Limit::monthly(10_000), Limit::fixed(10_000, YEAR), Limit::gcra(10_000, YEAR)] {
        for options in [options(&server), patient(Options::cluster(nodes.iter().map(Server::url)))]
        {
            let (admitted, _) =
                race(&[limit.clone().named("it")], options.leased("it").clock(&clock)).await;
            assert!((9_900..=10_000).contains(&admitted), "{admitted} of {limit:?}");
        }
    }
    assert!(server.script_calls() < 3 * 1_000, "{} calls", server.script_calls());
}

#[tokio::test]
async fn a_flood_of_one_denied_request_does_not_reach_redis() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let engine = engine(
        &[Limit::interval(SECOND)],
        options(&server).clock(&clock).denial_cache(SECOND / 10),
    )
    .await;
    let wait = async || {
        engine.check(request(&engine, "a")).await.err().and_then(|denied| denied.retry_after())
    };
    assert_eq!((wait().await, wait().await), (None, Some(SECOND)));
    let calls = server.script_calls();
    clock.advance(SECOND / 20);
    for _ in 0..1_000 {
        assert_eq!(wait().await, Some(SECOND * 19 / 20));
    }
    assert_eq!(server.script_calls(), calls);
    clock.advance(SECOND * 18 / 20);
    assert_eq!((wait().await, server.script_calls()), (Some(SECOND / 20), calls + 1));
    clock.advance(SECOND / 20);
    assert_eq!((wait().await, engine.stats().counts()[0].denied()), (None, 1_002));
}

#[tokio::test]
async fn requests_that_wait_together_share_a_call_and_get_their_own_answers() {
    let server = Server::new();
    let limits = [Limit::sliding_log(9, YEAR), Limit::daily(5), Limit::size(3)];
    let engine = engine(&limits, options(&server).clock(&ManualClock::default())).await;
    let requests = engine.unit("requests").unwrap();
    drop(engine.check(request(&engine, "a")).await.unwrap());

    let calls = server.script_calls();
    let asked = [("a", 3), ("b", 2), ("a", 2), ("b", 4), ("b", 3), ("a", 1), ("c", 1)];
    let answers = futures_util::future::join_all(asked.map(async |(key, cost)| {
        let answer = engine.check(request(&engine, key).cost(requests, cost)).await;
        answer.map(|grant| grant.usage()[0].used()).map_err(|denied| denied.limit().unwrap())
    }));
    assert_eq!(answers.await, [Ok(4), Ok(2), Err("daily"), Err("size"), Ok(5), Ok(5), Ok(1)]);
    assert_eq!(server.script_calls() - calls, 1);
}
