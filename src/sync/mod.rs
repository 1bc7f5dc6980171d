//! The only import of atomics and locks, so that loom runs the shipped code.

#[cfg(not(ratewell_loom))]
mod native;
#[cfg(not(any(test, ratewell_loom)))]
pub(crate) use native::*;

#[cfg(all(test, not(ratewell_loom)))]
mod stepped;
#[cfg(all(test, not(ratewell_loom)))]
pub(crate) use stepped::*;

#[cfg(ratewell_loom)]
mod modelled;
#[cfg(ratewell_loom)]
pub(crate) use modelled::*;

mod direct;
pub(crate) use direct::Direct;

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
