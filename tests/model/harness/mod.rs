//! A naive, exact model of every rule, and random scenarios that hold an implementation to it.
//!
//! Other test crates and the fuzz targets include this folder with `#[path]`, implement
//! [`Driver`] or take one from [`doors`], and call [`play`] with any bytes.

// Each crate that includes the harness uses a part of it.
#![allow(dead_code, unused_imports, unreachable_pub)]

pub mod doors;
pub mod scenario;

mod dice;
mod generate;
mod meter;
mod model;
mod play;

pub use play::{Driver, SETUP_BYTES, STEP_BYTES, Seen, play};
pub use scenario::Scope;
