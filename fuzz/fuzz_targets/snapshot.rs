//! The snapshot reader. The input is framed with true checksums, so that it reaches the parser.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ratewell::{Engine, ManualClock, Options, Policy, Request};
use std::sync::LazyLock;
use std::time::Duration;

static POLICY: LazyLock<Policy> = LazyLock::new(|| {
    let every_kind = include_str!("../../tests/snapshot/every-kind.toml");
    [every_kind, include_str!("snapshot-limits.toml")].concat().parse().unwrap()
});

/// Version 2 only adds to version 1, so the contents of either are valid in it.
fn framed(contents: &[u8]) -> Vec<u8> {
    let (mut file, mut checksum) = (b"ratewell\x02\0\0\0".to_vec(), crc32fast::Hasher::new());
    checksum.update(&file);
    for frame in contents.chunks(100).chain([&[][..]]) {
        let frame = [&(frame.len() as u32).to_le_bytes(), frame].concat();
        checksum.update(&frame);
        file.extend(frame.into_iter().chain(checksum.clone().finalize().to_le_bytes()));
    }
    file
}

fuzz_target!(|input: &[u8]| {
    let clock = ManualClock::default();
    clock.advance(Duration::from_secs(72));
    let restore = |file: &[u8]| {
        Engine::restore(POLICY.clone(), Options::new().clock(&clock).statistics(false), file)
    };
    drop(restore(input));
    let Ok((engine, _)) = restore(&framed(input)) else { return };

    let [key, token] = ["key", "token"].map(|subject| engine.subject(subject).unwrap());
    for (stored, _) in engine.keys(key).collect::<Vec<_>>() {
        let request = Request::new(engine.bucket("default").unwrap())
            .subject(key, &stored)
            .subject(token, &stored);
        assert_eq!(engine.peek(&request), engine.check(&request).map(|grant| grant.refund()));
    }
    let mut file = Vec::new();
    engine.save(&mut file).unwrap();
    restore(&file).expect("whatever was restored can be saved and restored");
});
