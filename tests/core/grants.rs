//! Grants beyond their endings: deadlines, threads and panics.

use crate::*;
use std::panic::{AssertUnwindSafe, catch_unwind};

#[test]
fn max_hold_gives_a_deadline_but_only_the_end_returns_the_permit() {
    let holds = [HOUR, MINUTE].map(|hold| Limit::concurrent(1).max_hold(hold));
    let (limiter, clock) = limiter(holds);
    // The first check of a key takes another path than later ones.
    for _ in 0..2 {
        let grant = limiter.check(1).unwrap();
        clock.advance(SECOND);
        assert_eq!(grant.time_left(), Some(59 * SECOND));
        clock.advance(DAY);
        assert_eq!(grant.time_left(), Some(Duration::ZERO));
        assert!(limiter.check(1).is_err());
    }
}

#[test]
fn a_permit_returns_when_its_holder_panics() {
    let (limiter, _) = limiter([Limit::concurrent(1)]);
    let work = || {
        let _grant = limiter.check(1).unwrap();
        std::panic::resume_unwind(Box::new(()));
    };
    assert!(catch_unwind(AssertUnwindSafe(work)).is_err());
    assert!(limiter.check(1).is_ok());
}

#[test]
fn an_owned_grant_ends_on_another_thread_and_outlives_its_limiter() {
    let (limiter, _) = limiter([Limit::concurrent(2), Limit::daily(9)]);
    let [first, second] = [2, 3].map(|cost| limiter.check_n(1, cost).unwrap().into_owned());
    drop(limiter);
    std::thread::spawn(|| first.refund()).join().unwrap();
    assert_eq!([second.usage()[0].used(), second.usage()[1].used()], [1, 3]);
}

#[test]
fn a_late_refund_does_not_reach_the_key_that_took_its_place() {
    for limit in timed_kinds(2).into_iter().chain([Limit::interval(MINUTE)]) {
        let (limiter, clock) = limiter_with([limit.clone()], Options::new().max_keys(1));
        let late = limiter.check("old").unwrap();
        limiter.reset_key("old");
        assert!(drain(&limiter, "new") > 0);
        late.refund();
        assert_eq!(drain(&limiter, "new"), 0, "{limit:?}");

        clock.advance(DAY);
        let late = limiter.check("old").unwrap();
        clock.advance(DAY);
        limiter.check("new").unwrap().refund();
        assert!(drain(&limiter, "old") > 0);
        late.refund();
        assert_eq!(drain(&limiter, "old"), 0, "{limit:?}");
    }
}

#[test]
fn a_settlement_is_charged_although_its_key_has_left_a_full_table() {
    let (limiter, clock) = limiter_with([Limit::daily(5)], Options::new().max_keys(1));
    let grant = limiter.check("slow").unwrap();
    clock.advance(DAY);
    assert_eq!(drain(&limiter, "other"), 5);
    grant.settle(4).unwrap();
    assert_eq!(drain(&limiter, "slow"), 2);
}

#[test]
fn a_plain_settlement_is_refused_when_it_could_mean_another_unit() {
    let (engine, _) = engine(policy([Limit::daily(600), Limit::monthly(9_000).unit("tokens")]));
    let tokens = engine.unit("tokens").unwrap();
    let settle = |cost| engine.check(request(&engine, "a").cost(tokens, cost)).unwrap().settle(250);
    assert!(settle(4_000).unwrap_err().to_string().contains("`tokens`; use `settle_units`"));
    settle(0).unwrap();
    let usage = engine.usage(engine.subject("key").unwrap(), "a");
    assert_eq!([usage[0].used(), usage[1].used()], [251, 4_000]);
}

#[test]
fn a_denial_tells_its_wait_to_the_next_millisecond() {
    let (limiter, _) = limiter([Limit::gcra(7, MINUTE).burst(1)]);
    drop(limiter.check(1).unwrap());
    assert_eq!(
        limiter.check(1).unwrap_err().to_string(),
        "over the `gcra` limit; retry after 8.572s"
    );
}

#[test]
fn charging_past_a_size_is_denied_as_a_check_is() {
    let (limiter, _) = limiter([Limit::daily(10).lockout(2 * DAY), Limit::size(10)]);
    let mut grant = limiter.check_n(1, 6).unwrap();
    assert_eq!(grant.charge(11).unwrap_err().limit(), Some("daily"));
    assert_eq!(grant.charge(5).unwrap_err().limit(), Some("size"));
    assert_eq!(limiter.check(1).unwrap_err().retry_after(), Some(2 * DAY));
}

#[test]
fn a_shadow_limit_is_refunded_only_what_it_was_charged() {
    let (limiter, _) = limiter([Limit::daily(10).shadow()]);
    drop(limiter.check_n(1, 4));
    let mut grant = limiter.check_n(1, 5).unwrap();
    grant.charge(3).unwrap();
    grant.refund();
    assert_eq!(limiter.usage(1)[0].used(), 4);
}

#[test]
fn a_permit_returns_when_an_alert_panics() {
    use std::panic::{AssertUnwindSafe, catch_unwind};
    let limits = [Limit::concurrent(1), Limit::daily(10).count_success()];
    let options = Options::new().alerts([50], |_| panic!("the alert fails"));
    let (limiter, _) = limiter_with(limits, options);
    let panics = |work: &dyn Fn()| catch_unwind(AssertUnwindSafe(work)).is_err();
    assert!(panics(&|| drop(limiter.check_n("check", 5))));
    assert!(panics(&|| limiter.check("settle").unwrap().settle(5).unwrap()));
    assert!(panics(&|| limiter.check("charge").unwrap().charge(4).unwrap()));
    // The lower max puts the key past the threshold, which the refund then notices.
    drop(limiter.check_n("fail", 3).unwrap());
    assert!(panics(&|| {
        let grant = limiter.check("fail").unwrap();
        limiter.set_override("daily", "fail", 4, None).unwrap();
        grant.fail();
    }));
    for key in ["check", "settle", "charge", "fail"] {
        assert_eq!(limiter.usage(key)[0].used(), 0, "{key}");
    }
}

/// They fill three records, and more than a grant has space for.
#[test]
fn the_most_limits_are_charged_and_refunded_together() {
    let limit = |number: u64| {
        let max = if number == 63 { 3 } else { 9 };
        let limit = match number % 4 {
            0 => Limit::gcra(max, HOUR),
            1 => Limit::sliding_counter(max, HOUR),
            2 => Limit::stock(max),
            _ => Limit::daily(max),
        };
        limit.named(&format!("limit-{number}"))
    };
    let (limiter, _) = limiter((0..64).map(limit));
    let used = || Vec::from_iter(limiter.usage(1).iter().map(|status| status.used()));
    let [_, _, last] = [(); 3].map(|()| limiter.check(1).unwrap());
    assert_eq!(limiter.check(1).unwrap_err().limit(), Some("limit-63"));
    assert_eq!(used(), [3; 64]);
    last.refund();
    assert_eq!(used(), [2; 64]);
}
