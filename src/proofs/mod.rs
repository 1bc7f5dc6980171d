//! The guarantees under every interleaving that loom tries, and with a thread frozen at every step.

mod caller;
#[cfg(not(ratewell_loom))]
mod frozen;
#[cfg(ratewell_loom)]
mod races;
#[cfg(not(ratewell_loom))]
mod steps;
#[cfg(ratewell_loom)]
mod waiting;

use crate::decide::PolicyRef;
use crate::{Grant, KeyBuf, Limit, Limiter, ManualClock, Options};
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

fn limiter(limits: &[Limit], max_keys: usize) -> (Limiter, ManualClock) {
    let clock = ManualClock::default();
    let options = Options::new().clock(&clock).max_keys(max_keys);
    (Limiter::with_options(limits.to_vec(), options).unwrap(), clock)
}

/// A check that does not take the short cut.
fn admits_generally(limiter: &Limiter, key: u64) -> bool {
    let (policy, key) = (|| PolicyRef::Borrowed(&limiter.compiled), KeyBuf::new(key));
    Grant::check(policy, |compiled, charge| compiled.open_key(&key, 1, charge)).is_ok()
}

fn used(limiter: &Limiter, key: u64) -> Vec<u64> {
    limiter.usage(key).iter().map(|status| status.used()).collect()
}
