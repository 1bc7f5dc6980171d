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

mod prefetch;
#[cfg_attr(
    all(
        target_arch = "x86_64",
        target_pointer_width = "64",
        not(any(test, miri, ratewell_loom, ratewell_portable))
    ),
    path = "x86_64.rs",
    allow(unsafe_code)
)]
#[path = "portable.rs"]
#[allow(unused_attributes, reason = "the first path counts")]
mod processor;
mod word;
pub(crate) use prefetch::prefetch;
pub(crate) use processor::{Direct, detect};
pub(crate) use word::Word;

pub(crate) use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
