//! Routes: from a method and a path to a bucket and its costs.

mod matcher;
mod path;
mod pattern;
#[cfg(test)]
mod tests;

use super::capacity;
use super::fault::{Fault, Locate, each};
use super::index::Index;
use crate::bounds::MAX_AMOUNT;
use crate::error::Error;
use crate::name::owned;
use crate::name::{Name, NameId};
use matcher::Matcher;
use path::Path;
use pattern::Pattern;
use std::collections::BTreeMap;

/// Sends the requests that match some patterns to a bucket.
///
/// A pattern is `/path` or `METHOD /path`. `*` and `{name}` match one segment, and `**` any number,
/// none included. `GET` also matches `HEAD`. Before matching, a request's query is cut, escapes of
/// unreserved characters are decoded, and empty and dot segments are resolved. A path that had a
/// dot segment is never exempt: it goes to `default` instead.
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
}

impl Route {
    /// A route to `bucket` for the requests that match any of `patterns`.
    pub fn new(patterns: impl IntoIterator<Item = impl AsRef<str>>, bucket: &str) -> Self {
        Self { patterns: owned(patterns), bucket: bucket.to_owned(), costs: Vec::new() }
    }

    /// Sets the route's cost in `unit`, which is `requests` or one that a limit counts. A cost
    /// given with a request replaces it.
    pub fn cost(mut self, unit: &str, amount: u64) -> Self {
        self.costs.push((unit.to_owned(), amount));
        self
    }
}

/// Where a request goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Routed<'a> {
    /// A place in `Terms::buckets`.
    pub(crate) bucket: usize,
    /// Each unit at most once.
    pub(crate) costs: &'a [(NameId, u64)],
}

/// A valid route.
pub(super) struct Checked {
    patterns: Vec<Pattern>,
    bucket: usize,
    /// By place among the policy's units.
    costs: BTreeMap<usize, u64>,
}

pub(super) fn check(
    routes: &[Route],
    buckets: &Index,
    units: &Index,
) -> Result<Vec<Checked>, Fault> {
    capacity::PATTERNS.check(routes.iter().map(|route| route.patterns.len()).sum())?;
    each(routes, |route| {
        let Some(first) = route.patterns.first() else {
            return Err(Fault::new("a route needs at least one pattern to match")).at("match");
        };
        let patterns = each(&route.patterns, |text| Pattern::parse(text).about("pattern", text));
        Ok(Checked {
            patterns: patterns.at("match")?,
            bucket: buckets.find(&route.bucket).about("route", first).at("bucket")?,
            costs: check_costs(&route.costs, units).about("route", first).at("cost")?,
        })
    })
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

#[derive(Debug, PartialEq)]
pub(super) struct Router {
    matcher: Matcher,
    targets: Vec<Target>,
}

#[derive(Debug, PartialEq)]
struct Target {
    bucket: usize,
    costs: Vec<(NameId, u64)>,
}

impl Router {
    pub(super) fn new(routes: Vec<Checked>, units: &[Name]) -> Self {
        let mut router = Self { matcher: Matcher::default(), targets: Vec::new() };
        for Checked { patterns, bucket, costs } in routes {
            for pattern in patterns {
                router.matcher.add(pattern, router.targets.len());
            }
            let costs = costs.into_iter().map(|(unit, amount)| (units[unit].id(), amount));
            router.targets.push(Target { bucket, costs: costs.collect() });
        }
        router
    }

    pub(super) fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    pub(super) fn find(
        &self,
        method: &str,
        path: &str,
        is_exempt: impl FnOnce(usize) -> bool,
    ) -> Option<Routed<'_>> {
        if self.is_empty() {
            return None;
        }
        let path = Path::new(path);
        let Target { bucket, costs } = &self.targets[self.matcher.first_match(method, path)?];
        // The server may not resolve dots as we do, and could serve `/costly/../health` from the
        // handler of `/costly/**`.
        if is_exempt(*bucket) && path.has_dot_segment() {
            return None;
        }
        Some(Routed { bucket: *bucket, costs })
    }
}
