//! Any bytes as a policy file. If they are one, each quoted text in them is routed as a request,
//! and each bucket is checked with every subject.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ratewell::{Engine, ManualClock, Options, Policy, Request};
use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

fuzz_target!(|bytes: &[u8]| {
    match Policy::from_bytes(bytes) {
        Ok(policy) => use_policy(policy, bytes),
        Err(error) => {
            assert!(!error.to_string().is_empty());
            assert!(error.line().is_none_or(|line| (1..=bytes.len() + 1).contains(&line)));
        }
    }
});

fn use_policy(policy: Policy, bytes: &[u8]) {
    assert!(!policy.to_string().is_empty());
    assert_eq!(Policy::from_bytes(bytes).unwrap(), policy);
    let clock = ManualClock::default();
    let options = Options::new().clock(&clock);
    let engine = Engine::with_options(policy, options).unwrap();
    let text = String::from_utf8_lossy(bytes);
    for line in text.split('"').skip(1).step_by(2).filter(|line| line.contains('/')).take(64) {
        let (method, path) = line.split_once(' ').unwrap_or(("GET", line));
        route(&engine, method, path);
    }
    let words: BTreeSet<&str> = text.split(|it: char| !it.is_alphanumeric() && it != '-').collect();
    use_buckets(&engine, &clock, &words, bytes.len() as u64);
}

/// Repeats a request until small limits deny it and lock it out, and ends its grants in each way.
fn use_buckets(engine: &Engine, clock: &ManualClock, words: &BTreeSet<&str>, days: u64) {
    let anchor = UNIX_EPOCH + Duration::from_secs(days * 86_400);
    let subjects = || words.iter().chain(&["key"]).filter_map(|word| engine.subject(word).ok());
    for bucket in words.iter().chain(&["default"]).filter_map(|word| engine.bucket(word).ok()) {
        let request = Request::new(bucket).anchor(anchor);
        let request = subjects().fold(request, |request, subject| request.subject(subject, 2));
        for turn in 0..12 {
            let (peeked, checked) = (engine.peek(&request), engine.check(&request));
            assert_eq!(peeked.as_ref().err(), checked.as_ref().err());
            match checked {
                Ok(grant) if turn % 4 == 0 => grant.succeed(),
                Ok(grant) => grant.fail(),
                Err(denied) => clock.advance(denied.retry_after().unwrap_or_default() / 2),
            }
        }
    }
}

fn route(engine: &Engine, method: &str, path: &str) {
    let answer_to = |path: &str| {
        let request = Request::route(method, path);
        let request = engine.subject("key").into_iter().fold(request, |it, key| it.subject(key, 1));
        let bucket = engine.usage_for(&request).bucket().unwrap();
        engine.bucket(bucket).unwrap();
        assert_eq!(engine.peek(&request), engine.check(&request).map(drop));
        bucket
    };
    assert_eq!(answer_to(&format!("{path}?next=/../health")), answer_to(path));

    // As sent, these can match another route, whose limits then count.
    let escaped = path.replace('v', "%76").replace('.', "%2E");
    for spelling in [path.replace('/', "//"), escaped, format!("/./{path}"), format!("{path}/..")] {
        answer_to(&spelling);
    }
}
