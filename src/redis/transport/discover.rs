//! Asking a Cluster's node or a Sentinel where the primaries are.

use super::connect::Connector;
use super::failure::Failure;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{ConnectionAddr, RedisError, TlsMode, Value};
use std::ops::RangeInclusive;

/// Where the keys are.
pub(super) struct Topology {
    /// Each range of slots and its primary. Outside a Cluster, there is one.
    pub(super) primaries: Vec<(RangeInclusive<u16>, ConnectionAddr)>,
    /// Further nodes that can be asked next time.
    pub(super) nodes: Vec<ConnectionAddr>,
}

impl Topology {
    pub(super) fn of_one(primary: ConnectionAddr) -> Self {
        Self { primaries: vec![(0..=0, primary)], nodes: Vec::new() }
    }
}

fn host_and_port(address: &ConnectionAddr) -> (&str, u16) {
    match address {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            (host, *port)
        }
        _ => ("", 0),
    }
}

pub(super) async fn ask_cluster(
    connector: &Connector,
    node: ConnectionAddr,
) -> Result<Topology, Failure> {
    let mut connection = connector.open(&node).await?;
    connector.check_server(&mut connection).await?;
    let ranges: Vec<Vec<Value>> =
        redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut connection).await?;
    let number = |value: &Value| redis::from_redis_value_ref::<u16>(value).ok();
    let address = |value: &Value| {
        let [host, port, ..] = value.as_sequence()? else { return None };
        // A node that does not know its own name is where it was reached.
        let host: Option<String> = redis::from_redis_value_ref(host).ok()?;
        let host = host.filter(|host| !host.is_empty());
        Some(connector.address(host.unwrap_or(host_and_port(&node).0.into()), number(port)?))
    };

    let mut topology = Topology { primaries: Vec::new(), nodes: Vec::new() };
    for range in &ranges {
        if let [first, last, primary, ..] = &range[..]
            && let (Some(first), Some(last), Some(primary)) =
                (number(first), number(last), address(primary))
        {
            topology.primaries.push((first..=last, primary));
            for node in range[2..].iter().filter_map(address) {
                if !topology.nodes.contains(&node) {
                    topology.nodes.push(node);
                }
            }
        }
    }
    if topology.primaries.is_empty() {
        return Err(Failure::passing("its cluster has no slots assigned (CLUSTERDOWN)"));
    }
    Ok(topology)
}

/// The redis crate asks the Sentinel, and then asks the node that it names whether it is a primary.
pub(super) async fn ask_sentinel(
    connector: &Connector,
    sentinel: ConnectionAddr,
) -> Result<Topology, Failure> {
    let (name, _) = host_and_port(connector.template.addr());
    let seed = connector.seeds.iter().find(|seed| *seed.addr() == sentinel);
    let mut builder = SentinelClientBuilder::new([sentinel], name, SentinelServerType::Master)?;
    if let Some(login) = seed.map(|seed| seed.redis_settings()) {
        if let Some(user) = login.username() {
            builder = builder.set_client_to_sentinel_username(user);
        }
        if let Some(password) = login.password() {
            builder = builder.set_client_to_sentinel_password(password);
        }
    }

    let fetched = match &connector.options.credentials {
        Some(credentials) => Some(credentials.get().await?.0),
        None => None,
    };
    let login = connector.template.redis_settings();
    if let Some(user) = fetched.as_ref().map(|login| login.username()).or(login.username()) {
        builder = builder.set_client_to_redis_username(user);
    }
    if let Some(password) = fetched.as_ref().map(|login| login.password()).or(login.password()) {
        builder = builder.set_client_to_redis_password(password);
    }
    if let ConnectionAddr::TcpTls { insecure, .. } = *connector.template.addr() {
        let mode = if insecure { TlsMode::Insecure } else { TlsMode::Secure };
        builder = builder.set_client_to_redis_tls_mode(mode);
        #[cfg(feature = "redis-tls")]
        {
            builder =
                builder.set_client_to_redis_certificates(connector.options.certificates.clone());
        }
    }

    let not_found = |error: RedisError| {
        let failure = Failure::from(error);
        Failure { cause: format!("looking for the primary `{name}`: {}", failure.cause), ..failure }
    };
    let primary = builder.build()?.async_get_client().await.map_err(not_found)?;
    let (host, port) = host_and_port(primary.get_connection_info().addr());
    Ok(Topology::of_one(connector.address(host.into(), port)))
}
