//! A request that a Redis engine admitted.

use super::call::Part;
use super::connection::failed;
use super::exact::{Answer, Job};
use super::node::Node;
use crate::algorithm::Rule;
use crate::decide::{Charge, CompiledPolicy, Ending, Settlement, Unit};
use crate::error::Error;
use crate::policy::{Shape, Spec};
use crate::report::Usage;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;

/// An admitted request, as a [`crate::Grant`] is. Its endings are async, and say if Redis failed.
///
/// Dropping it is a success, and returns its permits from a task. While it lives they are renewed.
#[must_use = "its permits return as soon as it is dropped"]
pub struct Grant {
    node: Arc<Node>,
    paid: Paid,
}

enum Paid {
    /// From this server's purses at this wall time. `open` has a bit for each step not yet settled.
    Leased {
        compiled: Arc<CompiledPolicy>,
        charge: Box<Charge>,
        at: u64,
        open: u64,
    },
    Exact(Box<Exact>),
    /// From the local share.
    Locally(Box<crate::OwnedGrant>),
}

struct Exact {
    id: String,
    job: Job,
    charge: Box<Charge>,
    /// A reading that is still `charged` can be given back.
    answer: Answer,
    /// Elapsed time.
    at: u64,
}

/// What an ending asks of Redis.
#[derive(Default)]
pub(super) struct Changes(Option<(Arc<CompiledPolicy>, usize, Vec<Part>, String)>);

impl Changes {
    /// Sends them from a task, which outlives its caller. If that fails the charges stay, and the
    /// permits' leases end by themselves.
    pub(super) fn spawn(self, node: &Arc<Node>) -> Option<JoinHandle<Result<(), Error>>> {
        let ((compiled, plan, parts, grant), sender) = (self.0?, Arc::clone(node));
        Some(node.spawn(async move { sender.change(&compiled, plan, &parts, &grant).await }))
    }

    pub(super) fn of(
        compiled: &Arc<CompiledPolicy>,
        plan: usize,
        parts: Vec<Part>,
        grant: &str,
    ) -> Self {
        Self((!parts.is_empty()).then(|| (Arc::clone(compiled), plan, parts, grant.to_owned())))
    }

    fn and(self, other: Self) -> Self {
        match (self.0, other.0) {
            (Some((compiled, plan, parts, grant)), Some((_, _, more, _))) => {
                Self(Some((compiled, plan, [parts, more].concat(), grant)))
            }
            (one, other) => Self(one.or(other)),
        }
    }
}

/// What becomes of one limit's charge.
#[derive(Clone, Copy)]
enum Fate {
    Open,
    /// It comes to this, for good.
    Settled(u64),
}

impl Grant {
    #[inline]
    pub(super) fn leased(
        node: &Arc<Node>,
        compiled: Arc<CompiledPolicy>,
        charge: Box<Charge>,
        at: u64,
    ) -> Self {
        Self { node: Arc::clone(node), paid: Paid::Leased { compiled, charge, at, open: u64::MAX } }
    }

    pub(super) fn locally(node: &Arc<Node>, grant: crate::Grant<'_>) -> Self {
        Self { node: Arc::clone(node), paid: Paid::Locally(Box::new(grant.into_owned())) }
    }

    /// With no readings, nothing was charged.
    pub(super) fn exact(
        node: &Arc<Node>,
        id: String,
        job: Job,
        charge: Box<Charge>,
        answer: Answer,
    ) -> Self {
        let exact = Exact { id, at: job.compiled.shared.timer.now().elapsed, job, charge, answer };
        let permits: Vec<Part> = exact.permits().map(|part| part.changing("renew", 0)).collect();
        if !permits.is_empty() {
            node.permits
                .lock()
                .insert(exact.id.clone(), (Arc::clone(&exact.job.compiled), permits));
        }
        Self { node: Arc::clone(node), paid: Paid::Exact(Box::new(exact)) }
    }

    #[cfg(feature = "tower")]
    pub(super) fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// Decides the fate of each charge but the permits, by its limit.
    fn resolve(&mut self, fate: impl Fn(&Spec) -> Fate) -> Changes {
        let mut parts = Vec::new();
        match &mut self.paid {
            Paid::Locally(_) => Changes::default(),
            Paid::Exact(exact) => {
                let Exact { job, answer, id, .. } = &mut **exact;
                for (part, reading) in job
                    .parts
                    .iter()
                    .zip(&mut answer.readings)
                    .filter(|(_, reading)| reading.charged)
                {
                    let (Fate::Settled(real), false) = (
                        fate(&job.compiled.terms().limits[part.limit]),
                        matches!(reading.rule, Rule::Permits { .. }),
                    ) else {
                        continue;
                    };
                    if real < part.cost && (real == 0 || !reading.rule.ignores_cost()) {
                        parts.extend(part.refunding(reading, part.cost - real));
                    } else if real > part.cost
                        && part.owner.is_some()
                        && !reading.rule.ignores_cost()
                    {
                        parts.push(part.changing("force", real - part.cost));
                    }
                    reading.charged = false;
                }
                Changes::of(&job.compiled, answer.plan, parts, id)
            }
            Paid::Leased { compiled, charge, at, open } => {
                let (job, program) =
                    (Job::of(Arc::clone(compiled), charge), &compiled.buckets[charge.bucket]);
                for part in &job.parts {
                    let place = job.step_of(part.limit).filter(|&place| *open >> place & 1 == 1);
                    let (Some(place), Fate::Settled(real)) =
                        (place, fate(&compiled.terms().limits[part.limit]))
                    else {
                        continue;
                    };
                    let step = &program.steps[place];
                    self.node.leases.put_back(
                        step,
                        charge.key_of(step),
                        part.cost.saturating_sub(real),
                        *at,
                    );
                    parts.extend(
                        (real > part.cost).then(|| part.changing("force", real - part.cost)),
                    );
                    *open &= !(1 << place);
                }
                Changes::of(compiled, self.node.leases.answer(&job).plan, parts, "")
            }
        }
    }

    /// Refunds what `ending` does, except for the permits.
    pub(super) fn give_back(&mut self, ending: Ending) -> Changes {
        if let Paid::Locally(grant) = &mut self.paid {
            grant.give_back(ending);
        }
        self.resolve(|spec| match ending {
            Ending::Refund => Fate::Settled(0),
            _ if spec.is_refunded_on(ending) => Fate::Settled(0),
            _ => Fate::Open,
        })
    }

    /// Settles units for good while the grant goes on.
    pub(super) fn adjust(&mut self, settlement: &Settlement) -> Result<Changes, Error> {
        match &mut self.paid {
            Paid::Locally(grant) => grant.adjust(settlement)?,
            Paid::Exact(exact) => exact.charge.can_settle(settlement)?,
            Paid::Leased { charge, .. } => charge.can_settle(settlement)?,
        }
        Ok(self.resolve(|spec| {
            settlement
                .costs
                .iter()
                .rfind(|(unit, _)| unit.0 == spec.unit.id())
                .map_or(Fate::Open, |&(_, real)| Fate::Settled(real))
        }))
    }

    fn leave(&mut self) -> Changes {
        let Paid::Exact(exact) = &mut self.paid else { return Changes::default() };
        let parts: Vec<Part> = exact.permits().map(|part| part.changing("leave", 0)).collect();
        if !parts.is_empty() {
            self.node.permits.lock().remove(&exact.id);
            exact.answer.readings.iter_mut().for_each(|reading| reading.charged = false);
        }
        Changes::of(&exact.job.compiled, exact.answer.plan, parts, &exact.id)
    }

    async fn end(mut self, changes: Changes) -> Result<(), Error> {
        let Some(sending) = changes.and(self.leave()).spawn(&self.node) else { return Ok(()) };
        sending.await.map_err(failed)?
    }

    /// Ends the grant as a success, as dropping it does, but waits until its permits are back.
    ///
    /// # Errors
    ///
    /// If Redis does not answer. The permits then return when their leases end.
    pub async fn finish(self) -> Result<(), Error> {
        self.end(Changes::default()).await
    }

    /// See [`crate::Grant::fail`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer. The charges may then stay.
    pub async fn fail(mut self) -> Result<(), Error> {
        let changes = self.give_back(Ending::Failure);
        self.end(changes).await
    }

    /// See [`crate::Grant::refund`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer. The charges may then stay.
    pub async fn refund(mut self) -> Result<(), Error> {
        let changes = self.give_back(Ending::Refund);
        self.end(changes).await
    }

    /// See [`crate::Grant::settle`].
    ///
    /// # Errors
    ///
    /// If the request had no cost or had one in another unit, or Redis does not answer.
    pub async fn settle(self, cost: u64) -> Result<(), Error> {
        self.settle_as(Settlement::plain(cost)).await
    }

    /// See [`crate::Grant::settle_units`].
    ///
    /// # Errors
    ///
    /// If the request had no cost in one of the units, or Redis does not answer.
    pub async fn settle_units(
        self,
        costs: impl IntoIterator<Item = (Unit, u64)>,
    ) -> Result<(), Error> {
        self.settle_as(Settlement::of(costs)).await
    }

    async fn settle_as(mut self, settlement: Settlement) -> Result<(), Error> {
        match self.adjust(&settlement) {
            Ok(changes) => self.end(changes).await,
            Err(error) => self.finish().await.and(Err(error)),
        }
    }

    /// Where the request's keys stood when it was admitted. For leased limits, that is as of this
    /// server's last block. It has no statuses if [`Outage::Admit`](super::Outage) admitted it.
    pub fn usage(&self) -> Usage {
        match &self.paid {
            Paid::Exact(exact) => exact.job.usage(&exact.answer),
            Paid::Locally(grant) => grant.usage(),
            Paid::Leased { compiled, charge, .. } => {
                let job = Job::of(Arc::clone(compiled), charge);
                job.usage(&self.node.leases.answer(&job))
            }
        }
    }

    /// See [`crate::Grant::shadow_denials`].
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        self.usage().shadow_denials().collect::<Vec<_>>().into_iter()
    }

    /// See [`crate::Grant::time_left`].
    pub fn time_left(&self) -> Option<Duration> {
        let exact = match &self.paid {
            Paid::Exact(exact) => exact,
            Paid::Locally(grant) => return grant.time_left(),
            Paid::Leased { .. } => return None,
        };
        let compiled = &exact.job.compiled;
        let max_hold = |part: &Part| match &compiled.terms().limits[part.limit] {
            Spec { shape: Shape::Concurrency { max_hold }, shadow: false, .. } => *max_hold,
            _ => None,
        };
        let deadline = exact.at + exact.permits().filter_map(max_hold).min()?;
        Some(Duration::from_nanos(deadline.saturating_sub(compiled.shared.timer.now().elapsed)))
    }
}

impl Exact {
    fn permits(&self) -> impl Iterator<Item = &Part> {
        let held = self.job.parts.iter().zip(&self.answer.readings);
        held.filter(|(_, reading)| reading.charged && matches!(reading.rule, Rule::Permits { .. }))
            .map(|(part, _)| part)
    }
}

impl Drop for Grant {
    #[inline]
    fn drop(&mut self) {
        if matches!(self.paid, Paid::Exact(_)) {
            self.leave().spawn(&self.node);
        }
    }
}

impl fmt::Debug for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let usage = self.usage();
        f.debug_struct("Grant")
            .field("bucket", &usage.bucket())
            .field("plan", &usage.plan())
            .finish_non_exhaustive()
    }
}
