//! Setting the middleware up.

use super::backend::Backend;
use super::caller::{self, Caller};
use super::settings::Settings;
use super::source::{Place, Source};
use crate::decide::{Bucket, Subject, Unit};
use crate::error::Error;
use crate::http::address::{ClientAddress, Networks};
use crate::http::credentials::header_name;
use http::StatusCode;
use http::request::Parts;
use std::sync::Arc;

/// Checks each request, answers denials and adds the headers, as the policy says.
///
/// ```
/// use axum::{Router, routing::get};
/// use ratewell::http::{RateLimitLayer, Source};
/// use ratewell::{Limit, Limiter, Options};
///
/// let limits = [Limit::daily(1_000), Limit::concurrent(2)];
/// let limiter = Limiter::with_options(limits, Options::new().secret_keys())?;
/// let layer = RateLimitLayer::new(limiter).key(Source::bearer());
/// let app: Router = Router::new().route("/", get(|| async { "Hello" })).layer(layer);
/// # Ok::<(), ratewell::Error>(())
/// ```
///
/// An engine's request is routed by its method and full path. What is known of the caller comes
/// from a [`Caller`] in the request's extensions, then from the [`Source`]s, then from the
/// [closure](Self::caller). If two give the same thing, the later one wins.
///
/// Permits are held until the response body ends or is dropped. The response's status tells each
/// limit whether the request was a [success](crate::Limit::success). An error, a panic or a body
/// that breaks is a failure, and a client that hangs up is still charged. A gRPC call is refused in
/// gRPC's own form, and its outcome comes from `grpc-status`.
///
/// It is a tower layer and, with the `actix` feature, also a middleware for `App::wrap`.
#[derive(Clone, Debug)]
#[must_use]
pub struct RateLimitLayer(pub(super) Arc<Settings>);

/// A [`RateLimitLayer`] that also charges for each request's body. See
/// [`meter_body`](RateLimitLayer::meter_body).
#[derive(Clone, Debug)]
#[must_use]
pub struct MeterLayer(pub(super) RateLimitLayer);

impl RateLimitLayer {
    /// A layer that enforces an [`Engine`](crate::Engine) or a [`Limiter`](crate::Limiter). Keep a
    /// clone of that to reload it or read its usage.
    pub fn new(backend: impl Backend) -> Self {
        Self(Arc::new(Settings::new(backend.into_checker())))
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
    /// that has a value wins.
    pub fn subject(self, subject: Subject, source: impl Into<Source>) -> Self {
        let source = source.into();
        self.with(|settings| {
            settings.sources.push((subject, source));
            let places = || settings.sources.iter().map(|(_, source)| &source.0);
            let wants_key = places().any(|place| matches!(place, Place::Header(_)))
                && !places().any(|place| matches!(place, Place::Bearer));
            settings.refusals.challenge = if wants_key { "ApiKey" } else { "Bearer" };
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

    /// Gives each handler its request's [`SharedGrant`](super::SharedGrant), to settle the real cost or to hold the
    /// permits past the response.
    pub fn share_grants(self) -> Self {
        self.with(|settings| settings.shares_grants = true)
    }

    /// Lets CORS preflights through unchecked, since browsers send them without credentials. A
    /// preflight is an `OPTIONS` request with `Origin` and `Access-Control-Request-Method`.
    pub fn exempt_preflights(self) -> Self {
        self.with(|settings| settings.exempts_preflights = true)
    }

    /// Lets the clients in these networks through unchecked. Each is an address, or a network such
    /// as `10.0.0.0/8`, and `client` says how to find a request's address.
    ///
    /// # Errors
    ///
    /// If a network is malformed.
    pub fn exempt_networks(
        self,
        client: ClientAddress,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        let mut exempt = Networks::default();
        exempt.add("exempt network", networks)?;
        Ok(self.with(|settings| settings.exempt_networks.push((client, exempt))))
    }

    /// Delays a request that a limit denies until its turn comes, and refuses only one that cannot
    /// pass within `wait`. A client that hangs up gives up its place.
    #[cfg(feature = "tokio")]
    pub fn wait(self, wait: crate::Wait) -> Self {
        self.with(|settings| settings.wait = Some(wait))
    }

    /// Charges each request for the bytes of its body, in `unit`. It makes another kind of layer,
    /// so it comes after every other setting.
    ///
    /// A `Content-Length` is charged with the request, before the handler runs. Any other body is
    /// charged as it arrives. If a limit then denies, the handler reads an error in place of those
    /// bytes, the request counts as a failure, and the client gets that limit's denial.
    pub fn meter_body(self, unit: Unit) -> MeterLayer {
        MeterLayer(self.with(|settings| settings.body_unit = Some(unit)))
    }

    /// Charges a request that lacks a subject to `bucket` before refusing it, so that a limit per
    /// address counts the requests that bring no key. If that bucket denies, so does the response.
    pub fn missing_subject_bucket(self, bucket: Bucket) -> Self {
        self.with(|settings| settings.missing_subject_bucket = Some(bucket))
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
        let name = header_name(name)?;
        Ok(self.with(|settings| settings.request_id = name))
    }
}
