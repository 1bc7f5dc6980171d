//! Waiting. Tasks are polled by hand, and only when woken, so nothing here depends on timing.

mod changes;
mod client;
mod executor;
mod fairness;
mod late;
mod random;
mod tasks;
mod threads;
mod throttle;

use ratewell::{Limit, Limiter, ManualClock, Options, Wait};
use std::time::Duration;

const MS: Duration = Duration::from_millis(1);
const TICK: Duration = Duration::from_millis(100);
const HOUR: Duration = Duration::from_secs(3_600);
const PATIENT: Wait = Wait::up_to(Duration::MAX);

fn limiter<const N: usize>(limits: [Limit; N]) -> (Limiter, ManualClock) {
    let clock = ManualClock::default();
    (Limiter::with_options(limits, Options::new().clock(&clock).statistics(true)).unwrap(), clock)
}
