//! What a waiter asks of its limits in one turn.

use super::forecast::shortage;
use super::needs::{Ids, Need, Needs, QueueId, steps};
use super::queues::Queues;
use crate::algorithm::{Now, Refusal};
use crate::bounds::MAX_TIME;
use crate::decide::{Charge, CompiledPolicy, InForce, Mode, Request, Step};
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::store::Gone;
use std::cmp::Reverse;

/// A request, resolved against the policy in force.
pub(super) struct Turn<'a> {
    compiled: &'a CompiledPolicy,
    pub(super) charge: Charge,
    pub(super) needs: Needs,
    pub(super) now: Now,
}

/// One of the limits that a request needs.
#[derive(Clone, Copy)]
struct Needed<'a> {
    step: &'a Step,
    key: &'a KeyBuf,
    need: Need,
    is_global: bool,
}

fn wait_of(refusal: Option<Refusal>) -> u64 {
    if let Some(Refusal::After(wait)) = refusal { wait } else { 0 }
}

impl<'a> Turn<'a> {
    pub(super) fn new(compiled: &'a CompiledPolicy, request: &Request<'_>, ids: &Ids) -> Self {
        let mut charge = Charge::default();
        compiled.open(request, &mut charge);
        let needs = ids.needs(compiled, &charge);
        Self { compiled, charge, needs, now: compiled.shared.timer.now() }
    }

    fn limits(&self) -> impl Iterator<Item = Needed<'_>> {
        steps(self.compiled, &self.charge).zip(&self.needs).map(|((step, key), &need)| Needed {
            step,
            key,
            need,
            is_global: self.compiled.spec(&step.limit).subject.is_none(),
        })
    }

    /// It goes by the plan that the last check or peek found.
    fn inspect<T>(
        &self,
        limit: Needed<'_>,
        now: Now,
        read: impl Fn(InForce<'_>) -> Result<T, Gone>,
    ) -> T {
        let account = self.compiled.account(&self.charge);
        self.compiled.inspect(&limit.step.limit, account, limit.key, now, read)
    }

    fn refusal(&self, limit: Needed<'_>, now: Now) -> Option<Refusal> {
        self.inspect(limit, now, |in_force| in_force.test(now, limit.need.units))
    }

    /// The key whose plan and anchor the request goes by.
    pub(super) fn customer(&self) -> Option<&KeyBuf> {
        let bucket = &self.compiled.buckets[self.charge.bucket];
        self.charge.key_for(bucket, self.compiled.terms().plans_by)
    }

    pub(super) fn can_lock_out(&self) -> bool {
        self.limits().any(|limit| self.compiled.spec(&limit.step.limit).lockout.is_some())
    }

    pub(super) fn peek(&mut self) -> Result<(), Denied> {
        self.compiled
            .decide(&mut self.charge, Mode { is_peek: true, is_retry: true, ..Mode::default() })
    }

    /// Charges the request as of the first instant from `since` on that admits it, or else now.
    /// Returns that instant.
    pub(super) fn check(&mut self, since: u64, is_retry: bool) -> Result<u64, Denied> {
        let (mut at, mut late_by) = (self.now.elapsed, 0);
        if since < at && self.peek().is_ok() {
            let then = self.now.earlier_by(at - since);
            let wait = self.limits().map(|limit| wait_of(self.refusal(limit, then))).max();
            at = at.min(since.saturating_add(wait.unwrap_or(0)));
            late_by = self.compiled.shared.timer.now().elapsed.saturating_sub(at);
        }
        let mode = Mode { late_by, is_retry, ..Mode::default() };
        self.compiled.check(&mut self.charge, mode).map(|()| at)
    }

    /// The queue of the limit that a denial names, if that keeps state.
    pub(super) fn queue_of(&self, denied: Denied) -> Option<QueueId> {
        self.named(denied).map(|limit| limit.need.queue)
    }

    fn named(&self, denied: Denied) -> Option<Needed<'_>> {
        self.limits().find(|limit| Some(limit.step.name) == denied.name())
    }

    /// The limit to wait for, and its denial. That is the one that `denied` names, unless that is
    /// global and one of the caller's own may hold it up for longer.
    pub(super) fn holder(&self, denied: Denied) -> Option<(Need, Denied)> {
        let named = self.named(denied)?;
        let mut own = self.limits().filter(|limit| named.is_global && !limit.is_global);
        let longer = own.find_map(|limit| {
            let (refusal, max) = self.inspect(limit, self.now, |in_force| {
                Ok((in_force.test(self.now, limit.need.units)?, in_force.state.rule.max()))
            });
            let may_outlast = match refusal? {
                Refusal::WhenFreed => true,
                Refusal::After(_) => denied.reason() == Reason::WhenFreed,
                Refusal::Never => false,
            };
            may_outlast.then_some((limit.need, self.compiled.refused(limit.step, max, refusal?)))
        });
        longer.or(Some((named.need, denied)))
    }

    /// Nanoseconds until another plan starts for the request, and which.
    fn next_plan(&self) -> Option<(u64, usize)> {
        let key = self.customer().filter(|_| self.charge.named_plan.is_none())?;
        let from = self.compiled.next_plan_at(key, self.now.wall)?;
        Some((from - self.now.wall, self.compiled.account_of(key, from).plan))
    }

    /// Whether a plan that is yet to start allows the request's costs.
    pub(super) fn fits_next_plan(&self) -> bool {
        let steps = &self.compiled.buckets[self.charge.bucket].steps;
        self.next_plan().is_some_and(|(_, plan)| {
            steps
                .iter()
                .filter(|step| !step.shadow && self.charge.cost_of(step) > 0)
                .all(|step| step.limit.rules[plan].rule.can_ever_admit(self.charge.cost_of(step)))
        })
    }

    /// The elapsed time at which a plan starts or an override ends. No signal tells of those.
    pub(super) fn next_change(&self) -> Option<u64> {
        let overrides = self.limits().filter_map(|limit| {
            let own = self.inspect(limit, self.now, |in_force| Ok(in_force.exceptions.own))?;
            (own.until != MAX_TIME).then(|| own.until - self.now.wall)
        });
        let plan = self.next_plan().map(|(wait, _)| wait);
        Some(self.now.elapsed + overrides.chain(plan).min()?)
    }

    /// Whether the limit has no permit or stock left for anyone on this plan.
    pub(super) fn is_full(&self, queue: QueueId) -> bool {
        self.limits().filter(|limit| limit.need.queue == queue).any(|limit| {
            self.inspect(limit, self.now, |in_force| {
                let is_full = in_force.test(self.now, 1)? == Some(Refusal::WhenFreed);
                Ok(is_full && in_force.exceptions.own.is_none())
            })
        })
    }

    /// Why a limit cannot admit the request now after so many units `ahead`, and its max.
    fn shortage(&self, limit: Needed<'_>, ahead: u128) -> Option<(Refusal, u64)> {
        let shape = &self.compiled.spec(&limit.step.limit).shape;
        self.inspect(limit, self.now, |InForce { state, .. }| {
            let shortage = shortage(state, shape, ahead + u128::from(limit.need.units), self.now)?;
            Ok(shortage.map(|refusal| (refusal, state.rule.max())))
        })
    }

    /// Where a newcomer is counted: at its narrowest limit that has too little for all who need it.
    /// So a key that floods a global queue fills its own, though its quota is not yet charged.
    pub(super) fn bottleneck(&self, queues: &Queues, held_by: Need) -> Need {
        let short = self.limits().filter_map(|limit| {
            let needed = queues.needed(limit.need.queue);
            let shortage = self.shortage(limit, needed.units).map(|(refusal, _)| refusal);
            let rank = (limit.is_global, needed.waiters, Reverse(wait_of(shortage)));
            (shortage.is_some() || limit.need == held_by).then_some((rank, limit.need))
        });
        short.min_by_key(|&(rank, _)| rank).map_or(held_by, |(_, need)| need)
    }

    /// How many are counted at this limit, and at the request's other limits of the same key. That
    /// includes those who were counted at a global limit, and now stand in a queue of that key.
    pub(super) fn queue_length(&self, queues: &Queues, at: Need) -> usize {
        let Some(named) = self.limits().find(|limit| limit.need == at) else {
            return queues.counted(at.queue, at.queue).waiters;
        };
        let pairs = self.limits().flat_map(|at| self.limits().map(move |held_by| (at, held_by)));
        pairs
            .filter(|(at, held_by)| {
                at.key == named.key || (at.is_global && held_by.key == named.key)
            })
            .map(|(at, held_by)| queues.counted(at.need.queue, held_by.need.queue).waiters)
            .sum()
    }

    /// The longest wait that those who are counted ahead impose, as the denial that it amounts to.
    /// Nobody is ahead who stands in a queue that this request does not need.
    pub(super) fn forecast(&self, queues: &Queues) -> Option<Denied> {
        let waits = self.limits().filter_map(|limit| {
            let ahead = self.needs.iter().map(|need| queues.counted(limit.need.queue, need.queue));
            let (refusal, max) = self.shortage(limit, ahead.map(|ahead| ahead.units).sum())?;
            Some(self.compiled.refused(limit.step, max, refusal))
        });
        waits.min_by_key(|denied| Reverse(denied.retry_after()))
    }
}
