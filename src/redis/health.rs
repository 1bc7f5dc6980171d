//! How Redis is doing, for an operator.

use super::options::ErrorCallback;
use crate::error::{Error, ErrorKind};
use parking_lot::Mutex;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// The upper bounds of the latency histogram, in microseconds.
const LATENCY_BOUNDS: [u64; 10] =
    [250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000];

/// How an engine's calls to Redis are going. See [`Engine::health`](super::Engine::health).
#[derive(Clone, Debug)]
pub struct Health {
    pub(super) is_available: bool,
    calls: u64,
    errors: u64,
    call_time: Duration,
    /// For each of `LATENCY_BOUNDS`, the calls that took at most that long.
    quicker: [u64; LATENCY_BOUNDS.len()],
    last_error: Option<String>,
}

impl Health {
    /// Whether the engine is connected to every primary, and each of them answers.
    pub fn is_available(&self) -> bool {
        self.is_available
    }

    /// The cause of the latest error. It stays after Redis has recovered.
    pub fn last_error(&self) -> Option<&str> {
        self.last_error.as_deref()
    }

    /// The calls that Redis has answered. One call can decide many requests.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    /// The time that those calls took, together.
    #[cfg(feature = "metrics")]
    pub(crate) fn call_time(&self) -> Duration {
        self.call_time
    }

    /// The connections that broke or could not be made, the refreshes of credentials that failed,
    /// and the requests that timed out or that Redis refused. A request that is not sent because
    /// Redis is known to be down is no error.
    pub fn errors(&self) -> u64 {
        self.errors
    }

    /// Each bound of the histogram, and the calls that took at most that long.
    #[cfg(feature = "metrics")]
    pub(crate) fn latencies(&self) -> impl Iterator<Item = (Duration, u64)> {
        LATENCY_BOUNDS.map(Duration::from_micros).into_iter().zip(self.quicker)
    }
}

pub(super) fn unavailable(cause: impl Into<String>) -> Error {
    Error::new(ErrorKind::Redis, cause)
}

/// Collects the figures, and reports errors.
pub(super) struct Monitor {
    health: Mutex<Health>,
    on_error: Option<ErrorCallback>,
}

impl Monitor {
    pub(super) fn new(on_error: Option<ErrorCallback>) -> Self {
        let health = Health {
            is_available: false,
            calls: 0,
            errors: 0,
            call_time: Duration::ZERO,
            quicker: Default::default(),
            last_error: None,
        };
        Self { health: Mutex::new(health), on_error }
    }

    pub(super) fn answered(&self, took: Duration) {
        let health = &mut *self.health.lock();
        health.calls += 1;
        health.call_time += took;
        for (count, bound) in health.quicker.iter_mut().zip(LATENCY_BOUNDS) {
            *count += u64::from(took <= Duration::from_micros(bound));
        }
    }

    /// Call it with no lock held, since the callback may use the engine.
    pub(super) fn failed(&self, cause: &str) -> Error {
        let (mut health, error) = (self.health.lock(), unavailable(cause));
        health.errors += 1;
        health.last_error = Some(cause.to_owned());
        drop(health);
        crate::events::redis_failed(&error);
        if let Some(report) = &self.on_error {
            // A panic here must not end the task that keeps the connection.
            _ = catch_unwind(AssertUnwindSafe(|| report.0(&error)));
        }
        error
    }

    pub(super) fn health(&self) -> Health {
        self.health.lock().clone()
    }
}
