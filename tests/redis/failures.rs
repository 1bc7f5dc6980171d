//! When Redis, the network or a server fails.

use crate::proxy::Proxy;
use crate::servers::Server;
use crate::{
    SECOND, YEAR, engine, options, patient, policy, reason, recording, request, soon, until, used,
};
use futures_util::future::join_all;
use ratewell::redis::{Engine, Options, Outage};
use ratewell::{Limit, Policy, Reason, Request};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::str::FromStr;

#[tokio::test]
async fn each_outage_gives_its_answer_and_all_recover_with_their_usage() {
    let mut server = Server::with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut engines = Vec::new();
    for (outage, admits) in [(Outage::Deny, 0), (Outage::Admit, 20), (Outage::LocalShare(4), 10)] {
        let options = options(&server).prefix(&admits.to_string()).timeout(SECOND).outage(outage);
        let engine = engine(&[Limit::gcra(1, YEAR).burst(40)], options).await;
        drop(engine.check(request(&engine, "a")).await.unwrap());
        engines.push((engine, admits));
    }
    server.kill();
    for (engine, admits) in &engines {
        let mut reasons = Vec::new();
        for _ in 0..20 {
            reasons.extend(
                engine.check(request(engine, "a")).await.err().map(|denied| denied.reason()),
            );
        }
        assert_eq!((20 - reasons.len(), engine.stats().unavailable()), (*admits, 20));
        assert_eq!(reasons.contains(&Reason::Unavailable), *admits == 0);
    }
    // It comes back with its data, and without its scripts.
    server.start();
    for (engine, _) in &engines {
        until("Redis decides again", async || {
            let before = engine.stats().unavailable();
            engine.check(request(engine, "a")).await.is_ok()
                && engine.stats().unavailable() == before
        })
        .await;
        assert_eq!(used(engine, "a").await, [2]);
    }
}

#[tokio::test]
async fn a_slow_redis_times_out() {
    let server = Server::new();
    let engine = engine(&[Limit::daily(9)], options(&server).timeout(SECOND / 20)).await;
    server.ask("CLIENT PAUSE 60000 WRITE");
    assert_eq!(
        engine.check(request(&engine, "a")).await.unwrap_err().reason(),
        Reason::Unavailable
    );
    server.ask("CLIENT UNPAUSE");
    until("it recovers", async || engine.check(request(&engine, "b")).await.is_ok()).await;
}

#[tokio::test]
async fn a_call_that_is_sent_again_counts_once() {
    let server = Server::new();
    let proxy = Proxy::to(&server).await;
    let engine = engine(&[Limit::stock(9)], patient(Options::new(&proxy.url))).await;
    engine.set_stock("stock", "a", 5).await.unwrap();

    proxy.lose_next_reply();
    let grant = engine.check(request(&engine, "a")).await.unwrap();
    assert_eq!((engine.health().errors(), used(&engine, "a").await), (1, vec![6]));
    proxy.lose_next_reply();
    engine.release("stock", "a", 2).await.unwrap();
    proxy.lose_next_reply();
    grant.refund().await.unwrap();
    assert_eq!((engine.health().errors(), used(&engine, "a").await), (3, vec![3]));
}

#[tokio::test]
async fn a_permit_lasts_while_its_holder_lives_and_returns_when_it_is_killed() {
    const URL: &str = "RATEWELL_TEST_HOLD_A_PERMIT";
    let (limits, lease) = ([Limit::concurrent(1)], 2 * SECOND);
    if let Ok(url) = std::env::var(URL) {
        let engine = engine(&limits, patient(Options::new(&url)).permit_lease(lease)).await;
        let _grant = engine.check(request(&engine, "a")).await.unwrap();
        println!("holding");
        return tokio::time::sleep(120 * SECOND).await;
    }
    let server = Server::new();
    let mut holder = Command::new(std::env::current_exe().unwrap());
    holder
        .args(["a_permit_lasts_while", "--nocapture"])
        .env(URL, server.url())
        .stdout(Stdio::piped());
    let mut holder = holder.spawn().unwrap();
    let mut lines = BufReader::new(holder.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("holding")));

    let engine = engine(&limits, options(&server)).await;
    tokio::time::sleep(2 * lease).await;
    let while_alive = engine.peek(request(&engine, "a")).await.map_err(|denied| denied.reason());
    holder.kill().and_then(|()| holder.wait()).unwrap();
    assert_eq!(while_alive, Err(Reason::WhenFreed));
    until("the lease ends", async || engine.peek(request(&engine, "a")).await.is_ok()).await;
}

#[tokio::test]
async fn an_ending_that_is_given_up_still_happens() {
    let server = Server::new();
    let options = options(&server).permit_lease(3_600 * SECOND);
    let engine = engine(&[Limit::concurrent(1), Limit::stock(9)], options).await;
    let mut refund = Box::pin(engine.check(request(&engine, "a")).await.unwrap().refund());
    assert!(futures_util::future::poll_immediate(&mut refund).await.is_none());
    drop(refund);
    until("both are back", async || used(&engine, "a").await == [0, 0]).await;
}

#[tokio::test]
async fn it_recovers_from_a_handshake_that_was_refused() {
    let server = Server::new();
    server.ask("ACL SETUSER app on >secret ~* +@all");
    let url = server.url().replace("//", "//app:secret@");
    let engine = engine(&[Limit::stock(9)], Options::new(&url).timeout(SECOND)).await;
    server.ask("ACL DELUSER app");
    until("the handshake is refused", async || {
        let usage = engine.usage_for(request(&engine, "a")).await;
        usage.is_err_and(|error| error.to_string().contains("WRONGPASS"))
    })
    .await;
    server.ask("ACL SETUSER app on >secret ~* +@all");
    until("it recovers", async || engine.check(request(&engine, "a")).await.is_ok()).await;
}

#[tokio::test]
async fn a_damaged_key_fails_only_its_own_requests_and_a_reset_mends_it() {
    let server = Server::new();
    let limits = [Limit::stock(9), Limit::concurrent(9), Limit::sliding_log(9, YEAR).named("log")];
    let engine = engine(&limits, options(&server)).await;
    let damages = [
        ("k10", "concurrency:concurrency", "WRONGTYPE"),
        ("k40", "log:sliding-log:31622400000000000#log", "WRONGTYPE"),
        ("k70", "stock:stock", "not in a form"),
    ];
    for (key, limit, cause) in damages {
        let value = if cause == "WRONGTYPE" { "0" } else { "nonsense" };
        server.ask(&format!("SET ratewell:1:{{key:3:{key}}}:{limit} {value}"));
    }
    let keys: Vec<String> = (0..100).map(|key| format!("k{key:02}")).collect();
    let answers = join_all(keys.iter().map(|key| engine.check(request(&engine, key)))).await;
    let failed = keys.iter().zip(&answers).filter(|(_, answer)| answer.is_err());
    assert!(failed.map(|(key, _)| key).eq(["k10", "k40", "k70"]));
    assert!(engine.health().is_available());

    for (key, limit, cause) in damages {
        let error = engine.usage_for(request(&engine, key)).await.unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains(limit.trim_end_matches("#log")), "{error}");
        engine.reset_key(engine.subject("key").unwrap(), key).await.unwrap();
        assert_eq!(used(&engine, key).await, [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_damaged_override_or_plan_is_mended_by_removing_it() {
    let server = Server::new();
    let policy = Policy::builder().plans(["free", "pro"]).limit(Limit::stock(9)).build().unwrap();
    let engine = Engine::connect(policy, options(&server)).await.unwrap();
    for name in ["{key:1:a}:stock:stock#max", "{key:1:b}:#plan"] {
        server.ask(&format!("SET ratewell:1:{name} nonsense"));
    }
    let reasons = async || [reason(&engine, "a").await, reason(&engine, "b").await];
    assert_eq!(reasons().await, [Some(Reason::Unavailable); 2]);
    engine.remove_override("stock", "a").await.unwrap();
    engine.unassign("b").await.unwrap();
    assert_eq!(reasons().await, [None; 2]);
}

#[tokio::test]
async fn traffic_with_no_limits_does_not_keep_the_rest_unavailable() {
    let server = Server::new();
    let policy = Policy::from_str(
        "limits.rate = { kind = 'gcra', window = '1s', max = 1000 }
         buckets = { default = ['rate'], open = [] }",
    );
    let engine = Engine::connect(policy.unwrap(), Options::new(&server.url())).await.unwrap();
    let open = Request::new(engine.bucket("open").unwrap());
    server.signal("STOP");
    assert_eq!(reason(&engine, "a").await, Some(Reason::Unavailable));
    assert!(engine.check(&open).await.is_ok());
    server.signal("CONT");
    soon("limited requests pass", async || {
        engine.check(&open).await.is_ok() && reason(&engine, "a").await.is_none()
    })
    .await;
}

#[tokio::test]
async fn a_lazy_engine_starts_without_redis_and_joins_when_it_can() {
    let mut server = Server::new();
    server.kill();
    let options = Options::new(&server.url()).timeout(SECOND).outage(Outage::Admit);
    let error = Engine::connect(policy(&[Limit::stock(1)]), options.clone()).await.unwrap_err();
    assert!(error.to_string().contains("refused"), "{error}");

    let engine = Engine::connect_lazy(policy(&[Limit::stock(1)]), options).unwrap();
    for _ in 0..3 {
        assert_eq!(reason(&engine, "a").await, None);
    }
    let health = engine.health();
    assert!(!health.is_available() && health.last_error().unwrap().contains("refused"));
    server.start();
    soon("it has joined", async || engine.health().is_available()).await;
    assert_eq!(
        [reason(&engine, "a").await, reason(&engine, "a").await],
        [None, Some(Reason::WhenFreed)]
    );
}

#[test]
fn a_lazy_engine_needs_a_runtime() {
    let made =
        Engine::connect_lazy(policy(&[Limit::stock(1)]), Options::new("redis://127.0.0.1:1"));
    assert!(made.unwrap_err().to_string().contains("Tokio runtime"));
}

#[tokio::test]
async fn each_bucket_can_have_its_own_answer_and_sizes_still_hold() {
    let mut server = Server::new();
    let policy = Policy::from_str(
        "limits.rate = { kind = 'stock', max = 4 }
         limits.size = { kind = 'size', max = 5 }
         buckets = { default = ['rate', 'size'], login = ['rate'], search = ['rate'] }",
    );
    let options = Options::new(&server.url()).outage(Outage::Admit);
    let options =
        options.bucket_outage("LOGIN", Outage::Deny).bucket_outage("search", Outage::LocalShare(2));
    let engine = Engine::connect(policy.unwrap(), options).await.unwrap();
    server.kill();
    let key = engine.subject("key").unwrap();
    for (bucket, expected) in [("default", 5), ("login", 0), ("search", 2)] {
        let request = Request::new(engine.bucket(bucket).unwrap()).subject(key, "a");
        assert_eq!(engine.peek(&request).await.is_ok(), expected > 0);
        let mut admitted = 0;
        for _ in 0..5 {
            admitted += usize::from(engine.check(&request).await.is_ok());
        }
        assert_eq!(admitted, expected, "{bucket}");
    }
    let large = request(&engine, "a").cost(engine.unit("requests").unwrap(), 6);
    assert_eq!(engine.check(large).await.unwrap_err().limit(), Some("size"));
}

#[tokio::test]
async fn the_local_share_keeps_to_the_overrides_and_pauses_that_it_has_seen() {
    let mut server = Server::new();
    let limits = [Limit::stock(100)];
    let other = engine(&limits, options(&server)).await;
    let engine =
        engine(&limits, options(&server).timeout(SECOND).outage(Outage::LocalShare(2))).await;
    for (key, max) in [("banned", 0), ("small", 4), ("pardoned", 0)] {
        other.set_override("stock", key, max, None).await.unwrap();
        used(&engine, key).await;
    }
    other.remove_override("stock", "pardoned").await.unwrap();
    other.pause("stock", "paused", YEAR).await.unwrap();
    for key in ["pardoned", "paused"] {
        used(&engine, key).await;
    }
    engine.set_override("stock", "own", 0, None).await.unwrap();

    server.kill();
    for (key, expected) in [("banned", 0), ("small", 2), ("pardoned", 9), ("paused", 0), ("own", 0)]
    {
        let mut admitted = 0;
        for _ in 0..9 {
            admitted += usize::from(reason(&engine, key).await.is_none());
        }
        assert_eq!(admitted, expected, "{key}");
    }
}

#[tokio::test]
async fn a_request_waits_out_a_busy_script_and_the_loading_of_data() {
    let mut server = Server::with(&["--busy-reply-threshold", "1", "--key-load-delay", "2000"]);
    let (causes, options) = recording(options(&server));
    let engine = engine(&[Limit::stock(9)], options).await;
    let has_seen = |word| causes.lock().unwrap().iter().any(|cause| cause.contains(word));

    let mut blocker = std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    blocker.write_all(b"EVAL 'while true do end' 0\r\n").unwrap();
    until("it is busy", async || server.ask("PING").contains("BUSY")).await;
    let (answer, _) = tokio::join!(reason(&engine, "a"), async {
        until("the engine knows", async || has_seen("BUSY")).await;
        server.ask("SCRIPT KILL");
    });
    assert_eq!((answer, used(&engine, "a").await), (None, vec![1]));

    server.ask("EVAL 'for i = 1, 500 do redis.call(\"SET\", i, redis.sha1hex(i)) end' 0\r\nSAVE");
    server.kill();
    server.arguments.extend(["--loading-process-events-interval-bytes".into(), "1024".into()]);
    server.start();
    assert_eq!((reason(&engine, "a").await, used(&engine, "a").await), (None, vec![2]));
    assert!(has_seen("LOADING"), "{causes:?}");
}
