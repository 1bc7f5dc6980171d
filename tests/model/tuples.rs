//! No two tuples share a budget, whatever their parts hold.

use crate::harness::scenario::key;
use ratewell::{Engine, KeyBuf, Limit, Limiter, ManualClock, Options, Policy, Request};

/// Keys of every type, and texts that would run together if they were joined, with or without a
/// separator or a length between them.
fn parts() -> Vec<KeyBuf> {
    let texts =
        ["", "a", "b", "ab", "a+b", "a:", ":b", "a, b", "\0", "a\0", "\u{1}", "\u{2}a", "a\u{2}b"];
    let near_the_longest = [18, 19, 20, 38, 39, 41].map(|length| KeyBuf::new("x".repeat(length)));
    texts
        .map(KeyBuf::new)
        .into_iter()
        .chain(near_the_longest)
        .chain((0..9).chain([12]).map(key))
        .collect()
}

fn plain_and_secret() -> [Options; 2] {
    [Options::new(), Options::new().secret_keys()].map(|it| it.clock(ManualClock::default()))
}

#[test]
fn each_tuple_is_a_key_of_its_own() {
    let parts = parts();
    let few = &parts[..5];
    let mut keys = parts.clone();
    for (a, b) in parts.iter().flat_map(|a| parts.iter().map(move |b| (a, b))) {
        keys.push(KeyBuf::new((a, b)));
        for c in few {
            keys.extend([KeyBuf::new((a, b, c)), KeyBuf::new(((a, b), c, c, c))]);
        }
    }
    for (a, b) in few.iter().flat_map(|a| few.iter().map(move |b| (a, b))) {
        for c in few {
            keys.extend([KeyBuf::new(((a, b), c)), KeyBuf::new((a, (b, c)))]);
            keys.extend(few.iter().map(|d| KeyBuf::new((a, b, c, d))));
        }
    }
    for options in plain_and_secret() {
        let limiter = Limiter::with_options([Limit::daily(1)], options).unwrap();
        for admits in [true, false] {
            keys.iter().for_each(|key| assert_eq!(limiter.check(key).is_ok(), admits, "{key:?}"));
        }
    }
}

#[test]
fn each_combination_is_counted_apart_and_its_tuple_resets_it() {
    let parts = parts();
    let pairs: Vec<_> = parts.iter().flat_map(|a| parts.iter().map(move |b| (a, b))).collect();
    for options in plain_and_secret() {
        let limit = Limit::daily(1).named("logins").per_each(["user", "ip"]);
        let policy = Policy::builder().limit(limit).build().unwrap();
        let engine = Engine::with_options(policy, options).unwrap();
        let [user, ip] = ["user", "ip"].map(|name| engine.subject(name).unwrap());
        let bucket = engine.bucket("default").unwrap();
        let admits = |&(a, b): &(&KeyBuf, &KeyBuf)| {
            engine.check(Request::new(bucket).subject(ip, b).subject(user, a)).is_ok()
        };
        pairs.iter().for_each(|pair| assert!(admits(pair), "{pair:?}"));
        pairs.iter().step_by(3).for_each(|&pair| engine.reset("logins", pair).unwrap());
        for (place, pair) in pairs.iter().enumerate() {
            assert_eq!(admits(pair), place % 3 == 0, "{pair:?}");
        }
    }
}
