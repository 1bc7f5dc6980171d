//! Running a script, whatever happens to the connection or to the server's memory of scripts.

use super::Options;
use crate::error::{Error, ErrorKind};
use parking_lot::Mutex;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{Client, RedisError, ServerErrorKind};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const RECONNECT: Duration = Duration::from_millis(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

macro_rules! script {
    ($file:literal) => {{
        const SOURCE: &str = concat!(
            include_str!("lua/wide.lua"),
            include_str!("lua/call.lua"),
            include_str!("lua/kinds.lua"),
            include_str!("lua/requests.lua"),
            include_str!($file)
        );
        Script {
            source: SOURCE,
            hash: LazyLock::new(|| redis::Script::new(SOURCE).get_hash().to_owned()),
        }
    }};
}

pub(super) static DECIDE: Script = script!("lua/decide.lua");
pub(super) static CHANGE: Script = script!("lua/change.lua");

pub(super) enum Connection {
    Single(Single),
    Cluster(ClusterConnection),
}

/// The manager reconnects after a broken socket, but not from a server that has gone silent, become
/// a replica or refused its handshake. So one that keeps failing is replaced.
pub(super) struct Single {
    client: Client,
    /// And since when its calls have failed.
    manager: Mutex<(ConnectionManager, Option<Instant>)>,
}

impl Single {
    /// `Connection::run` does the waiting and the trying again.
    fn config() -> ConnectionManagerConfig {
        ConnectionManagerConfig::new()
            .set_number_of_retries(0)
            .set_response_timeout(None)
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
    }

    async fn open(url: &str) -> Result<Self, RedisError> {
        let client = Client::open(url)?;
        let manager = ConnectionManager::new_with_config(client.clone(), Self::config()).await?;
        Ok(Self { client, manager: Mutex::new((manager, None)) })
    }

    fn manager(&self) -> ConnectionManager {
        self.manager.lock().0.clone()
    }

    fn note(&self, is_answered: bool) {
        let (manager, failing_since) = &mut *self.manager.lock();
        if is_answered {
            *failing_since = None;
        } else if failing_since.get_or_insert_with(Instant::now).elapsed() > CONNECT_TIMEOUT
            && let Ok(fresh) =
                ConnectionManager::new_lazy_with_config(self.client.clone(), Self::config())
        {
            (*manager, *failing_since) = (fresh, None);
        }
    }
}

pub(super) fn failed(error: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Redis, format!("a call to Redis failed: {error}"))
}

pub(super) fn too_slow(timeout: Duration) -> Error {
    failed(format_args!("no answer in {timeout:?}"))
}

impl Connection {
    pub(super) async fn open(options: &Options) -> Result<Self, Error> {
        let open = async {
            if options.is_cluster {
                let client = ClusterClient::builder(options.urls.clone())
                    .connection_timeout(CONNECT_TIMEOUT)
                    .response_timeout(options.timeout);
                let client = client.min_retry_wait(1).max_retry_wait(RECONNECT.as_millis() as u64);
                return client.build()?.get_async_connection().await.map(Self::Cluster);
            }
            Single::open(&options.urls[0]).await.map(Self::Single)
        };
        open.await.map_err(failed)
    }

    /// Sends it until there is an answer, or `timeout` has passed. A script remembers its reply, so
    /// sending it again is safe.
    pub(super) async fn run(
        &self,
        script: &Script,
        keys: &[String],
        argument: &str,
        timeout: Duration,
    ) -> Result<String, Error> {
        let mut last_error = None;
        let attempts = async {
            let mut by = ("EVALSHA", script.hash.as_str());
            loop {
                let mut command = redis::cmd(by.0);
                command.arg(by.1).arg(keys.len()).arg(keys).arg(argument);
                let reply: Result<String, RedisError> = match self {
                    Self::Single(single) => command.query_async(&mut single.manager()).await,
                    Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
                };
                match reply {
                    Err(error)
                        if error.kind() == redis::ErrorKind::Server(ServerErrorKind::NoScript) =>
                    {
                        by = ("EVAL", script.source)
                    }
                    Err(error) if error.is_io_error() || error.is_connection_dropped() => {
                        if last_error.replace(error).is_some() {
                            tokio::time::sleep(RECONNECT).await;
                        }
                    }
                    reply => return reply.map_err(failed),
                }
            }
        };
        let reply = match tokio::time::timeout(timeout, attempts).await {
            Ok(reply) => reply,
            Err(_) => Err(last_error.map_or_else(|| too_slow(timeout), failed)),
        };
        if let Self::Single(single) = self {
            single.note(reply.is_ok());
        }
        reply
    }
}
