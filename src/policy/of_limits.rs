//! The policy that a `Limiter` runs on.

use super::assemble;
use super::builder::PolicyBuilder;
use super::terms::{GLOBAL, KEY, Policy, REQUESTS};
use crate::error::Error;
use crate::limit::Limit;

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
