//! A request as Redis needs it, and what Redis said of it.

use super::keys::Owner;
use super::reading::Reading;
use crate::algorithm::Refusal;
use crate::decide::{Account, Charge, CompiledPolicy, Step, Subject, Verdict};
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::limit::{Anchor, Kind};
use crate::name::NameId;
use crate::policy::Spec;
use crate::report::Usage;
use crate::status::Status;
use std::sync::Arc;

/// One limit's part in a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Part {
    /// The limit's place in the policy.
    pub(super) limit: usize,
    /// `None` for a limit that keeps no state.
    pub(super) owner: Option<Owner>,
    pub(super) cost: u64,
}

/// A limit and a key.
pub(super) type Budget = (NameId, KeyBuf);

/// What of the account is stored in Redis, and for whom.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Lookup {
    pub(super) customer: Owner,
    pub(super) plan: bool,
    pub(super) anchor: bool,
}

/// A request, resolved against one compiled policy.
#[derive(Clone)]
pub(super) struct Job {
    pub(super) compiled: Arc<CompiledPolicy>,
    pub(super) bucket: Option<usize>,
    /// As far as the request names it.
    pub(super) account: Account,
    pub(super) lookup: Option<Lookup>,
    /// The limits that have a cost and a key, in order.
    pub(super) parts: Vec<Part>,
    /// The caller waits, and has been told to. Such a try begins no lockout.
    pub(super) is_retry: bool,
    /// A bit for each of the bucket's shadow limits that has no key.
    unkeyed: u64,
    /// Why it is refused without asking, if it is.
    flaw: Option<Reason>,
}

/// What Redis said of a job.
#[derive(Clone)]
pub(super) struct Answer {
    pub(super) account: Account,
    /// One for each part, or none if Redis did not answer.
    pub(super) readings: Vec<Reading>,
}

impl Part {
    pub(super) fn spec<'a>(&self, compiled: &'a CompiledPolicy) -> &'a Spec {
        &compiled.terms().limits[self.limit]
    }

    pub(super) fn budget(&self, compiled: &CompiledPolicy) -> Budget {
        (self.spec(compiled).name.id(), self.owner.unwrap_or(Owner::GLOBAL).key)
    }

    pub(super) fn is_permit(&self, compiled: &CompiledPolicy) -> bool {
        self.spec(compiled).shape.kind() == Kind::Concurrency
    }
}

impl Lookup {
    fn of<'a>(
        compiled: &CompiledPolicy,
        customer: Option<KeyBuf>,
        (plan, anchor): (Option<usize>, Option<u64>),
        mut limits: impl Iterator<Item = &'a Spec>,
    ) -> Option<Self> {
        let terms = compiled.terms();
        let plan = plan.is_none() && terms.plans.len() > 1;
        let anchor = anchor.is_none() && limits.any(|spec| spec.anchor == Some(Anchor::Billing));
        let customer = customer.filter(|_| plan || anchor)?;
        Some(Self { customer: Owner::new(compiled, Some(terms.plans_by), customer), plan, anchor })
    }
}

impl Job {
    pub(super) fn of(compiled: &Arc<CompiledPolicy>, charge: &Charge) -> Self {
        Self::with_costs(compiled, charge, |step, _| charge.cost_of(step))
    }

    /// The same request at other costs.
    pub(super) fn with_costs(
        compiled: &Arc<CompiledPolicy>,
        charge: &Charge,
        cost_of: impl Fn(&Step, &Spec) -> u64,
    ) -> Self {
        let (bucket, terms) = (&compiled.buckets[charge.bucket], compiled.terms());
        let limits = &terms.buckets[charge.bucket].limits;
        let mut flaw = charge.is_ambiguous.then_some(Reason::AmbiguousPath);
        let (mut parts, mut unkeyed) = (Vec::with_capacity(limits.len()), 0);
        for (place, (step, &limit)) in bucket.steps.iter().zip(limits).enumerate() {
            let spec = &terms.limits[limit];
            let cost = cost_of(step, spec);
            let owner = charge.key_of(step).map(|&key| Owner::new(compiled, spec.subject, key));
            match spec.subject.filter(|_| owner.is_none()) {
                _ if cost == 0 => {}
                Some(_) if spec.shadow => unkeyed |= 1 << place,
                Some(subject) => {
                    flaw = flaw.or(Some(Reason::SubjectMissing(
                        charge.lacking(step).unwrap_or(subject).text(),
                    )))
                }
                None => parts.push(Part { limit, owner, cost }),
            }
        }
        let customer = charge.key_for(bucket, terms.plans_by).copied();
        let specs = limits.iter().map(|&limit| &terms.limits[limit]);
        Self {
            compiled: Arc::clone(compiled),
            bucket: Some(charge.bucket),
            account: Account { plan: charge.named_plan.unwrap_or(0), anchor: charge.anchor },
            lookup: Lookup::of(compiled, customer, (charge.named_plan, charge.anchor), specs),
            parts,
            is_retry: false,
            unkeyed,
            flaw,
        }
    }

    /// Every limit that counts per `subject`, at no cost.
    pub(super) fn of_key(
        compiled: Arc<CompiledPolicy>,
        plan: Option<usize>,
        subject: Subject,
        key: KeyBuf,
    ) -> Self {
        let terms = compiled.terms();
        let part = |(limit, spec): (usize, &Spec)| {
            let name = spec.subject.filter(|name| name.id() == subject.0)?;
            Some(Part { limit, owner: Some(Owner::new(&compiled, Some(name), key)), cost: 0 })
        };
        let parts: Vec<Part> = terms.limits.iter().enumerate().filter_map(part).collect();
        let customer = (subject.0 == terms.plans_by.id()).then_some(key);
        let specs = parts.iter().map(|part| part.spec(&compiled));
        let lookup = Lookup::of(&compiled, customer, (plan, None), specs);
        let account = Account { plan: plan.unwrap_or(0), anchor: None };
        Self {
            compiled,
            bucket: None,
            account,
            lookup,
            parts,
            is_retry: false,
            unkeyed: 0,
            flaw: None,
        }
    }

    /// Refuses a request that lacks a subject, or whose path is ambiguous.
    pub(super) fn validate(&self) -> Result<(), Denied> {
        self.flaw.map_or(Ok(()), |reason| Err(Denied::because(reason)))
    }

    /// Refuses a cost that is above a size limit, which takes no answer from Redis. If the plan is
    /// not known, it must be above that of every plan.
    pub(super) fn check_sizes(&self) -> Result<(), Denied> {
        for part in self.parts.iter().filter(|part| part.owner.is_none()) {
            let spec = part.spec(&self.compiled);
            let max = match self.lookup {
                Some(Lookup { plan: true, .. }) => {
                    spec.allowances.iter().map(|plan| plan.max).fold(0, u64::max)
                }
                _ => spec.allowances[self.account.plan].max,
            };
            if part.cost > max && !spec.shadow {
                return Err(Denied::refused(spec.name, Kind::Size, max, Refusal::Never));
            }
        }
        Ok(())
    }

    /// The part of the limit that a denial names.
    pub(super) fn denier(&self, denied: Denied) -> Option<&Part> {
        self.parts.iter().find(|part| Some(part.spec(&self.compiled).name) == denied.name())
    }

    pub(super) fn denial(&self, answer: &Answer) -> Option<Denied> {
        let mut verdict = Verdict::default();
        for (part, reading) in self.parts.iter().zip(&answer.readings) {
            let spec = part.spec(&self.compiled);
            if let Some(refusal) = reading.refusal.filter(|_| !spec.shadow) {
                verdict.add(spec.name, spec.shape.kind(), reading.max, refusal);
            }
        }
        verdict.denial()
    }

    /// With no readings, it has the bucket and the plan alone.
    pub(super) fn usage(&self, answer: &Answer) -> Usage {
        let (terms, mut shadowed) = (self.compiled.terms(), self.unkeyed);
        let mut statuses = Vec::with_capacity(self.parts.len());
        for (part, reading) in self.parts.iter().zip(&answer.readings) {
            let spec = &terms.limits[part.limit];
            if let Some(bucket) = self.bucket.filter(|_| spec.shadow && reading.refusal.is_some()) {
                let step =
                    terms.buckets[bucket].limits.iter().position(|&limit| limit == part.limit);
                shadowed |= step.map_or(0, |step| 1 << step);
            }
            statuses.extend(reading.gauge.map(|gauge| Status {
                name: spec.name,
                kind: spec.shape.kind(),
                index: part.limit,
                gauge,
                closed: reading.closed_for > 0,
                wall: reading.receipt.at,
            }));
        }
        let (policy, plan) = (self.compiled.policy.clone(), answer.account.plan);
        Usage { policy, bucket: self.bucket, plan, statuses, shadowed }
    }

    pub(super) fn unanswered(&self) -> Answer {
        Answer { account: self.account, readings: Vec::new() }
    }

    /// A denial that Redis had no part in.
    pub(super) fn refused(&self, denied: Denied) -> (Denied, Usage) {
        (denied, self.usage(&self.unanswered()))
    }
}
