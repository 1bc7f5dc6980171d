//! A user and password that change while the engine runs.

use futures_util::future::{BoxFuture, FutureExt};
use parking_lot::Mutex;
use redis::{BasicAuth, ErrorKind, RedisError, RedisResult};
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

const SHORTEST_LIFE: Duration = Duration::from_millis(100);

type Fetch = dyn Fn() -> BoxFuture<'static, RedisResult<BasicAuth>> + Send + Sync;

/// Clones share what was last fetched, so that many connections make one fetch.
#[derive(Clone)]
pub(super) struct Credentials {
    fetch: Arc<Fetch>,
    pub(super) every: Duration,
    last: Arc<Mutex<Option<(Instant, BasicAuth)>>>,
}

impl Credentials {
    pub(super) fn new<Fetched, Cause: Display>(
        every: Duration,
        fetch: impl Fn() -> Fetched + Send + Sync + 'static,
    ) -> Self
    where
        Fetched: Future<Output = Result<(String, String), Cause>> + Send + 'static,
    {
        let convert = |fetched: Result<_, Cause>| match fetched {
            Ok((user, password)) => Ok(BasicAuth::new(user, password)),
            Err(failure) => Err(RedisError::from((
                ErrorKind::Client,
                "the credentials could not be fetched",
                failure.to_string(),
            ))),
        };
        Self {
            fetch: Arc::new(move || fetch().map(convert).boxed()),
            every: every.max(SHORTEST_LIFE),
            last: Arc::default(),
        }
    }

    /// The credentials, and how long it is until they are to be fetched again.
    pub(super) async fn get(&self) -> RedisResult<(BasicAuth, Duration)> {
        let last = self.last.lock().clone();
        if let Some((at, last)) = last
            && let Some(left) = self.every.checked_sub(at.elapsed())
        {
            return Ok((last, left));
        }
        let fresh = (self.fetch)().await?;
        *self.last.lock() = Some((Instant::now(), fresh.clone()));
        Ok((fresh, self.every))
    }

    pub(super) fn forget(&self) {
        *self.last.lock() = None;
    }
}
