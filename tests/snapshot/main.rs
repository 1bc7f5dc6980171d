//! Snapshots.

mod bad_files;
mod files;
mod restoring;
mod version_2;

use ratewell::{Engine, Key, ManualClock, Options, Policy, Request};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const EVERY_KIND: &str = include_str!("every-kind.toml");
/// What `used_engine` saved as format version 1. It never changes.
const VERSION_1: &[u8] = include_bytes!("version-1.snapshot");
const LONG_KEY: &str = "a key that is too long to be kept whole in a record";

fn policy() -> Policy {
    EVERY_KIND.parse().unwrap()
}

fn clock_at(seconds: u32) -> ManualClock {
    let clock = ManualClock::default();
    clock.advance(seconds * SECOND);
    clock
}

fn request<'a>(engine: &Engine, key: impl Into<Key<'a>>, cost: u64) -> Request<'a> {
    Request::new(engine.bucket("default").unwrap())
        .subject(engine.subject("key").unwrap(), key)
        .subject(engine.subject("token").unwrap(), "sk-secret-token")
        .cost(engine.unit("requests").unwrap(), cost)
}

/// An engine at 72 s, with something in every kind of column and every form of key.
fn used_engine() -> (Engine, ManualClock) {
    let clock = clock_at(50);
    let engine = Engine::with_options(policy(), Options::new().clock(&clock)).unwrap();
    drop(engine.check(request(&engine, "a", 3)).unwrap());
    clock.advance(20 * SECOND);
    std::mem::forget(engine.check(request(&engine, "a", 5)).unwrap());
    let addresses: [std::net::IpAddr; 2] =
        ["192.0.2.1".parse().unwrap(), "2001:db8::1".parse().unwrap()];
    let others =
        [7.into(), (-7).into(), u128::MAX.into(), i128::MIN.into(), ().into(), LONG_KEY.into()];
    for key in others.into_iter().chain(addresses.map(Key::from)) {
        drop(engine.check(request(&engine, key, 1)).unwrap());
    }
    engine.assign("b", engine.plan("pro").unwrap()).unwrap();
    engine.assign_from("b", engine.plan("free").unwrap(), clock.now() + 100 * SECOND).unwrap();
    engine.set_override("month", "c", 500, Some(clock.now() + 200 * SECOND)).unwrap();
    engine.set_override("tokens", "sk-secret-token", 50, None).unwrap();
    clock.advance(2 * SECOND);
    (engine, clock)
}

fn saved(engine: &Engine) -> Vec<u8> {
    let mut bytes = Vec::new();
    engine.save(&mut bytes).unwrap();
    bytes
}
