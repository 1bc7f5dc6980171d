//! Which address a request came from.

mod hops;
mod networks;

pub(super) use networks::Networks;

use super::credentials::header_name;
use crate::error::Error;
use hops::Header;
use http::HeaderMap;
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
    proxies: Networks,
    hops: usize,
    /// Whether the trusted peers were named, even as an empty list.
    names_peers: bool,
    trusts_unix_socket: bool,
    header: Header,
    ipv6_prefix: u8,
}

impl ClientAddress {
    /// The socket's peer, with IPv6 grouped by /64.
    pub fn new() -> Self {
        Self {
            proxies: Networks::default(),
            hops: 0,
            names_peers: false,
            trusts_unix_socket: false,
            header: Header::XForwardedFor,
            ipv6_prefix: 64,
        }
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
        self.proxies.add("proxy", proxies)?;
        self.names_peers = true;
        Ok(self)
    }

    /// Believes the nearest `proxies`, whatever their addresses, counting the peer as the first.
    ///
    /// Use it alone only where nothing can reach the server but through them. Together with
    /// [`trust`](Self::trust) or [`trust_unix_socket`](Self::trust_unix_socket), it applies only
    /// to a peer that they trust.
    pub fn trust_hops(mut self, proxies: usize) -> Self {
        self.hops = proxies;
        self
    }

    /// For the middleware: believes a peer that has no address, as on a Unix socket.
    ///
    /// If the same routes are also served over TCP, that listener must give the peer's address.
    /// Otherwise its clients are believed too, and can claim any address.
    pub fn trust_unix_socket(mut self) -> Self {
        self.names_peers = true;
        self.trusts_unix_socket = true;
        self
    }

    /// Reads a header that a trusted proxy sets to one address, such as `CF-Connecting-IP` or
    /// `X-Real-IP`, in place of `X-Forwarded-For`. From any other peer it is ignored.
    ///
    /// # Errors
    ///
    /// If `name` cannot be a header's name.
    pub fn header(mut self, name: &str) -> Result<Self, Error> {
        let name = header_name(name)?;
        self.header = match name.as_str() {
            "x-forwarded-for" => Header::XForwardedFor,
            "forwarded" => Header::Forwarded,
            _ => Header::Single(name),
        };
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
        self.key(Some(peer), headers).unwrap_or(peer)
    }

    /// Like `resolve`, for a connection that may have no address.
    #[inline]
    pub(super) fn key(&self, peer: Option<IpAddr>, headers: &HeaderMap) -> Option<IpAddr> {
        if let Some(IpAddr::V4(_)) = peer.filter(|_| self.hops == 0 && self.proxies.is_empty()) {
            return peer;
        }
        let (Ok(client) | Err(client)) = self.find(peer, headers);
        Some(match client? {
            IpAddr::V6(address) => {
                let host_bits = u128::MAX.checked_shr(self.ipv6_prefix.into()).unwrap_or(0);
                Ipv6Addr::from_bits(address.to_bits() & !host_bits).into()
            }
            address => address,
        })
    }

    /// The client's own address, or as an error that of the proxy whose entry cannot be read.
    #[inline]
    pub(super) fn find(
        &self,
        peer: Option<IpAddr>,
        headers: &HeaderMap,
    ) -> Result<Option<IpAddr>, Option<IpAddr>> {
        let peer = peer.map(|peer| peer.to_canonical());
        let is_proxy = match peer {
            Some(peer) => self.proxies.contains(peer) || self.hops > 0 && !self.names_peers,
            None => self.trusts_unix_socket,
        };
        if is_proxy { self.walk(peer, headers) } else { Ok(peer) }
    }

    fn walk(
        &self,
        mut client: Option<IpAddr>,
        headers: &HeaderMap,
    ) -> Result<Option<IpAddr>, Option<IpAddr>> {
        for (hop, proxies_passed) in self.header.hops(headers).zip(1..) {
            let hop = hop.ok_or(client)?.to_canonical();
            client = Some(hop);
            if proxies_passed >= self.hops && !self.proxies.contains(hop) {
                break;
            }
        }
        Ok(client)
    }
}

impl Default for ClientAddress {
    fn default() -> Self {
        Self::new()
    }
}
