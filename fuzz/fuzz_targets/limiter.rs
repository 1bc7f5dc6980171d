//! Any bytes as a scenario, played on a `Limiter` and on the naive model.

#![no_main]

#[path = "../../tests/model/harness/mod.rs"]
mod harness;

use harness::{Scope, doors, play};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Err(story) = play(bytes, Scope::LIMITER, doors::limiter) {
        panic!("{story}");
    }
});
