//! Logging an open connection in again, as its credentials change.

use super::failure::Failure;
use crate::redis::credentials::Credentials;
use crate::redis::health::Monitor;
use futures_util::stream::{self, BoxStream, StreamExt};
use redis::{
    BasicAuth, Client, ConnectionInfo, ErrorKind, RedisError, RedisResult,
    StreamingCredentialsProvider,
};
use std::sync::Arc;
use std::time::Duration;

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
