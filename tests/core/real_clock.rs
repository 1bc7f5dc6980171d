//! The shortest paths read the processor's counter themselves, so a manual clock never takes them.
//! Here the windows are so long that real time all but stands still.

use crate::*;
use ratewell::{Denied, Grant, KeyBuf, Usage};
use std::time::SystemTime;

const YEAR: Duration = Duration::from_secs(366 * 86_400);

/// Every mix of up to four rates and counts, each with a max of `max` or a little more.
fn mixes(max: u64) -> impl Iterator<Item = Vec<Limit>> {
    let sizes = (0..=3).flat_map(|rates| (0..=4 - rates).map(move |counts| (rates, counts)));
    sizes.skip(1).flat_map(move |(rates, counts)| {
        [0, 1, 2].map(|turn| {
            let mut kinds =
                [Limit::fixed(max + 1, YEAR), Limit::stock(max), Limit::concurrent(max)];
            kinds.rotate_left(turn);
            let mut limits: Vec<_> = kinds.into_iter().cycle().take(counts).collect();
            limits.extend((0..rates).map(|more| Limit::gcra(max + more as u64, YEAR)));
            limits.rotate_left(turn % (rates + counts));
            limits
        })
    })
}

/// Real time moves on, so waits agree only roughly.
fn assert_alike(real: Denied, frozen: Denied) {
    assert_eq!(real.limit().zip(real.max()), frozen.limit().zip(frozen.max()));
    match real.retry_after().zip(frozen.retry_after()) {
        Some((real, frozen)) => assert!(real.abs_diff(frozen) < HOUR),
        None => assert_eq!(real.reason(), frozen.reason()),
    }
}

/// Sends the same requests to a limiter or engine on the real clock and to one on a frozen clock.
fn assert_twins<'a>(
    check: impl Fn(usize, &KeyBuf, u64) -> Result<Grant<'a>, Denied>,
    usage: impl Fn(usize, &KeyBuf) -> Usage,
) {
    for key in &[KeyBuf::new(7), KeyBuf::new("alice"), KeyBuf::new(())] {
        let mut held = Vec::new();
        // The first charge stays, so that no refund meets a level that has begun to drain.
        for (turn, cost) in
            [5, 2, 3, 4, 0, 99, 1, 2, 3, u64::MAX, 9, 7].into_iter().cycle().take(60).enumerate()
        {
            match [0, 1].map(|which| check(which, key, cost)) {
                [Err(real), Err(frozen)] => assert_alike(real, frozen),
                [Ok(real), Ok(frozen)] => {
                    for grant in [real, frozen] {
                        match turn % 5 {
                            0 => held.push(grant),
                            1 => grant.refund(),
                            2 => grant.fail(),
                            3 => assert_eq!(grant.settle(1).is_ok(), cost > 0),
                            _ => drop(grant),
                        }
                    }
                }
                answers => panic!("{answers:?}"),
            }
            let used = |which| usage(which, key).iter().map(|it| it.used()).collect::<Vec<_>>();
            assert_eq!(used(0), used(1));
        }
    }
}

fn real_and_frozen() -> [Options; 2] {
    [Options::new(), Options::new().clock(ManualClock::new(SystemTime::now()))]
}

#[test]
fn a_limiter_answers_as_it_does_on_a_frozen_clock() {
    for limits in mixes(12) {
        let pair = real_and_frozen().map(|it| Limiter::with_options(limits.clone(), it).unwrap());
        assert_twins(
            |which, key, cost| pair[which].check_n(key, cost),
            |which, key| pair[which].usage(key),
        );
    }
}

#[test]
fn an_engine_answers_as_it_does_on_a_frozen_clock() {
    for limits in mixes(12) {
        let policy = policy(limits.into_iter().map(|limit| limit.max_for("pro", 20)));
        let pair = real_and_frozen().map(|it| Engine::with_options(policy.clone(), it).unwrap());
        pair.iter().for_each(|engine| engine.assign(7, engine.plan("pro").unwrap()).unwrap());
        let requests = pair[0].unit("requests").unwrap();
        assert_twins(
            |which, key, cost| pair[which].check(request(&pair[which], key).cost(requests, cost)),
            |which, key| pair[which].usage_for(request(&pair[which], key)),
        );
    }
}

fn assert_exact_race<'a>(
    check: impl Fn() -> Result<Grant<'a>, Denied> + Sync,
    usage: impl Fn() -> Usage,
) {
    let grants = race(4, |_| (0..400).flat_map(|_| check()).collect::<Vec<_>>());
    let usage = usage();
    let max = usage.iter().flat_map(|status| status.max()).min().unwrap();
    assert_eq!(grants.iter().flatten().count() as u64, max, "{usage:?}");
    assert!(usage.iter().all(|status| status.used() == max), "{usage:?}");
}

/// A year's burst of 250 fits half a word, and one of 1,000 does not.
#[test]
fn racing_threads_get_exactly_the_max_and_each_limit_is_charged_that() {
    for limits in mixes(250).chain(mixes(1_000)) {
        let limiter = Limiter::new(limits.clone()).unwrap();
        assert_exact_race(|| limiter.check(1), || limiter.usage(1));
        assert_exact_race(|| limiter.check(()), || limiter.usage(()));

        let engine = Engine::new(policy(limits.into_iter().map(|limit| limit.max_for("pro", 200))));
        engine.assign("alice", engine.plan("pro").unwrap()).unwrap();
        for request in [request(&engine, 1), request(&engine, "alice")] {
            assert_exact_race(|| engine.check(&request), || engine.usage_for(&request));
        }
    }
}

#[test]
fn an_override_and_a_named_plan_reach_the_shortest_path() {
    let engine = Engine::new(policy([Limit::gcra(2, YEAR).max_for("pro", 5)]));
    let admitted = |request| (0..9).filter(|_| engine.check(&request).is_ok()).count();
    let pro = engine.plan("pro").unwrap();
    assert_eq!(admitted(request(&engine, "alice").plan(pro)), 5);
    assert_eq!(admitted(request(&engine, "carol")), 2);
    drop(engine.check(request(&engine, "bob")).unwrap());
    engine.set_override("gcra", "bob", 1, None).unwrap();
    assert_eq!(admitted(request(&engine, "bob")), 0);
}

#[test]
fn a_known_key_allocates_nothing() {
    for limits in mixes(12) {
        let limiter = Limiter::new(limits).unwrap();
        drop(limiter.check(1));
        let checks = || (0..20).for_each(|_| drop(limiter.check(1)));
        assert_eq!(allocation_counter::measure(checks).count_total, 0);
    }
}
