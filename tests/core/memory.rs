//! Memory is bounded, and a flood of keys forgives nobody.

use crate::*;
use ratewell::Reason;

/// The most bytes that `work` had allocated at once.
fn peak_bytes(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).bytes_max
}

#[test]
fn a_flood_of_new_keys_stays_under_the_cap_and_forgives_nobody() {
    let (limiter, clock) = limiter_with([Limit::gcra(1, HOUR)], Options::new().max_keys(1_000));
    assert_eq!(drain(&limiter, "first"), 1);
    for key in 0..100_000 {
        let answer = limiter.check(key).map(drop).map_err(|denied| denied.reason());
        assert_eq!(answer, if key < 999 { Ok(()) } else { Err(Reason::TableFull) });
    }
    assert_eq!((limiter.stats().keys(), limiter.keys().count()), (1_000, 1_000));
    assert_eq!(limiter.check("first").unwrap_err().retry_after(), Some(HOUR));
    assert_eq!(limiter.peek("new").unwrap_err().reason(), Reason::TableFull);

    clock.advance(HOUR);
    assert!((200_000..201_000).all(|key| limiter.check(key).is_ok()));
    assert_eq!(limiter.stats().keys(), 1_000);
}

#[test]
fn no_kind_is_evicted_while_it_has_usage() {
    for limit in counting_kinds(2).into_iter().chain([Limit::interval(MINUTE)]) {
        let (limiter, clock) = limiter_with([limit.clone()], Options::new().max_keys(10));
        let held = [limiter.check("first"), limiter.check("first")];
        clock.advance(9 * SECOND);
        let usage = limiter.usage("first")[0];
        (0..200).for_each(|key| limiter.check(key).unwrap().refund());
        assert_eq!(limiter.usage("first")[0], usage, "{limit:?}");
        assert!(limiter.check("first").is_err() && limiter.stats().keys() <= 10, "{limit:?}");
        drop(held);
    }
}

#[test]
fn a_full_table_can_admit_new_keys_uncounted() {
    let options = Options::new().max_keys(1).admit_when_full();
    let (limiter, _) = limiter_with([Limit::daily(1), Limit::daily(4).per("global")], options);
    assert_eq!(drain(&limiter, "stored"), 1);
    assert_eq!(drain(&limiter, "uncounted"), 3);
    assert_eq!(limiter.stats().keys(), 1);
}

#[test]
fn a_full_table_does_not_make_a_shadow_limit_deny() {
    let (limiter, _) = limiter_with([Limit::daily(9).shadow()], Options::new().max_keys(1));
    assert_eq!(limiter.check(1).unwrap().shadow_denials().count(), 0);
    assert!(limiter.check(2).unwrap().shadow_denials().eq(["daily"]));
}

#[test]
fn peeks_and_denials_store_no_key() {
    let (limiter, _) = limiter([Limit::daily(1), Limit::size(1)]);
    assert!(limiter.peek(1).is_ok() && limiter.check_n(2, 2).is_err());
    assert!(limiter.check_n(3, 0).is_ok() && limiter.usage(4)[0].used() == 0);
    assert_eq!(limiter.stats().keys(), 0);
}

#[test]
fn idle_keys_are_reclaimed_with_no_cap_and_no_chore() {
    for limit in timed_kinds(2).into_iter().take(5).chain([Limit::concurrent(1)]) {
        let (limiter, clock) = limiter([limit.clone()]);
        let memory_after = |keys: std::ops::Range<u32>| {
            for key in keys {
                drop(limiter.check(key).unwrap());
                clock.advance(SECOND);
            }
            limiter.stats().memory()
        };
        assert!(2 * memory_after(0..2_000) > memory_after(2_000..20_000), "{limit:?}");
        assert!(limiter.stats().keys() < 500, "{limit:?} keeps {}", limiter.stats().keys());
    }
}

#[test]
fn the_memory_of_a_log_follows_its_entries_and_not_its_max() {
    let bytes = peak_bytes(|| {
        let (limiter, clock) = limiter([Limit::sliding_log(100_000, HOUR)]);
        for _ in 0..3 {
            assert!((0..100_000).all(|key| limiter.check(key).is_ok()));
            clock.advance(SECOND);
        }
        assert_eq!(limiter.usage(99_999)[0].used(), 3);
    });
    assert!(bytes <= 50_000_000, "{bytes}");
}

#[test]
fn a_log_holds_a_long_run_of_entries_exactly() {
    let (limiter, clock) = limiter([Limit::sliding_log(5_000, 5_000 * SECOND)]);
    for second in 0..12_000 {
        drop(limiter.check(1).unwrap());
        let wait = limiter.peek(1).err().and_then(|denied| denied.retry_after());
        assert_eq!(wait, (second >= 4_999).then_some(SECOND));
        clock.advance(SECOND);
    }
}

#[test]
fn an_empty_limiter_fits_in_16_kb() {
    let limits =
        [Limit::gcra(60, MINUTE), Limit::daily(9), Limit::monthly(9), Limit::concurrent(2)];
    let mut kept = None;
    let bytes = allocation_counter::measure(|| kept = Some(Limiter::new(limits.clone()).unwrap()));
    assert!(bytes.bytes_current <= 16_000, "{bytes:?}");
}

#[test]
fn a_long_key_costs_no_more_than_a_short_one() {
    let memory_of = |length: usize| {
        let (limiter, _) = limiter([Limit::daily(1)]);
        let mut text = vec![b'k'; length];
        peak_bytes(|| {
            for key in 0..2_000_u32 {
                text[length - 4..].copy_from_slice(&key.to_le_bytes());
                drop(limiter.check(&text).unwrap());
            }
        })
    };
    // Keys fall into shards at random, so that two tables differ a little.
    let (short, long) = (memory_of(8), memory_of(500));
    assert!(long <= short + short / 4, "{long} against {short}");
}

#[test]
fn racing_new_keys_all_find_room_among_idle_ones() {
    const KEYS: usize = 20_000;
    let (limiter, clock) = limiter_with([Limit::gcra(10, SECOND)], Options::new().max_keys(KEYS));
    assert!((0..KEYS).all(|key| limiter.check(key).is_ok()));
    clock.advance(2 * SECOND);
    let refused = race(4, |thread| {
        let keys = (KEYS..KEYS + KEYS / 2).skip(thread).step_by(4);
        keys.filter(|&key| limiter.check(key).is_err()).count()
    });
    assert_eq!((refused, limiter.stats().keys()), (vec![0; 4], KEYS));
}

#[test]
fn keys_that_stay_do_not_hide_the_idle_ones_behind_them() {
    const HALF: usize = 20_000;
    let options = Options::new().max_keys(2 * HALF);
    let (engine, clock) = engine_with(policy([Limit::gcra(10, SECOND)]), options);
    (0..HALF).for_each(|key| engine.assign(key, engine.plan("pro").unwrap()).unwrap());
    assert!((HALF..2 * HALF).all(|key| engine.check(request(&engine, key)).is_ok()));
    assert_eq!(engine.peek(request(&engine, -1)).unwrap_err().reason(), Reason::TableFull);
    clock.advance(HOUR);
    let refused = race(2, |thread| {
        let keys = (2 * HALF..2 * HALF + HALF / 2).skip(thread).step_by(2);
        let keys = keys.inspect(|_| clock.advance(Duration::from_micros(10)));
        keys.filter(|&key| engine.check(request(&engine, key)).is_err()).count()
    });
    assert_eq!(refused, [0; 2]);
}

#[test]
fn no_room_for_the_second_subject_stores_nothing_for_the_first() {
    let limits = [Limit::daily(9), Limit::weekly(9).per("ip")];
    let (engine, _) = engine_with(policy(limits), Options::new().max_keys(2));
    let ip = engine.subject("ip").unwrap();
    let check = |key, from| engine.check(request(&engine, key).subject(ip, from)).map(drop);
    assert_eq!([check(1, 1), check(1, 2)], [Ok(()); 2]);
    assert_eq!(check(2, 3).unwrap_err().reason(), Reason::TableFull);
    assert_eq!(engine.stats().keys(), 3);
    assert_eq!(check(3, 1), Ok(()));
}
