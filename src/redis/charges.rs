//! What a grant has taken from each limit, and giving it back.

use super::client::Origin;
use super::job::{Answer, Job, Part};
use super::reading::Receipt;
use super::rows::Change;
use super::shared::Shared;
use super::transport::Reply;
use crate::algorithm::Refusal;
use crate::bounds::{MAX_COUNT, MAX_TIME, UNLIMITED};
use crate::decide::{Account, CompiledPolicy};
use crate::limit::Kind;
use crate::policy::{Shape, Spec};
use crate::report::Usage;
use crate::status::Gauge;
use std::sync::Arc;

pub(super) struct Charges {
    compiled: Arc<CompiledPolicy>,
    /// The holder of its permits. Empty if it can have none.
    pub(super) id: Arc<str>,
    /// Once Redis has said.
    pub(super) account: Option<Account>,
    /// As of each limit's last charge, with what has been settled since.
    pub(super) usage: Usage,
    /// The elapsed time of the admission.
    at: u64,
    held: Vec<Held>,
    /// By the places of the shadow limits in the policy.
    refusals: Vec<(usize, Refusal)>,
}

struct Held {
    part: Part,
    /// What can still be given back, oldest first.
    open: Vec<Taken>,
    /// What cannot be given back any more.
    settled: u64,
}

struct Taken {
    receipt: Receipt,
    units: u64,
    is_leased: bool,
}

/// Whether a charge still counted when the `last` one was made.
fn is_shown_with(spec: &Spec, charge: &Receipt, last: &Receipt) -> bool {
    match spec.shape {
        Shape::SlidingLog { window } => charge.life == last.life && charge.at + window > last.at,
        _ => charge.is_beside(last),
    }
}

/// A gauge with so many units more or fewer. It is worked out here, so that a response need not
/// wait for Redis. `rate` is the max that a `gcra` level drains at.
fn settled_gauge(gauge: Gauge, spec: &Spec, rate: u64, change: i128) -> Gauge {
    let moved = |from: u64, by: i128, most: u64| {
        i128::from(from).saturating_add(by).clamp(0, most.into()) as u64
    };
    let used = moved(gauge.used, change, MAX_COUNT);
    let reset = match spec.shape {
        Shape::Gcra { .. } | Shape::SlidingLog { .. } if gauge.max == UNLIMITED => return gauge,
        Shape::Gcra { window } => {
            let drain = change.saturating_mul(window.into()) / i128::from(rate.max(1));
            gauge.reset.map(|reset| moved(reset, drain, MAX_TIME))
        }
        Shape::SlidingLog { .. } | Shape::Interval if used == 0 => Some(0),
        _ if used == 0 && spec.opens_on_first_request() => Some(0),
        _ => gauge.reset,
    };
    Gauge { used, reset, ..gauge }
}

impl Charges {
    pub(super) fn new(job: &Job, id: Arc<str>, usage: Usage) -> Self {
        let (compiled, at) = (Arc::clone(&job.compiled), job.compiled.shared.timer.now().elapsed);
        Self { compiled, id, account: None, usage, at, held: Vec::new(), refusals: Vec::new() }
    }

    /// Records what Redis has charged.
    pub(super) fn add(&mut self, shared: &Shared, job: &Job, answer: &Answer) {
        self.account = Some(answer.account);
        for (part, reading) in job.parts.iter().zip(&answer.readings) {
            if self.refusal_by(part.limit).is_none() {
                self.refusals.extend(reading.refusal.map(|refusal| (part.limit, refusal)));
            }
            if reading.is_charged && part.owner.is_some() {
                self.hold(
                    part,
                    Taken { receipt: reading.receipt, units: part.cost, is_leased: false },
                );
                if part.is_permit(&self.compiled) {
                    shared.permits.hold(&self.id, &self.compiled, *part);
                }
            }
        }
    }

    /// Why a shadow limit would have denied.
    pub(super) fn refusal_by(&self, limit: usize) -> Option<Refusal> {
        self.refusals.iter().find(|&&(by, _)| by == limit).map(|&(_, refusal)| refusal)
    }

    /// Records what was paid from leased blocks.
    pub(super) fn add_leased(&mut self, job: &Job, account: Account, receipts: &[Receipt]) {
        self.account = Some(account);
        for (part, &receipt) in job.parts.iter().zip(receipts) {
            self.hold(part, Taken { receipt, units: part.cost, is_leased: true });
        }
    }

    /// Charges to one window, level or stock share a receipt, so a long stream takes no more
    /// memory.
    fn hold(&mut self, part: &Part, mut new: Taken) {
        let Some(held) = self.held.iter_mut().find(|held| held.part.limit == part.limit) else {
            return self.held.push(Held { part: *part, open: vec![new], settled: 0 });
        };
        let can_merge = |last: &mut Taken| {
            part.spec(&self.compiled).shape.kind() != Kind::SlidingLog
                && last.is_leased == new.is_leased
                && last.receipt.is_beside(&new.receipt)
        };
        if let Some(last) = held.open.pop_if(can_merge) {
            new.units = new.units.saturating_add(last.units);
            new.receipt.added = new.receipt.added.saturating_add(last.receipt.added);
            new.receipt.pooled = new.receipt.pooled.saturating_add(last.receipt.pooled);
        }
        // A sliding counter weighs a charge for up to two windows. No refund reaches an older one.
        let reach = part.spec(&self.compiled).shape.window().map_or(u64::MAX, |window| 2 * window);
        let gone =
            held.open.partition_point(|old| new.receipt.at.saturating_sub(old.receipt.at) > reach);
        held.settled = held
            .open
            .drain(..gone)
            .fold(held.settled, |total, old| total.saturating_add(old.units));
        held.open.push(new);
    }

    /// Takes the statuses of a later charge.
    pub(super) fn update_usage(&mut self, later: Usage) {
        let (statuses, terms) = (&mut self.usage.statuses, self.compiled.terms());
        statuses.retain(|old| later.iter().all(|new| new.index != old.index));
        statuses.extend(later.iter());
        if let Some(bucket) = later.bucket {
            let limits = &terms.buckets[bucket].limits;
            statuses.sort_by_key(|status| limits.iter().position(|&limit| limit == status.index));
        }
        self.usage.shadowed |= later.shadowed;
    }

    /// Makes the charges of each limit come to what `real` says, for good. Permits are not asked.
    pub(super) fn settle(
        &mut self,
        shared: &Shared,
        real: impl Fn(&Spec) -> Option<u64>,
    ) -> Vec<Reply> {
        let account = self.account.unwrap_or_default();
        let origin = Origin { compiled: &self.compiled, account, grant: &self.id };
        let mut replies = Vec::new();
        for Held { part, open, settled } in
            self.held.iter_mut().filter(|held| !held.open.is_empty())
        {
            let spec = part.spec(origin.compiled);
            let Some(real) = real(spec).filter(|_| !part.is_permit(origin.compiled)) else {
                continue;
            };
            let total =
                open.iter().fold(*settled, |total, taken| total.saturating_add(taken.units));
            // An interval takes 1, whatever the cost.
            let real = if spec.shape == Shape::Interval && real > 0 { total } else { real };
            if real > total {
                replies.push(shared.client.owe(origin, part, Change::Force(real - total)));
            }
            let (mut excess, mut freed) = (total.saturating_sub(real), 0);
            let last = open.last().map(|taken| taken.receipt).unwrap_or_default();
            for Taken { receipt, units, is_leased } in open.drain(..).rev() {
                let (units, budget) = (units.min(excess), part.budget(origin.compiled));
                excess -= units;
                freed += if is_shown_with(spec, &receipt, &last) { units } else { 0 };
                if units > 0 && !(is_leased && shared.leases.put_back(budget, &receipt, units)) {
                    replies.push(shared.client.owe(origin, part, Change::Refund(receipt, units)));
                }
            }
            *settled = real + excess;
            if let Some(status) =
                self.usage.statuses.iter_mut().find(|status| status.index == part.limit)
            {
                let change = i128::from(real.saturating_sub(total)) - i128::from(freed);
                status.gauge = settled_gauge(status.gauge, spec, last.rate, change);
            }
        }
        replies
    }

    fn permits(&self) -> impl Iterator<Item = &Part> {
        self.held.iter().map(|held| &held.part).filter(|part| part.is_permit(&self.compiled))
    }

    /// Returns the permits.
    pub(super) fn leave(self, shared: &Shared) -> Vec<Reply> {
        let origin =
            Origin { compiled: &self.compiled, account: Account::default(), grant: &self.id };
        let replies: Vec<_> =
            self.permits().map(|part| shared.client.owe(origin, part, Change::Leave)).collect();
        if !replies.is_empty() {
            shared.permits.forget(&self.id);
        }
        replies
    }

    /// The elapsed time of the earliest `max_hold`.
    pub(super) fn deadline(&self) -> Option<u64> {
        let max_hold = |part: &Part| match part.spec(&self.compiled) {
            Spec { shape: Shape::Concurrency { max_hold }, shadow: false, .. } => *max_hold,
            _ => None,
        };
        Some(self.at + self.permits().filter_map(max_hold).min()?)
    }
}
