//! A policy, as a user states it in code.

use super::{GLOBAL, Http, KEY, Policy, REQUESTS, Route, assemble};
use crate::error::Error;
use crate::limit::Limit;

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
    pub(super) http: Http,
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

    /// Sets the headers and bodies of HTTP responses.
    pub fn http(mut self, http: Http) -> Self {
        self.http = http;
        self
    }

    /// Checks the whole policy.
    ///
    /// # Errors
    ///
    /// A setting that is out of range or does not fit its kind, a name that is malformed, repeated
    /// or unknown, a bad pattern or template, or a policy past the size limits.
    pub fn build(self) -> Result<Policy, Error> {
        assemble::policy(&self).map_err(|fault| fault.error)
    }
}

pub(super) fn owned(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    texts.into_iter().map(|text| text.as_ref().to_owned()).collect()
}

impl Policy {
    /// The policy of a `Limiter`: one plan, and one bucket with every limit in order.
    pub(crate) fn of_limits(limits: impl IntoIterator<Item = Limit>) -> Result<Self, Error> {
        let limits: Vec<Limit> = limits.into_iter().collect();
        if let Some((place, setting)) =
            limits.iter().enumerate().find_map(|(place, limit)| Some((place, engine_only(limit)?)))
        {
            let name = &assemble::limit_names(&limits)[place];
            return Err(Error::setting(format!(
                "limit `{name}`: `{setting}` needs an `Engine` with a `Policy`; \
                 a `Limiter` has one plan and one unit, and counts per key or globally"
            )));
        }
        PolicyBuilder { limits, ..PolicyBuilder::default() }.build()
    }
}

/// A setting of `limit` that a `Limiter` cannot honour.
fn engine_only(limit: &Limit) -> Option<&'static str> {
    let is_other =
        |subject: &String| ![KEY, GLOBAL].iter().any(|own| subject.eq_ignore_ascii_case(own));
    let settings = [
        ("per", limit.per.iter().flatten().any(is_other)),
        ("unit", limit.unit.as_ref().is_some_and(|unit| !unit.eq_ignore_ascii_case(REQUESTS))),
        ("max_for", !limit.max.plans.is_empty()),
        ("burst_for", !limit.burst.plans.is_empty()),
        ("every_for", !limit.every.plans.is_empty()),
    ];
    settings.into_iter().find_map(|(setting, is_given)| is_given.then_some(setting))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limiter_refuses_what_needs_an_engine() {
        assert!(Policy::of_limits([]).unwrap().0.buckets[0].limits.is_empty());
        Policy::of_limits([Limit::daily(1).per("Global"), Limit::daily(1).per("key")]).unwrap();
        let daily = || Limit::daily(1);
        for (limit, setting) in [
            (daily().per("ip"), "per"),
            (daily().unit("u"), "unit"),
            (daily().max_for("a", 1), "max_for"),
        ] {
            let error = Policy::of_limits([daily(), limit]).unwrap_err().to_string();
            assert!(error.starts_with(&format!("limit `daily-2`: `{setting}` needs an `Engine`")));
        }
    }
}
