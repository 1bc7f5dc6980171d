//! Rules whose keys or calls are Redis's own. The model and the cases cover the rest.

use crate::servers::Server;
use crate::{SECOND, YEAR, engine, options, patient, reason, request, used};
use futures_util::future::join_all;
use ratewell::redis::{Engine, Options};
use ratewell::{Limit, ManualClock, Policy, Reason, Request};
use std::str::FromStr;
use std::time::UNIX_EPOCH;

const DAY: std::time::Duration = std::time::Duration::from_secs(86_400);

#[tokio::test]
async fn of_thirty_wrong_passwords_on_three_servers_five_reach_the_check() {
    let nodes = Server::cluster();
    let options = patient(Options::cluster([nodes[0].url()])).clock(&ManualClock::default());
    // The first limit is in another slot, and a denial there must still start the lockout.
    let limits = [
        Limit::stock(5).per("ip"),
        Limit::sliding_log(5, 60 * SECOND)
            .per_each(["user", "ip"])
            .count_failure()
            .lockout(900 * SECOND),
    ];
    let engines = join_all((0..3).map(|_| engine(&limits, options.clone()))).await;
    let (engine, [user, ip]) =
        (&engines[0], ["user", "ip"].map(|name| engines[0].subject(name).unwrap()));
    let login = Request::new(engine.bucket("default").unwrap()).subject(user, "u").subject(ip, "i");
    engine.check(&login).await.unwrap().succeed().await.unwrap();
    engine.release("stock", "i", 1).await.unwrap();

    let answers =
        join_all(engines.iter().cycle().take(30).map(|engine| engine.check(&login))).await;
    assert_eq!(answers.iter().flatten().count(), 5);
    assert_eq!(engine.check(&login).await.unwrap_err().limit(), Some("stock"));
    assert_eq!(engine.usage_for(&login).await.unwrap()[1].reset_after(), Some(900 * SECOND));
    engine.reset("stock", "i").await.unwrap();
    engine.reset("sliding-log", ("u", "i")).await.unwrap();
    assert!(engine.check(&login).await.is_ok());
}

#[tokio::test]
async fn a_stored_anchor_reaches_a_limit_in_another_slot() {
    let (nodes, clock) = (Server::cluster(), ManualClock::default());
    let options = patient(Options::cluster([nodes[0].url()])).clock(&clock);
    let limits = [
        Limit::monthly(9).anchor_billing().per("user"),
        Limit::yearly(9).anchor_billing().per("user"),
    ];
    let engine = engine(&limits, options).await;
    let resets = async |user| {
        let request = request(&engine, "a").subject(engine.subject("user").unwrap(), user);
        let usage = engine.check(request).await.unwrap().usage();
        [0, 1].map(|limit| usage[limit].reset_after().unwrap())
    };
    // 31 May 2021, at noon. The clock moves to 10 February 2024.
    engine.set_anchor("a", UNIX_EPOCH + 1_622_462_400 * SECOND).await.unwrap();
    clock.advance(40 * DAY);
    assert_eq!(resets("u").await, [19 * DAY + DAY / 2, 111 * DAY + DAY / 2]);
    engine.remove_anchor("a").await.unwrap();
    assert_eq!(resets("u").await, [19 * DAY + DAY / 2, 111 * DAY + DAY / 2]);
    assert_eq!(resets("v").await, [20 * DAY, 326 * DAY]);
}

#[tokio::test]
async fn more_is_charged_to_all_limits_or_none_and_endings_cover_it() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let policy = Policy::from_str(
        "[limits]
         calls = { kind = 'concurrency', max = 1 }
         upload = { kind = 'size', max = 100, unit = 'bytes' }
         stored = { kind = 'stock', max = 150, unit = 'bytes' }
         recent = { kind = 'sliding-log', window = '1h', max = 999, unit = 'bytes' }
         minute = { kind = 'fixed', window = '1m', max = 999, unit = 'bytes' }",
    );
    let engine = Engine::connect(policy.unwrap(), options(&server).clock(&clock)).await.unwrap();
    let bytes = engine.unit("bytes").unwrap();

    let mut grant = engine.check(request(&engine, "a")).await.unwrap();
    for _ in 0..3 {
        grant.charge_units([(bytes, 30)]).await.unwrap();
    }
    grant.charge(1).await.unwrap();
    assert_eq!(grant.charge_units([(bytes, 11)]).await.unwrap_err().limit(), Some("upload"));
    assert!(grant.usage().iter().map(|status| status.used()).eq([1, 90, 90, 90]));
    grant.settle_units([(bytes, 50)]).await.unwrap();
    assert_eq!(used_in(&engine).await, [0, 50, 50, 50]);

    let mut grant = engine.check(request(&engine, "a").cost(bytes, 40)).await.unwrap();
    clock.advance(60 * SECOND);
    grant.charge_units([(bytes, 40)]).await.unwrap();
    engine.set_stock("stored", "a", 145).await.unwrap();
    assert_eq!(grant.charge_units([(bytes, 10)]).await.unwrap_err().limit(), Some("stored"));
    assert_eq!(used_in(&engine).await, [1, 145, 130, 40]);
    grant.refund().await.unwrap();
    assert_eq!(used_in(&engine).await, [0, 65, 50, 0]);
}

async fn used_in(engine: &Engine) -> Vec<u64> {
    let usage = engine.usage(engine.subject("key").unwrap(), "a").await.unwrap();
    usage.iter().map(|status| status.used()).collect()
}

#[tokio::test]
async fn a_level_drains_at_a_new_rate_from_a_denied_check() {
    let (server, clock) = (Server::new(), ManualClock::default());
    let engine = engine(&[Limit::gcra(10, YEAR).burst(5)], options(&server).clock(&clock)).await;
    assert_eq!(join_all((0..5).map(|_| reason(&engine, "a"))).await, [None; 5]);
    engine.set_override("gcra", "a", 366, None).await.unwrap();
    assert_eq!(engine.peek(request(&engine, "a")).await.unwrap_err().retry_after(), Some(DAY));
    assert_eq!(reason(&engine, "a").await, Some(Reason::RetryAfter(DAY)));
    clock.advance(DAY);
    assert_eq!((used(&engine, "a").await, reason(&engine, "a").await), (vec![4], None));
}
