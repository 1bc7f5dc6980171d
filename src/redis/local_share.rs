//! What the local share has to know when Redis cannot say: plans, anchors, overrides and closings.

use super::job::{Answer, Budget, Job, Part};
use super::reading::Reading;
use crate::bounds::{MAX_TIME, UNLIMITED};
use crate::decide::CompiledPolicy;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

/// Copies into the in-process engine what this server sees in Redis.
pub(super) struct LocalShare {
    servers: u64,
    /// The budgets that have an override or are closed here.
    copied: Mutex<HashMap<Budget, Copied, ahash::RandomState>>,
}

/// Times are wall times.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Copied {
    /// A max, and when it ends.
    pub(super) own_max: Option<(u64, u64)>,
    pub(super) closed_until: u64,
}

impl LocalShare {
    pub(super) fn new(servers: u32) -> Self {
        Self { servers: servers.into(), copied: Mutex::default() }
    }

    pub(super) fn observe(&self, local: &crate::Engine, job: &Job, answer: &Answer) {
        if let Some(lookup) = job.lookup {
            let (key, plan) = (&lookup.customer.key, answer.account.plan);
            match job.compiled.terms().plans.get(plan).filter(|_| plan > 0) {
                _ if !lookup.plan => {}
                Some(name) => _ = local.assign(key, crate::Plan(name.id())),
                None => local.unassign(key),
            }
            match answer.account.anchor {
                _ if !lookup.anchor => {}
                Some(second) => {
                    _ = local.set_anchor(key, SystemTime::UNIX_EPOCH + Duration::from_secs(second))
                }
                None => local.remove_anchor(key),
            }
        }
        for (part, reading) in job.parts.iter().zip(&answer.readings) {
            let Reading { own_max, closed_for, receipt, .. } = *reading;
            let closed_until = if closed_for > 0 { receipt.at + closed_for } else { 0 };
            self.update(local, &job.compiled, part, receipt.at, |copied| {
                *copied = Copied { own_max, closed_until }
            });
        }
    }

    /// `wall` is the present time, by the clock that the change is in.
    pub(super) fn update(
        &self,
        local: &crate::Engine,
        compiled: &CompiledPolicy,
        part: &Part,
        wall: u64,
        change: impl FnOnce(&mut Copied),
    ) {
        let (budget, limit) = (part.budget(compiled), part.spec(compiled).name.text());
        let mut all = self.copied.lock();
        let old = all.get(&budget).copied().unwrap_or_default();
        let mut new = old;
        change(&mut new);
        if new == old {
            return;
        }
        _ = if new == Copied::default() { all.remove(&budget) } else { all.insert(budget, new) };
        // These fail only for a limit that a reload has just removed.
        _ = match new.own_max {
            Some((max, till)) => {
                let share = if max == UNLIMITED { max } else { max.div_ceil(self.servers) };
                let till =
                    (till < MAX_TIME).then(|| SystemTime::UNIX_EPOCH + Duration::from_nanos(till));
                local.set_override(limit, &budget.1, share, till)
            }
            None if old.own_max.is_some() => local.remove_override(limit, &budget.1),
            None => Ok(()),
        };
        if new.closed_until > wall {
            _ = local.pause(limit, &budget.1, Duration::from_nanos(new.closed_until - wall));
        } else if old.closed_until > wall {
            _ = local.reset(limit, &budget.1);
        }
    }

    /// Forgets what has ended by the wall time.
    pub(super) fn prune(&self, wall: u64) {
        let end =
            |copied: &Copied| copied.closed_until.max(copied.own_max.map_or(0, |(_, till)| till));
        self.copied.lock().retain(|_, copied| end(copied) > wall);
    }
}
