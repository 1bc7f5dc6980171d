//! What the responses to one request take from the layer and the request, and not the policy.

use crate::denied::Denied;
use crate::http::outcome::Outcome;
use crate::http::response::{Refusals, problem};
use crate::http::{grpc, merge};
use crate::report::{Usage, UsageRef};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use std::borrow::Cow;

#[derive(Clone, Default)]
pub(crate) struct Responder {
    refusals: Refusals,
    is_head: bool,
    /// Absent for most requests, which keeps this small.
    quoted: Option<Box<Quoted>>,
}

/// The request's headers that a response repeats.
#[derive(Clone, Default)]
struct Quoted {
    request_id: Option<HeaderValue>,
    /// The content type of a gRPC call.
    grpc: Option<HeaderValue>,
}

impl Responder {
    #[inline]
    pub(super) fn new(
        method: &Method,
        headers: &HeaderMap,
        refusals: Refusals,
        request_id: &HeaderName,
    ) -> Self {
        let mut quoted: Option<Box<Quoted>> = None;
        // Going through a request's few names is quicker than hashing these.
        for name in headers.keys() {
            if name == request_id {
                quoted.get_or_insert_default().request_id = headers.get(name).cloned();
            } else if name == CONTENT_TYPE
                && let Some(content_type) = grpc::content_type(headers)
            {
                quoted.get_or_insert_default().grpc = Some(content_type.clone());
            }
        }
        Self { refusals, is_head: method == Method::HEAD, quoted }
    }

    #[inline]
    fn request_id(&self) -> Option<Cow<'_, str>> {
        Some(String::from_utf8_lossy(self.quoted.as_ref()?.request_id.as_ref()?.as_bytes()))
    }

    #[inline]
    pub(super) fn grpc(&self) -> Option<&HeaderValue> {
        self.quoted.as_ref()?.grpc.as_ref()
    }

    /// Adds the headers of an admitted request to those of its response.
    #[inline]
    pub(super) fn add_headers(&self, usage: UsageRef<'_>, headers: &mut HeaderMap) {
        merge::add_headers(&Outcome::new(usage, None, self.request_id().as_deref()), headers);
    }

    pub(super) fn denial(&self, denied: &Denied, usage: &Usage) -> Response<String> {
        let response = self.refusals.respond(denied, usage, self.request_id().as_deref());
        self.fit(response, |headers| grpc::add_denial(denied, usage, headers))
    }

    /// The answer of a server that is set up so that its limits cannot be enforced.
    #[cold]
    pub(super) fn misconfigured(&self, detail: &'static str) -> Response<String> {
        let response = problem(StatusCode::INTERNAL_SERVER_ERROR, detail, &[]);
        self.fit(response, |headers| grpc::add_status(grpc::INTERNAL, detail, headers))
    }

    /// Puts a refusal in the form that the client can read.
    fn fit(
        &self,
        mut response: Response<String>,
        add_grpc_status: impl FnOnce(&mut HeaderMap),
    ) -> Response<String> {
        if let Some(content_type) = self.grpc() {
            *response.status_mut() = StatusCode::OK;
            response.body_mut().clear();
            response.headers_mut().insert(CONTENT_TYPE, content_type.clone());
            add_grpc_status(response.headers_mut());
        } else if self.is_head {
            let length = std::mem::take(response.body_mut()).len();
            response.headers_mut().insert(CONTENT_LENGTH, length.into());
        }
        response
    }
}
