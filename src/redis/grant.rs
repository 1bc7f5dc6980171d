//! A request that a Redis engine admitted.

use super::charges::Charges;
use super::job::{Job, Lookup};
use super::lease::Receipts;
use super::options::Outage;
use super::rows::Mode;
use super::shared::Shared;
use super::transport::Reply;
use crate::decide::{
    self, Charge, CompiledPolicy, Ending, OwnedGrant, PolicyRef, Settlement, Step, Unit,
};
use crate::denied::{Denied, Reason};
use crate::error::Error;
use crate::limit::Kind;
use crate::name::NameId;
use crate::policy::Spec;
use crate::report::Usage;
use arc_swap::Guard;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// An admitted request, as a [`crate::Grant`] is. Its endings are async, and say if Redis failed.
/// Even then, what they give back is sent once Redis answers.
///
/// Dropping it keeps the charges, and returns its permits. While it lives they are renewed.
#[must_use = "its permits return as soon as it is dropped"]
pub struct Grant {
    shared: Arc<Shared>,
    request: Box<Opened>,
    paid: Paid,
}

/// A request, resolved against the policy in force. It is boxed, which costs less than moving it in
/// and out of futures.
pub(crate) struct Opened {
    /// A guard spares threads that check at once a shared reference count.
    pub(super) compiled: Guard<Arc<CompiledPolicy>>,
    pub(super) charge: Charge,
    /// Whether all its limits are leased.
    pub(super) is_leased: bool,
    /// What their blocks gave.
    pub(super) receipts: Receipts,
}

pub(super) enum Paid {
    /// From leased blocks. It becomes `Shared` when something is to be done with its charges.
    Leased,
    Shared(Box<Charges>),
    LocalShare(Box<OwnedGrant>),
}

impl Opened {
    pub(super) fn job(&self) -> Job {
        Job::of(&self.compiled, &self.charge)
    }

    /// An id for its permits, if it can have any.
    pub(super) fn new_id(&self, shared: &Shared) -> Arc<str> {
        match self.specs().any(|spec| spec.shape.kind() == Kind::Concurrency) {
            true => shared.client.router.next_id().into(),
            false => Arc::default(),
        }
    }

    fn specs(&self) -> impl Iterator<Item = &Spec> {
        let terms = self.compiled.terms();
        terms.buckets[self.charge.bucket].limits.iter().map(|&limit| &terms.limits[limit])
    }

    /// Decides a charge on the local share. That counts an admission, and no denial.
    pub(super) fn check_locally(&self, mut charge: Charge) -> Result<OwnedGrant, (Denied, Usage)> {
        match self.compiled.check(&mut charge, decide::Mode::default()) {
            Ok(()) => {
                Ok(crate::Grant::admitted(PolicyRef::Borrowed(&self.compiled), charge).into_owned())
            }
            Err(denied) => Err((denied, self.compiled.usage_of(&charge))),
        }
    }

    pub(super) fn count_denial(&mut self, (denied, usage): &(Denied, Usage)) {
        // A waiter's denial may be from before a reload.
        self.charge.plan = usage.plan.min(self.compiled.terms().plans.len() - 1);
        self.compiled.count_denied(&self.charge, *denied);
    }
}

impl Grant {
    #[inline]
    pub(super) fn new(shared: &Arc<Shared>, request: Box<Opened>, paid: Paid) -> Self {
        Self { shared: Arc::clone(shared), request, paid }
    }

    #[cfg(any(feature = "tower", feature = "actix"))]
    pub(super) fn runtime(&self) -> tokio::runtime::Handle {
        self.shared.client.runtime.clone()
    }

    /// Its charges in Redis, unless the local share admitted it.
    fn charges(&mut self) -> Option<&mut Charges> {
        if let Paid::Leased = self.paid {
            let job = self.request.job();
            let answer = self.shared.leases.answer(&job);
            let mut charges =
                Charges::new(&job, self.request.new_id(&self.shared), job.usage(&answer));
            charges.add_leased(&job, answer.account, &self.request.receipts);
            self.paid = Paid::Shared(Box::new(charges));
        }
        if let Paid::Shared(charges) = &mut self.paid { Some(charges) } else { None }
    }

    fn settle_each(&mut self, real: impl Fn(&Spec) -> Option<u64>) -> Vec<Reply> {
        if self.request.specs().all(|spec| real(spec).is_none()) {
            return Vec::new();
        }
        let shared = Arc::clone(&self.shared);
        self.charges().map(|charges| charges.settle(&shared, real)).unwrap_or_default()
    }

    fn refund_where(&mut self, is_refunded: impl Fn(&Spec) -> bool) -> Vec<Reply> {
        if let Paid::LocalShare(grant) = &mut self.paid {
            grant.give_back_where(&is_refunded);
        }
        self.settle_each(|spec| is_refunded(spec).then_some(0))
    }

    fn settle_to(&mut self, settlement: &Settlement) -> Result<Vec<Reply>, Error> {
        match &mut self.paid {
            Paid::LocalShare(grant) => grant.adjust(settlement)?,
            Paid::Leased | Paid::Shared(_) => self.request.charge.can_settle(settlement)?,
        }
        Ok(self.settle_each(|spec| {
            settlement
                .costs
                .iter()
                .rfind(|(unit, _)| unit.0 == spec.unit.id())
                .map(|&(_, real)| real)
        }))
    }

    /// Refunds these limits, except for the permits. It does not wait for Redis.
    #[cfg(any(feature = "tower", feature = "actix"))]
    pub(crate) fn give_back_where(&mut self, is_refunded: impl Fn(&Spec) -> bool) {
        self.refund_where(is_refunded);
    }

    /// Settles units for good while the grant goes on. It does not wait for Redis.
    #[cfg(any(feature = "tower", feature = "actix"))]
    pub(crate) fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        self.settle_to(settlement).map(drop)
    }

    /// Charges `cost` more, in `requests`. See [`charge_units`](Self::charge_units).
    ///
    /// # Errors
    ///
    /// As for `charge_units`.
    pub async fn charge(&mut self, cost: u64) -> Result<(), Denied> {
        self.charge_units([(Unit(NameId::REQUESTS), cost)]).await
    }

    /// Charges more while the work runs, to every limit in these units or to none. A size limit
    /// sees the running total, and a refund or a settlement covers all that was charged. It asks
    /// Redis even for a leased limit.
    ///
    /// # Errors
    ///
    /// If a limit does not admit it, a subject is missing, or Redis does not answer and the
    /// [`Outage`] says to deny. The grant goes on, with its earlier charges.
    pub async fn charge_units(
        &mut self,
        costs: impl IntoIterator<Item = (Unit, u64)>,
    ) -> Result<(), Denied> {
        let costs: Vec<_> = costs.into_iter().collect();
        self.charge_more(&costs).await.map_err(|(denied, _)| denied)
    }

    /// `charge_units`, whose denial says where the request stands.
    pub(crate) async fn charge_more(
        &mut self,
        costs: &[(Unit, u64)],
    ) -> Result<(), (Denied, Usage)> {
        if let Paid::LocalShare(grant) = &mut self.paid {
            return grant
                .charge_units(costs.iter().copied())
                .map_err(|denied| (denied, grant.usage()));
        }
        self.charge_in_redis(costs).await.inspect_err(|denial| self.request.count_denial(denial))
    }

    async fn charge_in_redis(&mut self, costs: &[(Unit, u64)]) -> Result<(), (Denied, Usage)> {
        let shared = Arc::clone(&self.shared);
        let Some(charges) = self.charges() else { return Ok(()) };
        let (id, account) = (Arc::clone(&charges.id), charges.account);
        let Opened { compiled, charge, .. } = &*self.request;
        let more = |unit: NameId| {
            costs.iter().rfind(|(given, _)| given.0 == unit).map_or(0, |&(_, cost)| cost)
        };
        let mut job = Job::with_costs(compiled, charge, |step: &Step, spec: &Spec| {
            let (before, more) = (charge.cost_of(step), more(spec.unit.id()));
            match spec.shape.kind() {
                Kind::Size if more > 0 => before.saturating_add(more),
                Kind::Concurrency | Kind::Interval if before > 0 => 0,
                _ => more,
            }
        });
        // A grant keeps to the plan that admitted it.
        if let Some(account) = account {
            job.account.plan = account.plan;
            job.lookup = job
                .lookup
                .filter(|lookup| lookup.anchor)
                .map(|lookup| Lookup { plan: false, ..lookup });
        }
        job.validate().map_err(|denied| job.refused(denied))?;

        match shared.decide(&job, Mode::Check, &id).await {
            Ok(answer) => {
                if let Some(denied) = job.denial(&answer) {
                    return Err((denied, job.usage(&answer)));
                }
                if let Some(charges) = self.charges() {
                    charges.add(&shared, &job, &answer);
                    charges.update_usage(job.usage(&answer));
                }
            }
            Err(error) => match shared.count_outage(&job, &error)? {
                Outage::Deny => return Err(job.refused(Denied::because(Reason::Unavailable))),
                Outage::Admit => {}
                Outage::LocalShare(_) => {
                    let mut extra = charge.clone();
                    self.request
                        .specs()
                        .for_each(|spec| extra.costs.set(spec.unit.id(), more(spec.unit.id())));
                    drop(self.request.check_locally(extra)?);
                }
            },
        }
        let totals = &mut self.request.charge.costs;
        for (place, &(unit, cost)) in costs.iter().enumerate() {
            if costs[place + 1..].iter().all(|&(later, _)| later != unit) {
                totals.set(unit.0, totals.of(unit.0).saturating_add(cost));
            }
        }
        Ok(())
    }

    fn leave(&mut self) -> Vec<Reply> {
        match std::mem::replace(&mut self.paid, Paid::Leased) {
            Paid::Shared(charges) => charges.leave(&self.shared),
            Paid::Leased | Paid::LocalShare(_) => Vec::new(),
        }
    }

    /// Returns the permits, and waits for them and for `replies`.
    async fn end(mut self, mut replies: Vec<Reply>) -> Result<(), Error> {
        replies.extend(self.leave());
        self.shared.client.confirm(replies).await
    }

    async fn end_as(self, ending: Ending) -> Result<(), Error> {
        self.end_refunding(|spec| spec.is_refunded_on(ending)).await
    }

    pub(crate) async fn end_refunding(
        mut self,
        which: impl Fn(&Spec) -> bool,
    ) -> Result<(), Error> {
        let replies = self.refund_where(which);
        self.end(replies).await
    }

    /// Ends the grant as dropping it does, but waits until its permits are back.
    ///
    /// # Errors
    ///
    /// If Redis does not answer in time.
    pub async fn finish(self) -> Result<(), Error> {
        self.end(Vec::new()).await
    }

    /// See [`crate::Grant::succeed`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer in time.
    pub async fn succeed(self) -> Result<(), Error> {
        self.end_as(Ending::Success).await
    }

    /// See [`crate::Grant::fail`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer in time.
    pub async fn fail(self) -> Result<(), Error> {
        self.end_as(Ending::Failure).await
    }

    /// See [`crate::Grant::refund`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer in time.
    pub async fn refund(self) -> Result<(), Error> {
        self.end_as(Ending::Refund).await
    }

    /// See [`crate::Grant::settle`].
    ///
    /// # Errors
    ///
    /// If the request had no cost or had one in another unit, or Redis does not answer in time.
    pub async fn settle(self, cost: u64) -> Result<(), Error> {
        self.settle_as(Settlement::plain(cost)).await
    }

    /// See [`crate::Grant::settle_units`].
    ///
    /// # Errors
    ///
    /// If the request had no cost in one of the units, or Redis does not answer in time.
    pub async fn settle_units(
        self,
        costs: impl IntoIterator<Item = (Unit, u64)>,
    ) -> Result<(), Error> {
        self.settle_as(Settlement::of(costs)).await
    }

    async fn settle_as(mut self, settlement: Settlement) -> Result<(), Error> {
        match self.settle_to(&settlement) {
            Ok(replies) => self.end(replies).await,
            Err(error) => self.finish().await.and(Err(error)),
        }
    }

    /// Where the request's keys stood when it was last charged. For leased limits, that is as of
    /// this server's last block. It has no statuses if [`Outage::Admit`] admitted it.
    pub fn usage(&self) -> Usage {
        match &self.paid {
            Paid::Shared(charges) => charges.usage.clone(),
            Paid::LocalShare(grant) => grant.usage(),
            Paid::Leased => self.shared.leases.usage(&self.request.compiled, &self.request.charge),
        }
    }

    /// See [`crate::Grant::shadow_denials`].
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        self.usage().shadow_denials().collect::<Vec<_>>().into_iter()
    }

    /// See [`crate::Grant::time_left`].
    pub fn time_left(&self) -> Option<Duration> {
        match &self.paid {
            Paid::Shared(charges) => {
                let now = self.request.compiled.shared.timer.now().elapsed;
                Some(Duration::from_nanos(charges.deadline()?.saturating_sub(now)))
            }
            Paid::LocalShare(grant) => grant.time_left(),
            Paid::Leased => None,
        }
    }
}

impl Drop for Grant {
    #[inline]
    fn drop(&mut self) {
        if let Paid::Shared(_) = self.paid {
            self.leave();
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
