//! Deciding a request in Redis.

use super::call::{OnPlan, Order, Owner, Part, Time};
use super::connection::DECIDE;
use super::node::Node;
use super::reply::{self, Reading};
use crate::algorithm::Rule;
use crate::decide::Verdict;
use crate::decide::{Charge, CompiledPolicy};
use crate::denied::{Denied, Reason};
use crate::error::Error;
use crate::limit::Kind;
use crate::name::Name;
use crate::report::Usage;
use crate::status::Status;
use std::sync::Arc;

/// A request, resolved against one compiled policy.
#[derive(Clone)]
pub(super) struct Job {
    pub(super) compiled: Arc<CompiledPolicy>,
    pub(super) bucket: Option<usize>,
    pub(super) plan: OnPlan,
    /// The limits that have a cost and a key, in order.
    pub(super) parts: Vec<Part>,
    /// A bit for each of the bucket's shadow limits that has no key.
    unkeyed: u64,
    /// A subject that an enforced limit needs, and the request lacks.
    missing: Option<Name>,
    is_ambiguous: bool,
}

/// What Redis said of a job.
#[derive(Clone)]
pub(super) struct Answer {
    pub(super) plan: usize,
    /// One for each part.
    pub(super) readings: Vec<Reading>,
}

impl Part {
    pub(super) fn changing(&self, change: &str, cost: u64) -> Self {
        Self { cost, more: format!(r#","change":"{change}","units":"{cost}""#), ..self.clone() }
    }

    /// Sets a flag for the script.
    pub(super) fn with(self, flag: &str) -> Self {
        Self { more: format!(r#"{},"{flag}":true"#, self.more), ..self }
    }

    /// Gives back `units` of what `reading` charged, or its permit.
    pub(super) fn refunding(&self, reading: &Reading, units: u64) -> Option<Self> {
        let mut part = match reading.rule {
            Rule::Size { .. } => return None,
            Rule::Permits { .. } => return Some(self.changing("leave", 0)),
            _ => self.changing("refund", units),
        };
        part.more += &format!(r#","was":"{}","charged":[{}]"#, reading.receipt, Time(reading.wall));
        Some(part)
    }
}

impl Job {
    pub(super) fn new(
        compiled: Arc<CompiledPolicy>,
        bucket: Option<usize>,
        plan: OnPlan,
        parts: Vec<Part>,
    ) -> Self {
        Self { compiled, bucket, plan, parts, unkeyed: 0, missing: None, is_ambiguous: false }
    }

    pub(super) fn of(compiled: Arc<CompiledPolicy>, charge: &Charge) -> Self {
        let (program, terms) = (&compiled.buckets[charge.bucket], compiled.terms());
        let assignee = charge.key_for(program, terms.plans_by).copied();
        let plan = match (charge.named_plan, assignee.filter(|_| terms.plans.len() > 1)) {
            (None, Some(key)) => {
                OnPlan::AssignedTo(Owner::new(&compiled, Some(terms.plans_by), key))
            }
            (named, _) => OnPlan::Known(named.unwrap_or(0)),
        };
        let (mut parts, mut unkeyed, mut missing) = (Vec::new(), 0, None);
        for (place, step) in
            program.steps.iter().enumerate().filter(|(_, step)| charge.cost_of(step) > 0)
        {
            let subject = terms.limits[step.limit.index].subject;
            let owner = charge.key_of(step).map(|&key| Owner::new(&compiled, subject, key));
            match (owner.is_none() && step.limit.location.is_some(), step.shadow) {
                (true, true) => unkeyed |= 1 << place,
                (true, false) => missing = missing.or(subject),
                (false, _) => parts.push(Part {
                    limit: step.limit.index,
                    owner,
                    cost: charge.cost_of(step),
                    more: String::new(),
                }),
            }
        }
        let is_ambiguous = charge.is_ambiguous;
        Self {
            unkeyed,
            missing,
            is_ambiguous,
            ..Self::new(compiled, Some(charge.bucket), plan, parts)
        }
    }

    pub(super) fn is_complete(&self) -> Result<(), Denied> {
        if self.is_ambiguous {
            return Err(Denied::because(Reason::AmbiguousPath));
        }
        self.missing
            .map_or(Ok(()), |subject| Err(Denied::because(Reason::SubjectMissing(subject.text()))))
    }

    /// Returns whichever permits it may have taken.
    pub(super) fn leaving(&self) -> Vec<Part> {
        let is_permit = |part: &&Part| {
            self.compiled.terms().limits[part.limit].shape.kind() == Kind::Concurrency
        };
        self.parts.iter().filter(is_permit).map(|part| part.changing("leave", 0)).collect()
    }

    /// A limit's place in the bucket.
    pub(super) fn step_of(&self, limit: usize) -> Option<usize> {
        self.compiled.terms().buckets[self.bucket?].limits.iter().position(|&known| known == limit)
    }

    pub(super) fn denial(&self, answer: &Answer) -> Option<Denied> {
        let (limits, mut verdict) = (&self.compiled.terms().limits, Verdict::default());
        for (part, reading) in self.parts.iter().zip(&answer.readings) {
            if let Some(refusal) = reading.refusal.filter(|_| !limits[part.limit].shadow) {
                verdict.add(limits[part.limit].name, &reading.rule, refusal);
            }
        }
        verdict.denial()
    }

    /// With no readings, it has the bucket and the plan alone.
    pub(super) fn usage(&self, answer: &Answer) -> Usage {
        let (limits, mut shadowed) = (&self.compiled.terms().limits, self.unkeyed);
        let mut statuses = Vec::with_capacity(self.parts.len());
        for (part, reading) in self.parts.iter().zip(&answer.readings) {
            let spec = &limits[part.limit];
            if let Some(step) =
                self.step_of(part.limit).filter(|_| spec.shadow && reading.refusal.is_some())
            {
                shadowed |= 1 << step;
            }
            statuses.extend(reading.gauge.map(|gauge| Status {
                name: spec.name,
                kind: spec.shape.kind(),
                index: part.limit,
                gauge,
                closed: false,
                wall: reading.wall,
            }));
        }
        Usage {
            policy: self.compiled.policy.clone(),
            bucket: self.bucket,
            plan: answer.plan,
            statuses,
            shadowed,
        }
    }

    pub(super) fn unanswered(&self) -> Answer {
        Answer {
            plan: if let OnPlan::Known(plan) = self.plan { plan } else { 0 },
            readings: Vec::new(),
        }
    }
}

impl Node {
    pub(super) fn spans_slots(&self, job: &Job) -> bool {
        self.options().is_cluster && self.by_slot(&job.parts, None).len() > 1
    }

    /// Reads the job's limits and, for a `grant`, charges all or none. Across slots, a denial or a
    /// failure undoes the slots before it.
    pub(super) async fn decide(&self, job: &Job, grant: Option<&str>) -> Result<Answer, Error> {
        let mut readings = vec![None; job.parts.len()];
        let decided = self.visit_slots(job, grant, &mut readings).await;
        let is_refused = |(part, reading): (&Part, &Option<Reading>)| {
            reading.as_ref().is_some_and(|reading| {
                reading.refusal.is_some() && !job.compiled.terms().limits[part.limit].shadow
            })
        };
        if let Some(grant) =
            grant.filter(|_| decided.is_err() || job.parts.iter().zip(&readings).any(is_refused))
        {
            let charged = job.parts.iter().zip(&readings).filter_map(|(part, reading)| {
                Some((part, reading.as_ref().filter(|reading| reading.charged)?))
            });
            let undoing: Vec<Part> = charged
                .filter_map(|(part, reading)| {
                    Some(part.refunding(reading, reading.cost)?.with("undo"))
                })
                .collect();
            if !undoing.is_empty() {
                self.change(&job.compiled, 0, &undoing, grant).await?;
                // What was read of the slots that are undone no longer holds.
                let mut again = vec![None; readings.len()];
                if decided.is_ok() && self.visit_slots(job, None, &mut again).await.is_ok() {
                    readings
                        .iter_mut()
                        .zip(again)
                        .filter(|(old, _)| old.as_ref().is_some_and(|old| old.charged))
                        .for_each(|(old, new)| *old = new);
                }
            }
        }
        Ok(Answer { plan: decided?, readings: readings.into_iter().flatten().collect() })
    }

    /// Returns the plan. Once a slot has refused, the rest are only read.
    async fn visit_slots(
        &self,
        job: &Job,
        grant: Option<&str>,
        readings: &mut [Option<Reading>],
    ) -> Result<usize, Error> {
        let (compiled, mut plan) = (&*job.compiled, job.plan);
        let assignee = if let OnPlan::AssignedTo(owner) = plan { Some(owner) } else { None };
        let mut order =
            grant.map(|grant| Order { grant, fields: r#""charge":true,"# }).unwrap_or_default();
        for places in self.by_slot(&job.parts, assignee) {
            if places.is_empty() && assignee.is_none() {
                continue;
            }
            let parts: Vec<&Part> = places.iter().map(|&place| &job.parts[place]).collect();
            let reply = self.run(&DECIDE, compiled, plan, &parts, order).await?;
            let mut lines = reply.split('\n');
            let (wall, assigned) = reply::head(lines.next().unwrap_or_default())?;
            let known = if let OnPlan::Known(known) = plan {
                known
            } else {
                assigned.min(compiled.terms().plans.len() - 1)
            };
            plan = OnPlan::Known(known);
            for place in places {
                let spec = &compiled.terms().limits[job.parts[place].limit];
                let reading = readings[place].insert(Reading::of(lines.next(), spec, known, wall)?);
                if reading.refusal.is_some() && !spec.shadow {
                    order = Order::default();
                }
            }
        }
        Ok(if let OnPlan::Known(plan) = plan { plan } else { 0 })
    }
}
