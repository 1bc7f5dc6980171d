//! A naive, exact model of every rule, and random scenarios that hold an implementation to it.
//!
//! Other test crates and the fuzz targets include this folder with `#[path]`, implement
//! [`Driver`] or take one from [`drivers`], and call [`play`] with any bytes.

// Each crate that includes the harness uses a part of it.
#![allow(dead_code, unused_imports, unreachable_pub)]

pub mod drivers;
pub mod scenario;

mod changes;
mod charges;
pub mod dice;
mod meter;
mod model;
pub mod periods;
mod play;
mod setups;
mod steps;

pub use play::{Driver, SETUP_BYTES, STEP_BYTES, Seen, play};
pub use scenario::Scope;
