//! Any bytes as a scenario, played on a `Limiter` and on the naive model.

#![no_main]

#[path = "../../tests/model/harness/mod.rs"]
mod harness;

use harness::{Scope, drivers, play};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((first, bytes)) = bytes.split_first() else { return };
    let scope = Scope { plain: first % 3 == 0, ..Scope::LIMITER };
    if let Err(failure) = play(bytes, scope, drivers::limiter) {
        panic!("{failure}");
    }
});
