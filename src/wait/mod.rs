//! Waiting in line for a grant, instead of taking a denial.

mod bells;
mod doors;
mod forecast;
mod queues;
mod waiter;

use std::time::Duration;

/// How a caller waits for a grant: for how long, and behind how many others.
///
/// Callers who wait on one key are served in the order that they came. A plain check does not
/// queue, and can pass them. A wait that cannot succeed in time fails at once.
///
/// ```
/// use ratewell::{Limit, Limiter, Wait};
/// use std::time::Duration;
///
/// let limiter = Limiter::new([Limit::gcra(200, Duration::from_secs(1)).burst(1)])?;
/// for _ in 0..3 {
///     let _grant = limiter.blocking_wait("upstream", Wait::up_to(Duration::from_secs(5)))?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Wait {
    pub(crate) timeout: Duration,
    pub(crate) queue: usize,
    pub(crate) jitter: Duration,
}

impl Wait {
    /// Waits at most this long, by the limiter's clock. `Duration::MAX` sets no deadline.
    pub const fn up_to(timeout: Duration) -> Self {
        Self { timeout, queue: 1_024, jitter: Duration::ZERO }
    }

    /// Fails at once, as [`QueueFull`](crate::Reason::QueueFull), if this many callers already wait
    /// on the key. The default is 1,024.
    pub const fn queue(self, waiters: usize) -> Self {
        Self { queue: waiters, ..self }
    }

    /// Sleeps up to this much longer than a rate or window needs, at random and never past the
    /// deadline, so that many clients do not all wake at one instant.
    pub const fn jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }
}
