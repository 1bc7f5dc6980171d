//! What is stored, under which names, and for how long.

use crate::servers::Server;
use crate::{SECOND, engine, options, policy, request, until, used};
use ratewell::redis::{Engine, Options, Outage};
use ratewell::{ErrorKind, Limit, ManualClock};

fn every_kind(window: std::time::Duration) -> [Limit; 7] {
    [
        Limit::gcra(7, window),
        Limit::sliding_log(9, window),
        Limit::sliding_counter(9, window),
        Limit::fixed(9, window),
        Limit::interval(window),
        Limit::concurrent(1),
        Limit::stock(9),
    ]
}

/// Later releases must read these names and values.
#[tokio::test]
async fn layout_version_1() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let limits = [&every_kind(60 * SECOND)[..], &[Limit::daily(9)]].concat();
    let engine = engine(&limits, options(&server).clock(&clock)).await;
    let _grant = engine.check(request(&engine, "a}{b")).await.unwrap();
    engine.set_override("daily", "a}{b", 5, Some(clock.now() + SECOND)).await.unwrap();
    engine.pause("daily", "a}{b", 2 * SECOND).await.unwrap();
    engine.set_anchor("a}{b", clock.now()).await.unwrap();
    engine.assign("a}{b", engine.plan("default").unwrap()).await.unwrap();
    for (name, read, value) in [
        ("gcra:gcra:60000000000", "GET {}", "0 7 1704067200 0 60000000000"),
        ("sliding-log:sliding-log:60000000000", "GET {}", "0 1"),
        ("sliding-log:sliding-log:60000000000#log", "LINDEX {} 0", "1704067200 0 1"),
        ("sliding-counter:sliding-counter:60000000000", "GET {}", "0 1704067260 0 1 0"),
        ("fixed:fixed:60000000000", "GET {}", "0 1704067260 0 1 0"),
        ("daily:calendar:day", "GET {}", "0 1704153600 0 1 0"),
        ("daily:calendar:day#max", "GET {}", "5 1704067201 0"),
        ("interval:interval", "GET {}", "0 1704067200 0 1"),
        ("concurrency:concurrency", "ZCARD {}", ":1"),
        ("stock:stock", "GET {}", "0 1"),
        ("#closed", "GET {}", "daily:calendar:day 1704067202 0"),
        ("#anchor", "GET {}", "1704067200"),
        ("#plan", "GET {}", "default . 0 0"),
    ] {
        let reply =
            server.ask(&read.replace("{}", &format!("ratewell:1:{{key:4:a%7d%7bb}}:{name}")));
        assert!(reply.lines().any(|line| line == value), "{name}: {reply}");
    }
}

#[tokio::test]
async fn keys_expire_when_they_have_nothing_to_remember_and_hide_secrets() {
    let server = Server::new();
    let engine =
        engine(&every_kind(SECOND / 5), options(&server).timeout(SECOND).secret_keys()).await;
    engine.check(request(&engine, "sk-hidden")).await.unwrap().finish().await.unwrap();
    engine.pause("stock", "sk-hidden", SECOND / 5).await.unwrap();
    assert!(server.keys().iter().all(|key| !key.contains("hidden")));
    until("only the stock is left", async || server.keys().len() == 1).await;
    engine.release("stock", "sk-hidden", 1).await.unwrap();
    until("nothing is left", async || server.keys().is_empty()).await;
}

#[tokio::test]
async fn what_has_no_end_has_no_expiry_for_a_volatile_policy_to_evict_it_by() {
    let server = Server::new();
    let engine = engine(&[Limit::stock(9)], options(&server)).await;
    drop(engine.check(request(&engine, "a")).await.unwrap());
    engine.set_override("stock", "a", 5, None).await.unwrap();
    engine.assign("a", engine.plan("default").unwrap()).await.unwrap();
    engine.set_anchor("a", std::time::SystemTime::now()).await.unwrap();
    until("the replies are forgotten", async || server.keys().len() == 4).await;
    assert!(server.ask("INFO keyspace").contains("keys=4,expires=0"));
}

#[tokio::test]
async fn a_reload_keeps_the_usage_of_the_limits_that_stay() {
    let server = Server::new();
    let options = options(&server).clock(&ManualClock::default());
    let engine = engine(&[Limit::daily(9), Limit::fixed(9, SECOND)], options).await;
    drop(engine.check(request(&engine, "a")).await.unwrap());
    engine.reload(policy(&[Limit::fixed(9, 2 * SECOND), Limit::daily(1).named("DAILY")]));
    assert_eq!(used(&engine, "a").await, [0, 1]);
    assert_eq!(engine.check(request(&engine, "a")).await.unwrap_err().limit(), Some("DAILY"));
}

#[tokio::test]
async fn bad_options_say_what_is_wrong() {
    let server = Server::new();
    for (options, kind, words) in [
        (options(&server).prefix("a{b}"), ErrorKind::Setting, "brace"),
        (
            options(&server).timeout(100 * SECOND),
            ErrorKind::Setting,
            "timeout is 100s; it must be 1ms to 60s",
        ),
        (options(&server).leased("stock"), ErrorKind::Setting, "cannot be leased"),
        (options(&server).leased("stok"), ErrorKind::UnknownName, "did you mean `stock`"),
        (Options::new("nonsense"), ErrorKind::Redis, "URL"),
        (Options::cluster([""; 0]), ErrorKind::Redis, "no Redis URL"),
        (
            options(&server).bucket_outage("defualt", Outage::Admit),
            ErrorKind::UnknownName,
            "`default`",
        ),
        (
            options(&server)
                .outage(Outage::LocalShare(2))
                .bucket_outage("default", Outage::LocalShare(3)),
            ErrorKind::Setting,
            "must agree",
        ),
    ] {
        let error = Engine::connect(policy(&[Limit::stock(1)]), options).await.unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    }
}
