//! Recent denials, so that a flood of one request does not reach Redis.

use super::call::{OnPlan, Owner};
use super::exact::Job;
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::report::Usage;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::time::Duration;

/// Past these, what is known is dropped, which only costs calls.
const MAX_KEYS: usize = 10_000;
const MAX_FOR_A_KEY: usize = 8;

/// By the key of the limit that denied.
#[derive(Default)]
pub(super) struct Denials(Mutex<HashMap<KeyBuf, Vec<Known>>>);

struct Known {
    request: Signature,
    denied: Denied,
    usage: Usage,
    /// Elapsed times.
    at: u64,
    until: u64,
}

/// All that makes two requests the same, under one policy.
#[derive(PartialEq)]
struct Signature(Option<usize>, Result<usize, Owner>, Vec<(usize, Option<Owner>, u64)>);

impl Signature {
    fn of(job: &Job) -> Self {
        let plan = match job.plan {
            OnPlan::Known(plan) => Ok(plan),
            OnPlan::AssignedTo(owner) => Err(owner),
        };
        Self(
            job.bucket,
            plan,
            job.parts.iter().map(|part| (part.limit, part.owner, part.cost)).collect(),
        )
    }
}

impl Denials {
    pub(super) fn recall(&self, job: &Job) -> Option<(Denied, Usage)> {
        let known = self.0.lock();
        let mut candidates =
            job.parts.iter().filter_map(|part| known.get(&part.owner?.1)).flatten().peekable();
        candidates.peek()?;
        let (now, request) = (job.compiled.shared.timer.now().elapsed, Signature::of(job));
        let is_it = |known: &&Known| {
            now < known.until
                && known.request == request
                && std::sync::Arc::ptr_eq(&known.usage.policy.0, &job.compiled.policy.0)
        };
        let Known { denied, usage, at, .. } = candidates.find(is_it)?;
        let (passed, mut usage) = (now.saturating_sub(*at), usage.clone());
        for status in &mut usage.statuses {
            (status.wall, status.gauge.reset) = (
                status.wall + passed,
                status.gauge.reset.map(|reset| reset.saturating_sub(passed)),
            );
        }
        let sooner = denied
            .retry_after()
            .map(|wait| Reason::RetryAfter(wait.saturating_sub(Duration::from_nanos(passed))));
        Some((denied.with_reason(sooner.unwrap_or(denied.reason())), usage))
    }

    /// `asked_at` is the elapsed time at which Redis was asked.
    pub(super) fn remember(
        &self,
        job: &Job,
        denied: Denied,
        usage: &Usage,
        asked_at: u64,
        time: Duration,
    ) {
        let is_denier =
            |limit: usize| Some(job.compiled.terms().limits[limit].name.text()) == denied.limit();
        let owner = job.parts.iter().find(|part| is_denier(part.limit)).and_then(|part| part.owner);
        let Some(owner) =
            owner.or(job.parts.iter().find_map(|part| part.owner)).filter(|_| !time.is_zero())
        else {
            return;
        };
        let until =
            asked_at + denied.retry_after().map_or(time, |wait| wait.min(time)).as_nanos() as u64;
        let at = job.compiled.shared.timer.now().elapsed;
        let mut known = self.0.lock();
        if known.len() >= MAX_KEYS {
            known.clear();
        }
        let of_key = known.entry(owner.1).or_default();
        of_key.retain(|known| at < known.until);
        of_key.truncate(MAX_FOR_A_KEY - 1);
        of_key.push(Known { request: Signature::of(job), denied, usage: usage.clone(), at, until });
    }

    /// This server has given something back to the key, or changed its terms.
    pub(super) fn forget(&self, key: &KeyBuf) {
        self.0.lock().remove(key);
    }

    pub(super) fn forget_all(&self) {
        self.0.lock().clear();
    }
}
