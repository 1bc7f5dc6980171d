//! The socket's peer, where each framework leaves it.

use http::Extensions;
use std::net::{IpAddr, SocketAddr};

pub(super) const NO_PEER: &str = "the rate limiter cannot see the client's address: with axum, turn \
    on ratewell's `axum` feature and serve `into_make_service_with_connect_info::<SocketAddr>()`; \
    with tonic, turn on `tonic`; on a Unix socket, use `ClientAddress::trust_unix_socket` and have \
    the proxy send the address; otherwise insert the peer's `SocketAddr` into the request's extensions";

#[inline]
pub(super) fn peer(extensions: &Extensions) -> Option<IpAddr> {
    #[cfg(feature = "axum")]
    {
        use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};

        let connected = extensions.get::<ConnectInfo<SocketAddr>>().map(|info| &info.0);
        let mock = || extensions.get::<MockConnectInfo<SocketAddr>>().map(|info| &info.0);
        if let Some(peer) = connected.or_else(mock) {
            return Some(peer.ip());
        }
    }
    #[cfg(feature = "tonic")]
    if let Some(info) = extensions.get::<tonic::transport::server::TcpConnectInfo>() {
        return info.remote_addr().map(|peer| peer.ip());
    }
    extensions.get().map(SocketAddr::ip)
}
