//! What only the server's framework knows: the socket's peer, and the path before any nesting.

use crate::http::response::problem;
use http::{Extensions, Response, StatusCode};
use std::net::{IpAddr, SocketAddr};

pub(super) const NO_PEER: &str = "the rate limiter cannot see the client's address: with axum, turn \
    on ratewell's `axum` feature and serve `into_make_service_with_connect_info::<SocketAddr>()`; \
    otherwise insert the peer's `SocketAddr` into the request's extensions";

pub(super) const NO_FULL_PATH: &str = "the rate limiter cannot see the full path, which nested \
    routers shorten: turn on ratewell's `axum` feature and add the layer within an axum 0.8 `Router`";

/// The answer of a server that is set up so that its limits cannot be enforced.
#[cold]
pub(super) fn misconfigured(detail: &'static str) -> Response<String> {
    problem(StatusCode::INTERNAL_SERVER_ERROR, detail, &[])
}

pub(super) fn peer(extensions: &Extensions) -> Option<IpAddr> {
    #[cfg(feature = "axum")]
    if let Some(peer) = with_axum::peer(extensions) {
        return Some(peer.ip());
    }
    extensions.get().map(SocketAddr::ip)
}

/// The path as the client sent it, if a router has recorded that.
#[cfg(feature = "axum")]
pub(super) fn original_path(extensions: &Extensions) -> Option<&str> {
    extensions.get::<axum::extract::OriginalUri>().map(|uri| uri.path())
}

#[cfg(not(feature = "axum"))]
pub(super) fn original_path(_: &Extensions) -> Option<&str> {
    None
}

/// Whether `S` is a part of an axum router, to which paths may come shortened.
///
/// It goes by the type's name because it must work just when axum's types are out of reach: without
/// the feature, or with another version. It only turns a wrong route into a clear error.
pub(super) fn is_within_router<S>() -> bool {
    let name = std::any::type_name::<S>();
    name.contains("axum::routing::route::Route") || name.contains("axum::handler::")
}

#[cfg(feature = "axum")]
mod with_axum {
    use crate::http::SharedGrant;
    use axum::extract::FromRequestParts;
    use axum::extract::connect_info::{ConnectInfo, MockConnectInfo};
    use axum::response::{IntoResponse, Response};
    use http::Extensions;
    use http::request::Parts;
    use std::net::SocketAddr;

    const NO_GRANT: &str = "the handler asks for a grant, but no `RateLimitLayer` with `share_grants()` checked its request";

    pub(super) fn peer(extensions: &Extensions) -> Option<SocketAddr> {
        let connected = extensions.get().map(|&ConnectInfo(peer)| peer);
        connected.or_else(|| extensions.get().map(|&MockConnectInfo(peer)| peer))
    }

    impl<S: Sync> FromRequestParts<S> for SharedGrant {
        type Rejection = Response;

        async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Response> {
            let grant = head.extensions.get().cloned();
            grant.ok_or_else(|| super::misconfigured(NO_GRANT).into_response())
        }
    }
}
