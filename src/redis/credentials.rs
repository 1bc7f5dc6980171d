//! A user and password that change while the engine runs.

use super::health::Monitor;
use super::transport::Failure;
use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use redis::{
    BasicAuth, Client, ConnectionInfo, ErrorKind, RedisError, RedisResult,
    StreamingCredentialsProvider,
};
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

const SHORTEST_LIFE: Duration = Duration::from_millis(100);

type Fetch = dyn Fn() -> BoxFuture<'static, RedisResult<BasicAuth>> + Send + Sync;

/// Clones share what was last fetched, so that many connections make one fetch.
#[derive(Clone)]
pub(super) struct Credentials {
    fetch: Arc<Fetch>,
    every: Duration,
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

/// The credentials of one connection. The redis crate only logs a refresh that fails, so this
/// reports it.
#[derive(Clone)]
pub(super) struct Provider {
    pub(super) credentials: Credentials,
    pub(super) server: ConnectionInfo,
    pub(super) monitor: Arc<Monitor>,
}

impl Provider {
    fn report(&self, error: RedisError) {
        let cause = Failure::from(error).at(self.server.addr()).cause;
        self.monitor.failed(&format!("{cause}; the connection keeps its earlier login"));
    }

    /// Whether the server takes this login. It is tried on a connection of its own, since the reply
    /// on the open one cannot be seen.
    async fn is_accepted(&self, login: &BasicAuth) -> bool {
        let settings = self.server.redis_settings().clone();
        let settings = settings.set_username(login.username()).set_password(login.password());
        let Ok(client) = Client::open(self.server.clone().set_redis_settings(settings)) else {
            return false;
        };
        match client.get_multiplexed_async_connection().await {
            Ok(_) => return true,
            Err(error) if error.kind() == ErrorKind::AuthenticationFailed => self.report(error),
            // The open connection reports an outage.
            Err(_) => {}
        }
        false
    }
}

impl StreamingCredentialsProvider for Provider {
    fn subscribe(&self) -> BoxStream<'static, RedisResult<BasicAuth>> {
        // The first item is for connecting, which reports its own failure and has no pause.
        let next =
            async |(this, pause, mut accepted): (Self, Option<Duration>, Option<BasicAuth>)| {
                tokio::time::sleep(pause.unwrap_or_default()).await;
                let fetched = this.credentials.get().await;
                let is_same = |old: &BasicAuth, new: &BasicAuth| {
                    (old.username(), old.password()) == (new.username(), new.password())
                };
                match &fetched {
                    Ok((login, _)) if accepted.as_ref().is_some_and(|old| is_same(old, login)) => {}
                    Ok((login, _)) if pause.is_none() || this.is_accepted(login).await => {
                        accepted = Some(login.clone());
                    }
                    Err(error) if pause.is_some() => this.report(error.clone()),
                    _ => {}
                }
                let retry = this.credentials.every.min(Duration::from_secs(1));
                let pause = fetched.as_ref().map_or(retry, |&(_, left)| left);
                Some((fetched.map(|(login, _)| login), (this, Some(pause), accepted)))
            };
        stream::unfold((self.clone(), None, None), next).boxed()
    }
}
