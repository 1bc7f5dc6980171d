//! The manual. This module exists only in the documentation.
//!
//! | page | covers |
//! |---|---|
//! | [recipes] | whole programs for common needs |
//! | [choosing] | each kind's exact rule, refunds, lockouts and plan changes |
//! | [engine] | plans, subjects and units, and testing your limits |
//! | [policy] | the policy file |
//! | [http] | the middleware |
//! | [waiting] | queueing for a grant, and throttling bytes |
//! | [operating] | memory, clocks, reloads, restarts and statistics |
//! | [redis] | one budget across many servers |
//! | [cli] | the `ratewell` command |
//! | [guarantees] | what is promised, and how it is checked |
//! | [performance] | every figure, and its method |
//! | [from_governor] | governor and tower_governor, call by call |
//! | [architecture] | the code, for contributors |
//! | [snapshot_format] | the snapshot file, byte by byte |

// The first definition of a link wins, so those of `manual.md` replace a page's own.
macro_rules! pages {
    ($($(#[$condition:meta])? $module:ident $file:literal)*) => {$(
        $(#[$condition])?
        #[doc = concat!(include_str!("manual.md"), "\n", include_str!(concat!("../docs/", $file)))]
        pub mod $module {}
    )*};
}

pages! {
    architecture "architecture.md"
    choosing "choosing.md"
    cli "cli.md"
    engine "engine.md"
    from_governor "from-governor.md"
    guarantees "guarantees.md"
    http "http.md"
    operating "operating.md"
    performance "performance.md"
    policy "policy.md"
    // Its doctests need two features that a plain `cargo test` lacks.
    #[cfg(any(not(doctest), all(feature = "actix", feature = "tonic")))]
    recipes "recipes.md"
    redis "redis.md"
    snapshot_format "snapshot-format.md"
    waiting "waiting.md"
}
