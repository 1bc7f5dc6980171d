//! The ready ways to find a subject's value.

use super::peer::peer;
use crate::error::Error;
use crate::http::credentials::{header_name, sole_value};
use crate::http::{ClientAddress, bearer_token};
use crate::key::KeyBuf;
use http::{Extensions, HeaderMap, HeaderName};

/// Where in a request a subject's value is. A [`ClientAddress`] converts into one.
///
/// A token or a header is whatever the client chose to send. Put the layer behind your
/// authentication, or limit by address as well, or each made-up key gets a budget of its own.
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

    #[inline(always)]
    pub(super) fn read(&self, headers: &HeaderMap, extensions: &Extensions) -> Option<KeyBuf> {
        Some(match &self.0 {
            Place::Bearer => KeyBuf::new(bearer_token(headers)?),
            Place::Header(name) => KeyBuf::new(sole_value(headers, name)?),
            Place::Address(client) => KeyBuf::new(client.key(peer(extensions), headers)?),
        })
    }
}

impl From<ClientAddress> for Source {
    fn from(client: ClientAddress) -> Self {
        Self(Place::Address(client))
    }
}
