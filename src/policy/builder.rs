//! A policy, as a user states it in code.

use super::http::Http;
use super::route::Route;
use super::terms::Policy;
use crate::limit::Limit;
use crate::name::owned;

/// Puts a [`Policy`] together. Nothing is checked until [`build`](Self::build), so parts may come
/// in any order. References to names ignore letter case.
///
/// ```
/// use ratewell::policy::Route;
/// use ratewell::{Limit, Policy};
/// use std::time::Duration;
///
/// let policy = Policy::builder()
///     .plans(["free", "pro"])
///     .limit(Limit::gcra(600, Duration::from_secs(60)).named("address").per("ip"))
///     .limit(Limit::daily(1_000).max_for("pro", 100_000))
///     .bucket("default", ["address", "daily"])
///     .exempt("exempt")
///     .route(Route::new(["GET /health"], "exempt"))
///     .build()?;
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PolicyBuilder {
    pub(super) plans: Option<Vec<String>>,
    pub(super) plans_by: Option<String>,
    pub(super) secret: Vec<String>,
    pub(super) limits: Vec<Limit>,
    pub(super) buckets: Option<Vec<(String, Vec<String>)>>,
    pub(super) routes: Vec<Route>,
    pub(super) ignore_path_case: bool,
    pub(super) http: Http,
}

impl Policy {
    /// Starts a policy in code, which can say all that a policy file can.
    pub fn builder() -> PolicyBuilder {
        PolicyBuilder::default()
    }
}

impl PolicyBuilder {
    /// Names the plans; the first is the default. Without this there is one, named `default`.
    pub fn plans(mut self, plans: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.plans = Some(owned(plans));
        self
    }

    /// Sets the subject that plans are assigned to. The default is `key`.
    pub fn plans_by(mut self, subject: &str) -> Self {
        self.plans_by = Some(subject.to_owned());
        self
    }

    /// Marks a subject whose values, such as API keys, are never shown or stored in the clear.
    pub fn secret(mut self, subject: &str) -> Self {
        self.secret.push(subject.to_owned());
        self
    }

    /// Adds a limit. Buckets refer to it by its [name](Limit::named).
    pub fn limit(mut self, limit: Limit) -> Self {
        self.limits.push(limit);
        self
    }

    /// Adds a bucket: the limits that a request is charged to, all or nothing. An empty one is
    /// exempt.
    ///
    /// One bucket must be named `default`, and takes what no route matches. If none is added at
    /// all, `default` holds every limit in order.
    pub fn bucket(mut self, name: &str, limits: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.buckets.get_or_insert_default().push((name.to_owned(), owned(limits)));
        self
    }

    /// Adds a [`bucket`](Self::bucket) with no limits, which admits everything.
    pub fn exempt(self, name: &str) -> Self {
        self.bucket(name, std::iter::empty::<&str>())
    }

    /// Adds a route. The first that matches a request wins.
    pub fn route(mut self, route: Route) -> Self {
        self.routes.push(route);
        self
    }

    /// Matches routes in any ASCII letter case, for a server whose router does.
    pub fn ignore_path_case(mut self) -> Self {
        self.ignore_path_case = true;
        self
    }

    /// Sets the headers and bodies of HTTP responses.
    pub fn http(mut self, http: Http) -> Self {
        self.http = http;
        self
    }
}
