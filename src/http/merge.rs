//! Headers for a response that an inner layer may have given its own.

use super::fields::{IETF_POLICY, IETF_STATE, REMAINING};
use super::outcome::Outcome;
use http::header::{Entry, HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};

/// Whether a header speaks of rate limits.
pub(super) fn is_about_limits(name: &str) -> bool {
    name.contains("ratelimit") || name == RETRY_AFTER
}

/// Adds the headers of an admitted request. Of two sets, the one with less remaining wins, since
/// that is the one that the client will run into. The IETF fields list the limits of both.
#[inline]
pub(super) fn add_headers(outcome: &Outcome<'_>, headers: &mut HeaderMap) {
    let is_figure = |name: &HeaderName| [REMAINING, IETF_STATE].contains(name);
    if headers.keys().any(is_figure) {
        merge(outcome, headers)
    } else {
        outcome.add_headers(headers)
    }
}

#[cold]
fn merge(outcome: &Outcome<'_>, headers: &mut HeaderMap) {
    let mut own = HeaderMap::new();
    outcome.add_headers(&mut own);
    // A denial's figures explain it, so they stay.
    let is_tighter = !headers.contains_key(RETRY_AFTER)
        && remaining(&own).zip(remaining(headers)).is_some_and(|(own, other)| own < other);
    for (name, value) in &own {
        match headers.try_entry(name) {
            Ok(Entry::Vacant(entry)) => _ = entry.try_insert(value.clone()),
            Ok(Entry::Occupied(mut entry)) if [IETF_POLICY, IETF_STATE].contains(name) => {
                let (ours, theirs) = (items([value]), items(entry.iter()));
                let joined = if is_tighter { join(ours, theirs) } else { join(theirs, ours) };
                drop(joined.map(|joined| entry.insert(joined)));
            }
            Ok(Entry::Occupied(mut entry)) if is_tighter && is_about_limits(name.as_str()) => {
                entry.insert(value.clone());
            }
            _ => {}
        }
    }
}

fn remaining(headers: &HeaderMap) -> Option<u64> {
    if let Some(remaining) = headers.get(REMAINING) {
        return remaining.to_str().ok()?.parse().ok();
    }
    let parameters =
        items(headers.get_all(IETF_STATE)).into_iter().flat_map(|item| item.split(';'));
    parameters.filter_map(|parameter| parameter.strip_prefix("r=")?.parse().ok()).min()
}

fn items<'a>(lines: impl IntoIterator<Item = &'a HeaderValue>) -> Vec<&'a str> {
    lines
        .into_iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(", "))
        .collect()
}

/// A name stands for one limit, so an item of `second` whose name is taken is left out.
fn join<'a>(mut first: Vec<&'a str>, mut second: Vec<&'a str>) -> Option<HeaderValue> {
    let name = |item: &'a str| item.split(';').next();
    second.retain(|item| first.iter().all(|taken| name(taken) != name(item)));
    first.extend(second);
    first.join(", ").try_into().ok()
}
