//! Which address a request came from.

mod hops;

use crate::error::Error;
use crate::name::excerpt;
use hops::Header;
use http::HeaderMap;
use ipnet::{IpNet, Ipv4Net};
use std::net::{IpAddr, Ipv6Addr};

/// Finds the address to count a request against.
///
/// It is the socket's peer, unless that is a [trusted](Self::trust) proxy. Then it is the last
/// address in `X-Forwarded-For` that is not one, since a client can write whatever it likes to the
/// left of that. An entry that is not an address ends the walk, and the request counts against
/// the proxy that wrote it.
///
/// ```
/// use ratewell::http::ClientAddress;
///
/// let client = ClientAddress::new().trust(["192.0.2.0/24"])?;
/// let mut headers = http::HeaderMap::new();
/// headers.insert("x-forwarded-for", "198.51.100.9, 203.0.113.7:5001".parse()?);
/// assert_eq!(client.resolve("192.0.2.1".parse()?, &headers).to_string(), "203.0.113.7");
/// assert_eq!(client.resolve("203.0.113.50".parse()?, &headers).to_string(), "203.0.113.50");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientAddress {
    proxies: Vec<IpNet>,
    header: Header,
    ipv6_prefix: u8,
}

impl ClientAddress {
    /// The socket's peer, with IPv6 grouped by /64.
    pub fn new() -> Self {
        Self { proxies: Vec::new(), header: Header::XForwardedFor, ipv6_prefix: 64 }
    }

    /// Believes what these proxies say of who called them. Each is an address, or a network such
    /// as `10.0.0.0/8`.
    ///
    /// # Errors
    ///
    /// If one is neither.
    pub fn trust(
        mut self,
        proxies: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        for proxy in proxies {
            self.proxies.push(network(proxy.as_ref().trim())?);
        }
        Ok(self)
    }

    /// Reads `Forwarded` (RFC 7239) in place of `X-Forwarded-For`. Only one is ever read, because
    /// a proxy passes the other on as the client wrote it.
    pub fn forwarded(mut self) -> Self {
        self.header = Header::Forwarded;
        self
    }

    /// Counts IPv6 addresses that share their first `bits` as one client. The default is 64, which
    /// is the least that a subscriber is given.
    ///
    /// # Errors
    ///
    /// If `bits` is over 128.
    pub fn ipv6_prefix(mut self, bits: u8) -> Result<Self, Error> {
        if bits > 128 {
            return Err(Error::setting(format!("ipv6_prefix is {bits}; it must be 0 to 128")));
        }
        self.ipv6_prefix = bits;
        Ok(self)
    }

    /// The client behind `peer`: an IPv4 address, also for an IPv4-mapped one, or the first
    /// address of an IPv6 prefix.
    pub fn resolve(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let mut client = peer.to_canonical();
        if self.trusts(client) {
            for hop in self.header.hops(headers).map_while(|hop| hop) {
                client = hop.to_canonical();
                if !self.trusts(client) {
                    break;
                }
            }
        }
        match client {
            IpAddr::V4(_) => client,
            IpAddr::V6(address) => {
                let host_bits = u128::MAX.checked_shr(self.ipv6_prefix.into()).unwrap_or(0);
                Ipv6Addr::from_bits(address.to_bits() & !host_bits).into()
            }
        }
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|proxy| proxy.contains(&address))
    }
}

impl Default for ClientAddress {
    fn default() -> Self {
        Self::new()
    }
}

fn network(text: &str) -> Result<IpNet, Error> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(a, p)| (a, Some(p)));
    // The standard parser, unlike ipnet's, refuses octets with a leading zero, which may mean octal.
    let network = address.parse::<IpAddr>().ok().and_then(|address| match prefix {
        Some(prefix) => IpNet::new(address, prefix.parse().ok()?).ok(),
        None => Some(address.into()),
    });
    let network = network.ok_or_else(|| {
        Error::setting(format!(
            "the proxy {:?} must be an address, or a network such as `10.0.0.0/8`",
            excerpt(text)
        ))
    })?;
    Ok(unmapped(network).map_or(network, IpNet::V4))
}

/// Addresses are unmapped before they are compared, so networks must be too.
fn unmapped(network: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(network) = network else { return None };
    Ipv4Net::new(network.addr().to_ipv4_mapped()?, network.prefix_len().checked_sub(96)?).ok()
}
