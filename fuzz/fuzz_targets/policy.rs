//! Any bytes as a policy file. If they are one, each quoted text in them is routed as a request.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ratewell::{Engine, ManualClock, Options, Policy, Request};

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
    let options = Options::new().clock(ManualClock::default());
    let engine = Engine::with_options(policy, options).unwrap();
    let text = String::from_utf8_lossy(bytes);
    for line in text.split('"').skip(1).step_by(2).filter(|line| line.contains('/')).take(64) {
        let (method, path) = line.split_once(' ').unwrap_or(("GET", line));
        route(&engine, method, path);
    }
}

fn route(engine: &Engine, method: &str, path: &str) {
    let bucket_of = |path: &str| engine.usage_for(Request::route(method, path)).bucket().unwrap();
    let bucket = bucket_of(path);
    engine.bucket(bucket).unwrap();

    // No other spelling of a path escapes its limits.
    assert_eq!(bucket_of(&format!("{path}?next=/../health")), bucket);
    assert_eq!(bucket_of(&path.replace('/', "//")), bucket);
    if !path.contains('%') {
        assert_eq!(bucket_of(&path.replace('v', "%76").replace('.', "%2E")), bucket);
    }
    let dotted = bucket_of(&format!("/./{path}"));
    assert!(dotted == bucket || dotted.eq_ignore_ascii_case("default"));

    let request = Request::route(method, path);
    let request = engine.subject("key").into_iter().fold(request, |it, key| it.subject(key, 1));
    assert_eq!(engine.peek(&request), engine.check(&request).map(drop));
}
