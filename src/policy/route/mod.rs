//! Routes: from a method and a path to a bucket and its costs.

mod automaton;
mod method;
mod path;
mod pattern;
mod router;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use router::Routed;
pub(super) use router::Router;

use super::capacity;
use super::fault::{Fault, Locate, each};
use super::index::Index;
use crate::bounds::MAX_AMOUNT;
use crate::error::Error;
use crate::name::{Name, excerpt, owned};
use pattern::Pattern;
use router::{Rule, Target};
use std::collections::BTreeMap;

/// Sends the requests that match some patterns to a bucket.
///
/// A pattern is `/path` or `METHOD /path`. `*` and `{name}` match one segment, or any part of one
/// (`*.png`, `{model}:run`). `**` and `{*name}` match any number of segments, none included. `GET`
/// also matches `HEAD`.
///
/// Routers disagree on what a path means, so after the query is cut it is read twice: as sent, and
/// with its escapes, empty segments and dot segments resolved. The request takes the earlier of the
/// two routes among those that have limits. It is [refused](crate::Reason::AmbiguousPath) if it has
/// a dot segment and the readings differ in bucket, costs or subjects, or if they take a subject
/// from different segments of one route.
///
/// ```
/// use ratewell::policy::Route;
///
/// let import = Route::new(["POST /v1/projects/{id}/import/**"], "write").cost("requests", 10);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Route {
    patterns: Vec<String>,
    bucket: String,
    costs: Vec<(String, u64)>,
    subjects: Vec<(String, String)>,
}

impl Route {
    /// A route to `bucket` for the requests that match any of `patterns`.
    pub fn new(patterns: impl IntoIterator<Item = impl AsRef<str>>, bucket: &str) -> Self {
        let (patterns, bucket) = (owned(patterns), bucket.to_owned());
        Self { patterns, bucket, costs: Vec::new(), subjects: Vec::new() }
    }

    /// Sets the route's cost in `unit`, which is `requests` or one that a limit counts. A cost
    /// given with a request replaces it.
    pub fn cost(mut self, unit: &str, amount: u64) -> Self {
        self.costs.push((unit.to_owned(), amount));
        self
    }

    /// Takes the value of `subject` from the path, as percent-decoded text. `wildcard` is one that
    /// every pattern of the route has, such as `{id}`. A value given with a request replaces it.
    ///
    /// `7` and `07` are different values, so the handler must accept only one spelling of an id.
    ///
    /// ```
    /// use ratewell::policy::Route;
    ///
    /// let post = Route::new(["POST /channels/{id}/messages"], "post").subject("channel", "{id}");
    /// ```
    pub fn subject(mut self, subject: &str, wildcard: &str) -> Self {
        self.subjects.push((subject.to_owned(), wildcard.to_owned()));
        self
    }
}

/// A valid route.
pub(super) struct Checked {
    /// Each with the place of the wildcard for each subject, by its place among the policy's.
    patterns: Vec<(Pattern, BTreeMap<usize, usize>)>,
    bucket: usize,
    /// By place among the policy's units.
    costs: BTreeMap<usize, u64>,
}

pub(super) fn check(
    routes: &[Route],
    buckets: &Index,
    subjects: &Index,
    units: &Index,
) -> Result<Vec<Checked>, Fault> {
    capacity::PATTERNS.check(routes.iter().map(|route| route.patterns.len()).sum())?;
    each(routes, |route| {
        let Some(first) = route.patterns.first() else {
            return Err(Fault::new("a route needs at least one pattern to match")).at("match");
        };
        let patterns = each(&route.patterns, |text| Pattern::parse(text).about("pattern", text));
        let patterns =
            patterns.at("match")?.into_iter().zip(&route.patterns).map(|(pattern, text)| {
                let wildcards = check_subjects(&route.subjects, &pattern, subjects);
                Ok((pattern, wildcards.about("pattern", text).at("subjects")?))
            });
        Ok(Checked {
            patterns: patterns.collect::<Result<_, Fault>>()?,
            bucket: buckets.find(&route.bucket).about("route", first).at("bucket")?,
            costs: check_costs(&route.costs, units).about("route", first).at("cost")?,
        })
    })
}

fn check_subjects(
    given: &[(String, String)],
    pattern: &Pattern,
    subjects: &Index,
) -> Result<BTreeMap<usize, usize>, Fault> {
    let check = |(subject, wildcard): &(String, String)| {
        let name = wildcard.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        let name = name.map(|name| name.strip_prefix('*').unwrap_or(name));
        let Some(name) = name.filter(|name| pattern::is_name(name)) else {
            let found = excerpt(wildcard);
            let message =
                format!("a subject comes from one wildcard, such as `{{id}}`, not {found:?}");
            return Err(Fault::new(message)).at(subject);
        };
        Ok((subjects.find(subject).at(subject)?, pattern.wildcard(name).at(subject)?))
    };
    given.iter().map(check).collect()
}

fn check_costs(costs: &[(String, u64)], units: &Index) -> Result<BTreeMap<usize, u64>, Fault> {
    let check = |(unit, amount): &(String, u64)| {
        let place = units.find(unit).at(unit)?;
        if *amount > MAX_AMOUNT {
            let message = format!("the cost in `{unit}` must be 0 to {MAX_AMOUNT}, not {amount}");
            return Err(Error::setting(message)).at(unit);
        }
        Ok((place, *amount))
    };
    costs.iter().map(check).collect()
}

/// The names and buckets of a policy, which its routes refer to by place.
pub(super) struct Context<'a> {
    pub(super) subjects: &'a [Name],
    pub(super) units: &'a [Name],
    /// The limits of each bucket.
    pub(super) buckets: &'a [Vec<usize>],
    pub(super) default_bucket: usize,
}

pub(super) fn router(routes: Vec<Checked>, policy: &Context<'_>, ignores_case: bool) -> Router {
    let target = |bucket: usize, costs: BTreeMap<usize, u64>| Target {
        bucket,
        has_limits: !policy.buckets[bucket].is_empty(),
        costs: costs.into_iter().map(|(unit, cost)| (policy.units[unit].id(), cost)).collect(),
    };
    let (mut rules, mut targets) = (Vec::new(), Vec::new());
    for (route, Checked { patterns, bucket, costs }) in routes.into_iter().enumerate() {
        rules.extend(patterns.into_iter().map(|(pattern, subjects)| {
            let named = |(subject, wildcard): (usize, _)| (policy.subjects[subject].id(), wildcard);
            Rule { pattern, route, subjects: subjects.into_iter().map(named).collect() }
        }));
        targets.push(target(bucket, costs));
    }
    targets.push(target(policy.default_bucket, BTreeMap::new()));
    Router::new(&rules, targets, ignores_case)
}
