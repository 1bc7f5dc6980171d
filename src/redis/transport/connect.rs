//! Opening a connection, and proving that Redis can decide on it.

use super::call::{SCRIPT, SCRIPT_HASH};
use super::failure::Failure;
use super::provider::Provider;
use crate::error::Error;
use crate::redis::health::{Monitor, unavailable};
use crate::redis::options::{Mode, Options};
use futures_util::future::{Either, select};
use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::{TcpSettings, socket2::TcpKeepalive};
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisError,
    Value,
};
use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep_until, timeout};

/// The most calls on their way over one connection.
pub(super) const MAX_CALLS: usize = 128;
/// An attempt that hangs holds up the next for this long.
const STAGGER: Duration = Duration::from_millis(400);
/// An attempt may take this long, or a request's timeout if that is longer.
const ATTEMPT_TIME: Duration = Duration::from_secs(2);

/// All that it takes to connect, but the address.
pub(super) struct Connector {
    pub(super) options: Options,
    /// The nodes or Sentinels that the options name.
    pub(super) seeds: Vec<ConnectionInfo>,
    /// The scheme, credentials and database of every primary.
    pub(super) template: ConnectionInfo,
    monitor: Arc<Monitor>,
}

impl Connector {
    pub(super) fn new(options: Options, monitor: Arc<Monitor>) -> Result<Self, Error> {
        let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(15));
        let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keepalive);
        let parse = |url: &String| {
            let info = url.as_str().into_connection_info().map_err(|error| {
                let lacks_tls = url.starts_with("rediss:") && !cfg!(feature = "redis-tls");
                let hint = if lacks_tls { "; TLS needs the feature `redis-tls`" } else { "" };
                unavailable(format!("a Redis URL cannot be used: {error}{hint}"))
            })?;
            Ok::<_, Error>(secured(info, &options)?.set_tcp_settings(tcp.clone()))
        };
        let seeds: Vec<_> = options.urls.iter().map(parse).collect::<Result<_, _>>()?;
        let template = match (&options.mode, seeds.first()) {
            (_, None) => return Err(unavailable("no Redis URL was given")),
            (Mode::Sentinel(primary), _) => parse(primary)?,
            (_, Some(first)) => first.clone(),
        };
        // A Sentinel is told none of the primary's secrets, so only one of the two need use TLS.
        #[cfg(feature = "redis-tls")]
        if has_certificates(&options) {
            let uses_tls = match options.mode {
                Mode::Sentinel(_) => is_tls(&template) || seeds.iter().any(is_tls),
                Mode::Single | Mode::Cluster => seeds.iter().all(is_tls),
            };
            if !uses_tls {
                return Err(Error::setting(
                    "TLS certificates are given, but a URL starts with `redis://`; use `rediss://`",
                ));
            }
        }
        Ok(Self { options, seeds, template, monitor })
    }

    /// The address of another node that is reached as the primaries are.
    pub(super) fn address(&self, new_host: String, new_port: u16) -> ConnectionAddr {
        let mut address = self.template.addr().clone();
        match &mut address {
            ConnectionAddr::TcpTls { host, port, .. } => (*host, *port) = (new_host, new_port),
            other => *other = ConnectionAddr::Tcp(new_host, new_port),
        }
        address
    }

    pub(super) async fn open(
        &self,
        address: &ConnectionAddr,
    ) -> Result<MultiplexedConnection, RedisError> {
        // With a buffer for every call and its cleanup, a command is queued when it is first
        // polled.
        let mut config = AsyncConnectionConfig::new()
            .set_pipeline_buffer_size(4 * MAX_CALLS)
            .set_connection_timeout(None)
            .set_response_timeout(None);
        let server = self.template.clone().set_addr(address.clone());
        if let Some(credentials) = &self.options.credentials {
            config = config.set_credentials_provider(Provider {
                credentials: credentials.0.clone(),
                server: server.clone(),
                monitor: Arc::clone(&self.monitor),
            });
        }
        let client = Client::open(server)?;
        client.get_multiplexed_async_connection_with_config(&config).await
    }

    /// A connection on which the script has run.
    pub(super) async fn open_primary(
        &self,
        address: &ConnectionAddr,
    ) -> Result<MultiplexedConnection, Failure> {
        let mut connection = self.open(address).await?;
        self.check_server(&mut connection).await?;
        if self.options.is_cluster() {
            let info = redis::cmd("CLUSTER").arg("INFO").query_async(&mut connection).await;
            if info.is_ok_and(|info: String| info.contains("cluster_state:fail")) {
                return Err(Failure::passing("its cluster is down (CLUSTERDOWN)"));
            }
        }
        let prefix = &self.options.prefix;
        let mut probe = redis::pipe();
        for (command, script) in [("EVAL", SCRIPT), ("EVALSHA", &SCRIPT_HASH)] {
            probe.cmd(command).arg(script).arg(0).arg(format!("{prefix}:1:{{global:49:}}:#probe"));
        }
        for reply in connection.send_packed_commands(&probe, 0, 2).await? {
            let lacking: String =
                redis::from_redis_value(reply.extract_error()?).map_err(RedisError::from)?;
            if !lacking.is_empty() {
                return Err(Failure::refusal(format!(
                    "the user lacks the right `{lacking}` on the keys `~{prefix}:*` (NOPERM)"
                )));
            }
        }
        Ok(connection)
    }

    /// Checks the server's mode, version and role.
    pub(super) async fn check_server(
        &self,
        connection: &mut MultiplexedConnection,
    ) -> Result<(), Failure> {
        let too_old = |version| {
            Failure::refusal(format!("its version, {version}, is too old; it must be 7 or later"))
        };
        let hello: HashMap<String, Value> = match redis::cmd("HELLO").query_async(connection).await
        {
            Ok(hello) => hello,
            // A proxy may not know the command, and a server before 6.2 does not.
            Err(error) if error.code() == Some("ERR") => {
                let info = redis::cmd("INFO").arg("server").query_async(connection).await;
                let info: String = info.unwrap_or_default();
                let version = info.lines().find_map(|line| line.strip_prefix("redis_version:"));
                return version
                    .filter(|version| is_too_old(version))
                    .map_or(Ok(()), |version| Err(too_old(version)));
            }
            Err(error) => return Err(error.into()),
        };
        let [mode, version, role] = ["mode", "version", "role"].map(|field| {
            let text = hello.get(field).map(redis::from_redis_value_ref::<String>);
            text.and_then(Result::ok).unwrap_or_default()
        });
        match (mode.as_str(), self.options.is_cluster()) {
            ("sentinel", _) => Err(Failure::refusal("it is a Sentinel; use `Options::sentinel`")),
            ("cluster", false) => {
                Err(Failure::refusal("it is a node of a Cluster; use `Options::cluster`"))
            }
            ("standalone", true) => {
                Err(Failure::refusal("it is not in a Cluster; use `Options::new`"))
            }
            _ if is_too_old(&version) => Err(too_old(&version)),
            _ if role == "replica" && !self.options.is_cluster() => {
                Err(Failure::passing("it is a replica, not the primary (READONLY)"))
            }
            _ => Ok(()),
        }
    }

    /// Makes attempts until one succeeds, or `go_on` says no after a failure. They overlap, so that
    /// a node which hangs delays little, and one which is merely slow still gets through.
    pub(super) async fn persist<T, Attempt: Future<Output = Result<T, Failure>>>(
        &self,
        mut attempt: impl FnMut() -> (ConnectionAddr, Attempt),
        mut go_on: impl FnMut(ConnectionAddr, Failure) -> bool,
    ) -> Option<T> {
        let (mut running, limit) =
            (FuturesUnordered::new(), ATTEMPT_TIME.max(self.options.timeout));
        let mut pause = Duration::from_millis(10);
        loop {
            let (address, work) = attempt();
            running.push(async move {
                let silent = |_| Failure::passing(format!("no answer in {limit:?}"));
                let outcome = timeout(limit, work).await.map_err(silent);
                outcome
                    .and_then(|outcome| outcome)
                    .map_err(|failure| (failure.at(&address), address))
            });
            let mut next = pin!(sleep_until(Instant::now() + STAGGER));
            while let Either::Left((outcome, _)) = select(running.next(), next.as_mut()).await {
                match outcome {
                    Some(Ok(done)) => return Some(done),
                    Some(Err((failure, address))) => {
                        self.options.credentials.iter().for_each(|source| source.forget());
                        go_on(address, failure).then_some(())?;
                        let sooner = next.deadline().min(Instant::now() + pause);
                        next.as_mut().reset(sooner);
                        pause = STAGGER.min(2 * pause);
                    }
                    None => {
                        next.await;
                        break;
                    }
                }
            }
        }
    }
}

fn is_too_old(version: &str) -> bool {
    version
        .split('.')
        .next()
        .and_then(|major| major.parse().ok())
        .is_some_and(|major: u32| major < 7)
}

#[cfg(feature = "redis-tls")]
fn is_tls(info: &ConnectionInfo) -> bool {
    matches!(info.addr(), ConnectionAddr::TcpTls { .. })
}

#[cfg(feature = "redis-tls")]
fn has_certificates(options: &Options) -> bool {
    options.certificates.root_cert.is_some() || options.certificates.client_tls.is_some()
}

/// Adds the options' certificates to a `rediss://` URL.
#[cfg(feature = "redis-tls")]
fn secured(info: ConnectionInfo, options: &Options) -> Result<ConnectionInfo, Error> {
    if !is_tls(&info) {
        return Ok(info);
    }
    // rustls panics if the program has chosen no provider, and has several or none built in.
    #[allow(deprecated, reason = "a program that wants post-quantum keys installs its own")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    if !has_certificates(options) {
        return Ok(info);
    }
    let client = Client::build_with_tls(info, options.certificates.clone())
        .map_err(|error| Error::setting(format!("the TLS certificates cannot be used: {error}")))?;
    Ok(client.get_connection_info().clone())
}

#[cfg(not(feature = "redis-tls"))]
fn secured(info: ConnectionInfo, _: &Options) -> Result<ConnectionInfo, Error> {
    Ok(info)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tls_url_works_or_names_the_feature_that_it_needs() {
        let made = Connector::new(Options::new("rediss://127.0.0.1"), Arc::new(Monitor::new(None)));
        let names_it = made.err().map(|error| error.to_string().contains("`redis-tls`"));
        assert_eq!(names_it, (!cfg!(feature = "redis-tls")).then_some(true));
    }

    /// Every connection to a primary or a Cluster's node is made from the template.
    #[test]
    fn connections_have_nodelay_and_keepalive() {
        let url = "redis://127.0.0.1";
        for options in
            [Options::new(url), Options::cluster([url]), Options::sentinel("redis://main", [url])]
        {
            let connector = Connector::new(options, Arc::new(Monitor::new(None))).unwrap();
            let server = connector.template.clone().set_addr(connector.address("other".into(), 1));
            assert!(server.tcp_settings().nodelay() && server.tcp_settings().keepalive().is_some());
        }
    }
}
