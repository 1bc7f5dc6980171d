//! The tower layer.

pub(crate) mod backend;
mod body;
mod caller;
mod framework;
mod future;
mod grant;
mod service;
mod source;

pub use backend::Backend;
pub use body::ResponseBody;
pub use caller::Caller;
pub use future::ResponseFuture;
pub use grant::SharedGrant;
pub use service::RateLimit;
pub use source::Source;

use super::response::Refusals;
use crate::decide::Subject;
use crate::denied::{Denied, Reason};
use crate::error::Error;
use crate::report::Usage;
use backend::Decide;
use grant::Voice;
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, Response, StatusCode};
use source::Place;
use std::fmt;
use std::sync::Arc;

/// Checks each request, answers denials and adds the headers, as the policy says.
///
/// ```
/// use axum::{Router, routing::get};
/// use ratewell::http::{RateLimitLayer, Source};
/// use ratewell::{Limit, Limiter};
///
/// let limiter = Limiter::new([Limit::daily(1_000), Limit::concurrent(2)])?;
/// let layer = RateLimitLayer::new(limiter).key(Source::bearer());
/// let app: Router = Router::new().route("/", get(|| async { "Hello" })).layer(layer);
/// # Ok::<(), ratewell::Error>(())
/// ```
///
/// An engine's request is routed by its method and full path. What is known of the caller comes
/// from a [`Caller`] in the request's extensions, then from the [`Source`]s, then from the
/// [closure](Self::caller), and the later counts.
///
/// Permits are held until the response body ends or is dropped. A status outside 2xx (101 aside),
/// an error or a panic is a [failure](crate::Grant::fail); a client that hangs up is still
/// charged. A header that the handler or an inner layer has set is left as it is.
#[derive(Clone, Debug)]
#[must_use]
pub struct RateLimitLayer(Arc<Settings>);

type Identify = dyn Fn(&Parts) -> Caller + Send + Sync;

#[derive(Clone)]
struct Settings {
    backend: Arc<dyn Decide>,
    sources: Vec<(Subject, Source)>,
    identify: Option<Arc<Identify>>,
    exempts_preflights: bool,
    shares_grants: bool,
    request_id: HeaderName,
    refusals: Refusals,
}

impl RateLimitLayer {
    /// A layer that enforces an [`Engine`](crate::Engine) or a [`Limiter`](crate::Limiter). Keep a
    /// clone of that to reload it or read its usage.
    pub fn new(backend: impl Backend) -> Self {
        Self(Arc::new(Settings {
            backend: Arc::new(backend),
            sources: Vec::new(),
            identify: None,
            exempts_preflights: false,
            shares_grants: false,
            request_id: HeaderName::from_static("x-request-id"),
            refusals: Refusals::default(),
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Says where to find a limiter's key, or the value of an engine's subject `key`.
    pub fn key(self, source: impl Into<Source>) -> Self {
        self.subject(*caller::KEY, source)
    }

    /// Says where to find the value of a subject. Of several sources for one subject, the last
    /// that has a value counts.
    pub fn subject(self, subject: Subject, source: impl Into<Source>) -> Self {
        let source = source.into();
        self.with(|settings| {
            if matches!(source.0, Place::Header(_)) {
                settings.refusals.challenge = "ApiKey";
            }
            settings.sources.push((subject, source));
        })
    }

    /// Sets a closure that tells a request's subjects, plan, costs or bucket from its head.
    ///
    /// ```
    /// use ratewell::http::{Caller, RateLimitLayer, Source};
    /// # let limiter = ratewell::Limiter::new([ratewell::Limit::daily(1_000)])?;
    ///
    /// let layer = RateLimitLayer::new(limiter)
    ///     .key(Source::client_address())
    ///     .caller(|head| Caller::new().requests(if head.method.is_safe() { 1 } else { 5 }));
    /// # Ok::<(), ratewell::Error>(())
    /// ```
    pub fn caller(self, identify: impl Fn(&Parts) -> Caller + Send + Sync + 'static) -> Self {
        self.with(|settings| settings.identify = Some(Arc::new(identify)))
    }

    /// Gives each handler its request's [`SharedGrant`], to settle the real cost or to hold the
    /// permits past the response. It costs a request two allocations.
    pub fn share_grants(self) -> Self {
        self.with(|settings| settings.shares_grants = true)
    }

    /// Lets CORS preflights through unchecked, since browsers send them without credentials. A
    /// preflight is an `OPTIONS` request with `Origin` and `Access-Control-Request-Method`.
    pub fn exempt_preflights(self) -> Self {
        self.with(|settings| settings.exempts_preflights = true)
    }

    /// Sets the status for a request that lacks a subject. The default is 401.
    pub fn missing_subject_status(self, status: StatusCode) -> Self {
        self.with(|settings| settings.refusals.missing_subject = status)
    }

    /// Sets the status for when the table of keys is full, or a shared store does not answer. The
    /// default is 503.
    pub fn unavailable_status(self, status: StatusCode) -> Self {
        self.with(|settings| settings.refusals.unavailable = status)
    }

    /// Sets the request header that `{request_id}` comes from. The default is `X-Request-Id`.
    ///
    /// # Errors
    ///
    /// If `name` cannot be a header's name.
    pub fn request_id_header(self, name: &str) -> Result<Self, Error> {
        let name = super::credentials::header_name(name)?;
        Ok(self.with(|settings| settings.request_id = name))
    }
}

impl Settings {
    #[inline]
    fn read_sources(&self, headers: &HeaderMap, extensions: &Extensions, caller: &mut Caller) {
        for (subject, source) in &self.sources {
            if let Some(key) = source.read(headers, extensions) {
                caller.set(*subject, key);
            }
        }
    }

    #[inline]
    fn voice(&self, headers: &HeaderMap) -> Voice {
        // Most requests have none, and going through the names is quicker than hashing this one.
        let is_sent = headers.keys().any(|name| *name == self.request_id);
        Voice {
            shares_grant: self.shares_grants,
            refusals: self.refusals,
            request_id: is_sent.then(|| headers[&self.request_id].clone()),
        }
    }

    /// The answer to a denial that is the server's fault: every request has an address.
    fn fault_behind(&self, denied: &Denied, usage: &Usage) -> Option<Response<String>> {
        let Reason::SubjectMissing(missing) = denied.reason() else { return None };
        let missing = usage.policy.subject_named(missing).ok()?;
        let mut sources = self.sources.iter().filter(|(subject, _)| *subject == missing);
        let is_address = sources.any(|(_, source)| matches!(source.0, Place::Address(_)));
        is_address.then(|| framework::misconfigured(framework::NO_PEER))
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("backend", &self.backend)
            .field("sources", &self.sources)
            .finish_non_exhaustive()
    }
}
