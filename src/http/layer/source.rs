//! The ready ways to find a subject's value.

use super::peer::peer;
use crate::error::Error;
use crate::http::address::ClientAddress;
use crate::http::credentials::{bearer_token, header_name, sole_value};
use crate::key::Key;
use http::{Extensions, HeaderMap, HeaderName};

/// Where in a request a subject's value is. A [`ClientAddress`] converts into one.
///
/// A token or a header is whatever the client chose to send. Put the layer behind your
/// authentication, or limit by address as well, or each made-up key gets a budget of its own.
/// Mark its subject [secret](crate::policy::PolicyBuilder::secret), or it is logged and stored as
/// it was sent.
///
/// ```
/// use ratewell::http::{RateLimitLayer, Source};
/// use ratewell::{Engine, Limit, Policy};
///
/// let policy = Policy::builder()
///     .secret("key")
///     .limit(Limit::monthly(30_000).per("key"))
///     .limit(Limit::daily(5_000).per("ip"))
///     .build()?;
/// let engine = Engine::new(policy);
/// let layer = RateLimitLayer::new(engine.clone())
///     .subject(engine.subject("key")?, Source::header("x-api-key")?)
///     .subject(engine.subject("ip")?, Source::client_address());
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Source(pub(super) Place);

#[derive(Clone, Debug)]
pub(super) enum Place {
    Bearer,
    Header(HeaderName),
    Address(ClientAddress),
}

impl Source {
    /// The request's [`bearer_token`].
    pub fn bearer() -> Self {
        Self(Place::Bearer)
    }

    /// The value of a header, unless it is blank or sent twice.
    ///
    /// # Errors
    ///
    /// If `name` cannot be a header's name.
    pub fn header(name: &str) -> Result<Self, Error> {
        header_name(name).map(|name| Self(Place::Header(name)))
    }

    /// The socket's peer, with IPv6 grouped by /64. Behind a proxy, use a [`ClientAddress`].
    ///
    /// The peer comes from axum's `ConnectInfo<SocketAddr>`, tonic or actix-web, each with its
    /// feature, or from a [`SocketAddr`](std::net::SocketAddr) that you put in the request's
    /// extensions. Without any, a request that needs it is answered with a 500 that says so.
    pub fn client_address() -> Self {
        ClientAddress::new().into()
    }

    #[inline]
    pub(super) fn read<'a>(
        &self,
        headers: &'a HeaderMap,
        extensions: &Extensions,
    ) -> Option<Key<'a>> {
        Some(match &self.0 {
            Place::Bearer => bearer_token(headers)?.into(),
            Place::Header(name) => sole_value(headers, name)?.into(),
            Place::Address(client) => client.key(peer(extensions), headers)?.into(),
        })
    }
}

impl From<ClientAddress> for Source {
    fn from(client: ClientAddress) -> Self {
        Self(Place::Address(client))
    }
}
