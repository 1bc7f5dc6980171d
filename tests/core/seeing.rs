//! Statistics, alerts and the heaviest users.

use ratewell::{Engine, Limit, Limiter, ManualClock, Options, Policy, Request};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

type Sent = Arc<Mutex<Vec<(String, u8)>>>;

fn alerting(limit: Limit, options: Options) -> (Limiter, Sent) {
    let sent = Sent::default();
    let log = Arc::clone(&sent);
    let options = options.alerts([100, 80], move |alert| {
        assert!(
            alert.status().used() * 100
                >= alert.status().max().unwrap() * u64::from(alert.percent())
        );
        log.lock().unwrap().push((alert.key().to_string(), alert.percent()));
    });
    (Limiter::with_options([limit], options).unwrap(), sent)
}

fn drained(sent: &Sent) -> Vec<(String, u8)> {
    let mut sent = std::mem::take(&mut *sent.lock().unwrap());
    sent.sort();
    sent
}

#[test]
fn each_alert_comes_once_for_a_key_and_window_under_races_and_refunds() {
    let boosted = Limit::fixed(25, MINUTE).boost(MINUTE / 2, 2);
    for limit in [
        Limit::fixed(50, MINUTE),
        boosted,
        Limit::daily(50),
        Limit::sliding_counter(50, MINUTE),
        Limit::sliding_log(50, MINUTE),
    ] {
        let clock = ManualClock::default();
        let (limiter, sent) = alerting(limit, Options::new().clock(&clock));
        for _window in 0..2 {
            std::thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| {
                        for key in 0..10 {
                            while limiter.check(key).map(|grant| grant.refund()).is_ok()
                                && limiter.check(key).is_ok()
                            {}
                        }
                    });
                }
            });
            (0..10).for_each(|key| while limiter.check(key).is_ok() {});
            let expected: Vec<_> =
                (0..10).flat_map(|key| [(key.to_string(), 80), (key.to_string(), 100)]).collect();
            assert_eq!(drained(&sent), expected, "{limiter:?}");
            clock.advance(1_440 * MINUTE);
        }
    }
}

#[test]
fn stock_alerts_again_after_falling_back_and_a_settlement_alerts_too() {
    let (limiter, sent) = alerting(Limit::stock(10), Options::new());
    let percents = || drained(&sent).into_iter().map(|(_, percent)| percent).collect::<Vec<_>>();
    limiter.check("a").unwrap().settle(12).unwrap();
    assert_eq!(percents(), [80, 100]);
    limiter.release("stock", "a", 3).unwrap();
    drop(limiter.check("a"));
    assert_eq!(percents(), [100]);
}

#[test]
fn stock_alerts_again_under_a_higher_max_however_it_gets_there() {
    for (by_plan, costs) in [true, false]
        .into_iter()
        .flat_map(|by| [vec![72], vec![1; 72], vec![]].map(|costs| (by, costs)))
    {
        let stock = Limit::stock(10).max_for("pro", 100);
        let policy = Policy::builder().plans(["free", "pro"]).limit(stock).build().unwrap();
        let used_at_alerts = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&used_at_alerts);
        let options = Options::new()
            .alerts([80], move |alert| log.lock().unwrap().push(alert.status().used()));
        let engine = Engine::with_options(policy, options).unwrap();
        let request = Request::new(engine.bucket("default").unwrap())
            .subject(engine.subject("key").unwrap(), "a");
        let requests = engine.unit("requests").unwrap();
        let take = |cost| drop(engine.check(request.clone().cost(requests, cost)).unwrap());
        take(8);
        if by_plan {
            engine.assign("a", engine.plan("pro").unwrap()).unwrap();
        } else {
            engine.set_override("stock", "a", 100, None).unwrap();
        }
        if costs.is_empty() {
            engine.check(&request).unwrap().settle(72).unwrap();
        }
        costs.into_iter().chain([1]).for_each(take);
        assert_eq!(*used_at_alerts.lock().unwrap(), [8, 80]);
    }
}

#[test]
fn a_secret_key_is_shown_nowhere() {
    let (limiter, sent) = alerting(Limit::daily(1), Options::new().secret_keys());
    let grant = limiter.check("sk-hidden").unwrap();
    let (key, _) = limiter.keys().next().unwrap();
    let shown = format!("{grant:?} {limiter:?} {key} {sent:?} {:?}", limiter.heaviest("daily", 1));
    assert!(!shown.contains("hidden") && shown.contains(&key.to_string()), "{shown}");
    assert_eq!(limiter.usage(&key)[0].used(), 1);
}

#[test]
fn the_heaviest_come_first() {
    let limiter =
        Limiter::with_options([Limit::daily(9_999)], Options::new().clock(ManualClock::default()))
            .unwrap();
    (0..1_000_u64).for_each(|key| drop(limiter.check_n(key, key * 7 % 1_000)));
    let top = limiter.heaviest("daily", 3).unwrap();
    let top: Vec<_> = top.iter().map(|(key, status)| (key.to_string(), status.used())).collect();
    assert_eq!(top, [("857".into(), 999), ("714".into(), 998), ("571".into(), 997)]);
    assert_eq!(limiter.heaviest("daily", usize::MAX).unwrap().len(), 999);
}

#[test]
fn counts_run_on_across_a_reload() {
    let policy = |limits: &[Limit]| {
        limits
            .iter()
            .cloned()
            .fold(Policy::builder(), |policy, limit| policy.limit(limit))
            .build()
            .unwrap()
    };
    let options = Options::new().clock(ManualClock::default()).max_keys(1);
    let engine = Engine::with_options(policy(&[Limit::daily(2)]), options).unwrap();
    let (bucket, subject) = (engine.bucket("default").unwrap(), engine.subject("key").unwrap());
    let check = |key| drop(engine.check(Request::new(bucket).subject(subject, key)));
    ["a", "a", "a", "b"].into_iter().for_each(check);
    engine.reload(policy(&[Limit::weekly(1).shadow(), Limit::daily(5)]));
    ["a"; 4].into_iter().for_each(check);

    let stats = engine.stats();
    let counts = stats
        .counts()
        .iter()
        .map(|count| (count.limit(), count.admitted(), count.denied(), count.shadow_denied()));
    assert_eq!(
        counts.collect::<Vec<_>>(),
        [(None, 5, 3, 2), (Some("daily"), 5, 2, 0), (Some("weekly"), 3, 0, 2)]
    );
    assert_eq!(stats.table_full(), 1);
    assert!(stats.keys() >= 1 && stats.memory() > 8_000);
}
