//! How long a caller is willing to wait.

use std::time::Duration;

/// How a caller waits for a grant: for how long, and behind how many others.
///
/// Each limit and key has a queue, which is served in order of arrival. A caller stands in the one
/// that holds it up, so one who waits for its own quota holds up nobody else. A plain check does
/// not queue, and can pass them all. A wait that cannot succeed in time fails at once.
///
/// A caller whose timer is late is charged as of when it was due, up to 10 ms back.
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
    /// for the limit and key that hold this one up. The default is 1,024.
    pub const fn queue(self, waiters: usize) -> Self {
        Self { queue: waiters, ..self }
    }

    /// Sleeps up to this much longer than a rate or window needs, at random and never past the
    /// deadline, so that many clients do not all wake at one instant.
    pub const fn jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }
}
