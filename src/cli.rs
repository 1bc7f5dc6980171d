//! What the `ratewell` command needs beyond the API. It is no part of the API, and may change.

use crate::bounds::{MAX_AMOUNT, MAX_LOG, UNLIMITED, WINDOW};
use crate::decide::Grant;
use crate::error::Error;
use crate::key::KeyBuf;
use crate::limit::Counting;
use crate::policy::{Ending, Policy, Shape, Spec};
use std::sync::Arc;
use std::time::Duration;

/// What a summary needs to know of a limit.
#[derive(Debug)]
pub struct LimitInfo {
    pub name: &'static str,
    /// None for a global limit or a size.
    pub subjects: Vec<&'static str>,
    pub is_shadow: bool,
    pub peak: Peak,
}

/// How a limit's `used`, under [`without_denials`], tells the max that a caller needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peak {
    /// The limit has no max.
    None,
    /// It is the highest `used`.
    Used,
    /// The highest `used` is the burst that the caller needed at the limit's rate.
    Burst,
    /// `used` is a running total, and the max must reach its largest step.
    Cost,
    /// `used` is a running total, and the max must keep up with it. The window is in nanoseconds.
    Rate { window: u64 },
}

pub fn limits(policy: &Policy) -> impl Iterator<Item = LimitInfo> {
    policy.0.limits.iter().map(|limit| {
        let subjects = if limit.parts.is_empty() { limit.subject.as_slice() } else { &limit.parts };
        LimitInfo {
            name: limit.name.text(),
            subjects: subjects.iter().map(|subject| subject.text()).collect(),
            is_shadow: limit.shadow,
            peak: peak(limit),
        }
    })
}

fn peak(limit: &Spec) -> Peak {
    let has_burst = limit.allowances.iter().any(|allowance| allowance.burst.is_some());
    match limit.shape {
        Shape::Interval => Peak::None,
        Shape::Size => Peak::Cost,
        Shape::Gcra { .. } if has_burst => Peak::Burst,
        Shape::Gcra { window } => Peak::Rate { window },
        _ => Peak::Used,
    }
}

/// The same buckets, routes and subjects, with limits that count all they can and never deny.
pub fn without_denials(policy: &Policy) -> Policy {
    let total = Shape::Fixed { window: WINDOW.end().as_nanos() as u64, boost: None };
    let mut terms = (*policy.0).clone();
    for limit in &mut terms.limits {
        let peak = peak(limit);
        match (peak, &mut limit.shape) {
            (Peak::Rate { .. }, shape) => *shape = total.clone(),
            (Peak::Cost, shape) => (*shape, limit.counting) = (total.clone(), Counting::All),
            (_, Shape::Fixed { boost, .. }) => *boost = None,
            _ => {}
        }
        for allowance in &mut limit.allowances {
            match limit.shape {
                Shape::Interval => {}
                Shape::Gcra { .. } => allowance.burst = Some(MAX_AMOUNT),
                // An unlimited log would count nothing.
                Shape::SlidingLog { .. } => allowance.max = MAX_LOG,
                _ => allowance.max = UNLIMITED,
            }
        }
        (limit.shadow, limit.lockout) = (true, None);
    }
    Policy(Arc::new(terms))
}

pub fn has_subject(policy: &Policy, name: &str) -> bool {
    policy.0.subjects.iter().any(|subject| subject.matches(name))
}

/// The value that a request's route takes for a subject from its path.
pub fn subject_in_path(policy: &Policy, subject: &str, method: &str, path: &str) -> Option<KeyBuf> {
    let subject = policy.0.subjects.iter().find(|name| name.matches(subject))?;
    policy.0.route(method, path).subject(subject.id(), path)
}

/// Ends a grant as the middleware does after a response with this status.
pub fn end_with(mut grant: Grant<'_>, status: u16) {
    grant.give_back_where(|limit| limit.is_refunded_on(ending(limit, status)));
}

/// The same for a grant from Redis, and waits until its refunds are made.
pub async fn end_on_redis_with(grant: crate::redis::Grant, status: u16) -> Result<(), Error> {
    grant.end_refunding(|limit| limit.is_refunded_on(ending(limit, status))).await
}

fn ending(limit: &Spec, status: u16) -> Ending {
    if limit.success.contains(status) { Ending::Success } else { Ending::Failure }
}

/// A duration as a policy file writes it.
pub fn duration(text: &str) -> Option<Duration> {
    crate::policy::parse_duration(text.trim()).map(Duration::from_nanos).ok()
}
