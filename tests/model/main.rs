//! Random scenarios against a naive, exact model. `PROPTEST_RNG_SEED` picks other scenarios, and
//! `PROPTEST_CASES` sets how many each test plays.

mod billing;
mod bounds;
mod harness;
mod tuples;

use harness::scenario::Setup;
use harness::{Driver, SETUP_BYTES, STEP_BYTES, Scope, Seen, drivers, play};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};
use ratewell::{Kind, ManualClock};
use std::cell::RefCell;

fn agrees<D: Driver>(scope: Scope, start: fn(&Setup, &ManualClock) -> D) -> Seen {
    let mut config =
        Config { failure_persistence: None, max_shrink_iters: 500, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 100;
    }
    // Whole words are quicker to draw and to shrink than bytes.
    let step = any::<[u64; STEP_BYTES / 8]>().no_shrink();
    let scenario = (any::<[u64; SETUP_BYTES / 8]>().no_shrink(), vec(step, 0..100));
    let seen = RefCell::new(Seen::new());
    let result = TestRunner::new(config).run(&scenario, |(setup, steps)| {
        let words = setup.iter().chain(steps.as_flattened());
        let bytes: Vec<u8> = words.flat_map(|word| word.to_le_bytes()).collect();
        seen.borrow_mut().extend(play(&bytes, scope, start).map_err(TestCaseError::fail)?);
        Ok(())
    });
    if let Err(TestError::Fail(failure, _) | TestError::Abort(failure)) = result {
        panic!("{failure}");
    }
    seen.into_inner()
}

fn assert_reached(seen: &Seen, kind: Option<Kind>, answers: &[&'static str]) {
    for &answer in answers {
        assert!(seen.contains(&(kind, answer)), "no scenario reached `{answer}` for {kind:?}");
    }
}

macro_rules! each_kind {
    ($($name:ident: $kind:ident, $answers:expr;)*) => {$(
        mod $name {
            use super::*;

            const ONLY: Option<Kind> = Some(Kind::$kind);

            #[test]
            fn limiter() {
                let seen = agrees(Scope { only: ONLY, ..Scope::LIMITER }, drivers::limiter);
                assert_reached(&seen, ONLY, &$answers);
            }

            #[test]
            fn engine() {
                let seen = agrees(Scope { only: ONLY, ..Scope::ENGINE }, drivers::engine);
                assert_reached(&seen, ONLY, &$answers);
            }
        }
    )*};
}

each_kind! {
    gcra: Gcra, ["admitted", "never", "after", "locked out"];
    sliding_log: SlidingLog, ["admitted", "never", "after", "locked out"];
    sliding_counter: SlidingCounter, ["admitted", "never", "after", "locked out"];
    fixed: Fixed, ["admitted", "never", "after", "locked out"];
    calendar: Calendar, ["admitted", "never", "after", "locked out"];
    interval: Interval, ["admitted", "after"];
    concurrency: Concurrency, ["admitted", "never", "when freed"];
    stock: Stock, ["admitted", "never", "when freed"];
    size: Size, ["admitted", "never"];
}

#[test]
fn mixed_limiter() {
    assert_reached(&agrees(Scope::LIMITER, drivers::limiter), None, &["table full"]);
}

#[test]
fn mixed_engine() {
    assert_reached(
        &agrees(Scope::ENGINE, drivers::engine),
        None,
        &["table full", "subject missing"],
    );
}

#[test]
fn plain_limiter() {
    agrees(Scope { plain: true, ..Scope::LIMITER }, drivers::limiter);
}

#[test]
fn plain_engine() {
    agrees(Scope { plain: true, reloads: false, ..Scope::ENGINE }, drivers::engine);
}
