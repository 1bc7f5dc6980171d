//! Extractors and responses for axum.

use super::grant::SharedGrant;
use super::responder::Responder;
use super::settings::NO_GRANT;
use crate::denied::Denied;
use crate::http::response::bare_denial;
use axum::extract::{FromRequestParts, OptionalFromRequestParts};
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use std::convert::Infallible;

impl<S: Sync> FromRequestParts<S> for SharedGrant {
    type Rejection = Response;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Response> {
        let grant = head.extensions.get().cloned();
        grant.ok_or_else(|| Responder::default().misconfigured(NO_GRANT).into_response())
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for SharedGrant {
    type Rejection = Infallible;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(head.extensions.get().cloned())
    }
}

/// The default status, body and `Retry-After`. For the policy's own response, with every header, use
/// [`denial`](crate::http::denial).
impl IntoResponse for Denied {
    fn into_response(self) -> Response {
        bare_denial(&self).into_response()
    }
}
