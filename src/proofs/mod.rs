//! The guarantees under every interleaving that loom tries, and with a thread frozen at every step.

#[cfg(not(ratewell_loom))]
mod frozen;
#[cfg(ratewell_loom)]
mod races;

use crate::{Limit, Limiter, ManualClock, Options};
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

fn limiter(limits: &[Limit], max_keys: usize) -> (Limiter, ManualClock) {
    let clock = ManualClock::default();
    let options = Options::new().clock(&clock).max_keys(max_keys);
    (Limiter::with_options(limits.to_vec(), options).unwrap(), clock)
}

/// A check by the plain pass, which on a manual clock only a batch takes.
fn admits_in_a_batch(limiter: &Limiter, key: u64) -> bool {
    let mut is_admitted = false;
    limiter.check_batch([(key, 1)], |_, answer| is_admitted = answer.is_ok());
    is_admitted
}

fn used(limiter: &Limiter, key: u64) -> Vec<u64> {
    limiter.usage(key).iter().map(|status| status.used()).collect()
}
