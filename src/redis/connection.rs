//! Running a script, whatever happens to the connection or to the server's memory of scripts.

use super::Options;
use crate::error::{Error, ErrorKind};
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{RedisError, ServerErrorKind};
use std::sync::LazyLock;
use std::time::Duration;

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
    Single(ConnectionManager),
    Cluster(ClusterConnection),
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
            // `run` does the waiting and the trying again.
            let config = ConnectionManagerConfig::new()
                .set_number_of_retries(0)
                .set_response_timeout(None)
                .set_connection_timeout(Some(CONNECT_TIMEOUT));
            ConnectionManager::new_with_config(redis::Client::open(&*options.urls[0])?, config)
                .await
                .map(Self::Single)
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
                    Self::Single(connection) => command.query_async(&mut connection.clone()).await,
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
        match tokio::time::timeout(timeout, attempts).await {
            Ok(reply) => reply,
            Err(_) => Err(last_error.map_or_else(|| too_slow(timeout), failed)),
        }
    }
}
