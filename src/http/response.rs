//! From a decision to a response.

use super::body;
use super::outcome::Outcome;
use crate::denied::{Denied, Reason};
use crate::limit::Kind;
use crate::report::Usage;
use http::header::{CONTENT_TYPE, HeaderMap, HeaderValue, WWW_AUTHENTICATE};
use http::{Response, StatusCode};

/// The headers for an admitted request, from its [`Grant::usage`](crate::Grant::usage).
/// `request_id` is the value of `{request_id}` in the policy's templates.
///
/// ```
/// use ratewell::{Limit, Limiter};
///
/// let limiter = Limiter::new([Limit::daily(100)])?;
/// let grant = limiter.check("alice")?;
/// let headers = ratewell::http::headers(&grant.usage(), None);
/// assert_eq!(headers["x-ratelimit-remaining"], "99");
/// assert_eq!(headers["ratelimit-policy"], r#""daily";q=100;w=86400"#);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn headers(usage: &Usage, request_id: Option<&str>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    Outcome::new(usage.borrowed(), None, request_id).add_headers(&mut headers);
    headers
}

/// The whole response to a denied request, from its [`Engine::usage_for`](crate::Engine::usage_for)
/// or [`Limiter::usage`](crate::Limiter::usage). Its extensions hold the [`Denied`].
///
/// A limit's denial has the status and body that the policy gives it: by default 429, or 413 for a
/// size, with `application/problem+json`. A missing subject is 401, a full queue 429, and a full
/// table or a store that does not answer 503.
///
/// ```
/// use ratewell::{Limit, Limiter};
///
/// let limiter = Limiter::new([Limit::concurrent(1)])?;
/// let _running = limiter.check("alice")?;
/// let denied = limiter.check("alice").unwrap_err();
/// let response = ratewell::http::denial(&denied, &limiter.usage("alice"), None);
/// assert_eq!(response.status(), 429);
/// assert_eq!(response.headers()["retry-after"], "1");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn denial(denied: &Denied, usage: &Usage, request_id: Option<&str>) -> Response<String> {
    Refusals::default().respond(denied, usage, request_id)
}

/// The response to a denial whose policy is not at hand.
#[cfg(any(feature = "axum", feature = "actix"))]
pub(super) fn bare_denial(denied: &Denied) -> Response<String> {
    denial(denied, default_usage(), None)
}

/// Stands in for the usage of a policy that is not at hand.
#[cfg(any(feature = "axum", feature = "actix", feature = "tonic"))]
pub(super) fn default_usage() -> &'static Usage {
    static DEFAULTS: std::sync::LazyLock<Usage> = std::sync::LazyLock::new(|| {
        Usage::empty(crate::Policy::builder().build().expect("an empty policy is valid"))
    });
    &DEFAULTS
}

/// How to answer the denials that are no limit's doing, of which a policy says nothing.
#[derive(Clone, Copy, Debug)]
pub(super) struct Refusals {
    pub(super) missing_subject: StatusCode,
    pub(super) unavailable: StatusCode,
    /// The scheme that a 401 asks for.
    pub(super) challenge: &'static str,
}

impl Default for Refusals {
    fn default() -> Self {
        Self {
            missing_subject: StatusCode::UNAUTHORIZED,
            unavailable: StatusCode::SERVICE_UNAVAILABLE,
            challenge: "Bearer",
        }
    }
}

impl Refusals {
    pub(super) fn respond(
        self,
        denied: &Denied,
        usage: &Usage,
        request_id: Option<&str>,
    ) -> Response<String> {
        let outcome = Outcome::new(usage.borrowed(), Some(denied), request_id);
        let entry = outcome.denier.and_then(|limit| {
            let mut entries = outcome.settings().denials.iter();
            entries.find(|entry| entry.limits.as_ref().is_none_or(|limits| limits.contains(&limit)))
        });
        let status = entry.and_then(|entry| StatusCode::from_u16(entry.status?).ok());
        let status = status.unwrap_or_else(|| self.status_of(denied));
        let mut response = match entry.and_then(|entry| entry.body.as_ref()) {
            Some(body) => with_body(status, "application/json", outcome.json(body)),
            None => problem(status, &denied.to_string(), &outcome.violated()),
        };
        if let Some(entry) = entry {
            outcome.add_templates(&entry.headers, response.headers_mut());
        }
        // An ambiguous path has no bucket to report on.
        if denied.reason() != Reason::AmbiguousPath {
            outcome.add_headers(response.headers_mut());
        }
        if status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static(self.challenge);
            response.headers_mut().entry(WWW_AUTHENTICATE).or_insert(challenge);
        }
        response.extensions_mut().insert(*denied);
        response
    }

    fn status_of(self, denied: &Denied) -> StatusCode {
        match denied.reason() {
            Reason::SubjectMissing(_) => self.missing_subject,
            Reason::AmbiguousPath => StatusCode::BAD_REQUEST,
            Reason::TableFull | Reason::Unavailable => self.unavailable,
            Reason::Never if denied.kind == Some(Kind::Size) => StatusCode::PAYLOAD_TOO_LARGE,
            Reason::Never | Reason::RetryAfter(_) | Reason::WhenFreed | Reason::QueueFull => {
                StatusCode::TOO_MANY_REQUESTS
            }
        }
    }
}

pub(super) fn problem(status: StatusCode, detail: &str, limits: &[&str]) -> Response<String> {
    with_body(status, "application/problem+json", body::problem(status, detail, limits))
}

fn with_body(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
