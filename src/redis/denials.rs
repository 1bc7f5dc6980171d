//! Recent denials, so that a flood of one request does not reach Redis.

use super::changes::{Changes, Version};
use super::job::{Budget, Job};
use crate::denied::{Denied, Reason};
use crate::report::Usage;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

/// Past these, what is known is dropped, which only costs calls.
const MAX_BUDGETS: usize = 10_000;
const MAX_FOR_A_BUDGET: usize = 8;

/// By the limit that denied, and its key.
#[derive(Default)]
pub(super) struct Denials(Mutex<HashMap<Budget, Vec<Known>, ahash::RandomState>>);

pub(super) struct Known {
    pub(super) job: Job,
    pub(super) denied: Denied,
    pub(super) usage: Usage,
    /// From before Redis was asked.
    pub(super) version: Version,
    /// The elapsed times at which Redis was asked, and answered.
    pub(super) asked_at: u64,
    pub(super) answered_at: u64,
}

impl Known {
    fn is_fresh(&self, now: u64, life: Duration) -> bool {
        let life = self.denied.retry_after().map_or(life, |wait| wait.min(life));
        Duration::from_nanos(now.saturating_sub(self.asked_at)) < life
    }

    fn is_of(&self, job: &Job) -> bool {
        let own = &self.job;
        Arc::ptr_eq(&own.compiled, &job.compiled)
            && (own.bucket, own.account, own.lookup) == (job.bucket, job.account, job.lookup)
            && own.parts == job.parts
    }

    fn as_of(&self, now: u64) -> (Denied, Usage) {
        let (passed, mut usage) = (now.saturating_sub(self.answered_at), self.usage.clone());
        for status in &mut usage.statuses {
            status.wall += passed;
            status.gauge.reset = status.gauge.reset.map(|reset| reset.saturating_sub(passed));
        }
        let left =
            self.denied.retry_after().map(|wait| wait.saturating_sub(Duration::from_nanos(passed)));
        (self.denied.with_reason(left.map_or(self.denied.reason(), Reason::RetryAfter)), usage)
    }
}

impl Denials {
    pub(super) fn recall(
        &self,
        job: &Job,
        changes: &Changes,
        life: Duration,
    ) -> Option<(Denied, Usage)> {
        let (all, now) = (self.0.lock(), job.compiled.shared.timer.now().elapsed);
        let mut candidates =
            job.parts.iter().filter_map(|part| all.get(&part.budget(&job.compiled))).flatten();
        let known = candidates.find(|known| {
            known.is_fresh(now, life)
                && known.is_of(job)
                && changes.upholds(known.version, job, known.denied)
        })?;
        Some(known.as_of(now))
    }

    pub(super) fn remember(&self, new: Known, life: Duration) {
        let Some(part) = new.job.denier(new.denied).filter(|_| !life.is_zero()) else { return };
        let mut all = self.0.lock();
        if all.len() >= MAX_BUDGETS {
            all.clear();
        }
        let others = all.entry(part.budget(&new.job.compiled)).or_default();
        others.retain(|known| known.is_fresh(new.answered_at, life) && !known.is_of(&new.job));
        others.truncate(MAX_FOR_A_BUDGET - 1);
        others.push(new);
    }
}
