//! One request's way to an answer: from a leased block, the denial cache, Redis, or the outage.

use super::charges::Charges;
use super::denials::Known;
use super::grant::{Grant, Opened, Paid};
use super::job::Job;
use super::lease::{self, Receipts};
use super::options::Outage;
use super::rows::Mode;
use super::shared::Shared;
use crate::decide::{Charge, Request};
use crate::denied::{Denied, Reason};
use crate::error::Error;
use crate::report::Usage;
use std::sync::Arc;
use tokio::time::timeout;

/// A grant, or a denial and where its request stands.
pub(crate) type Verdict = Result<Grant, (Denied, Usage)>;

impl Shared {
    #[inline]
    pub(super) fn open(&self, request: &Request<'_>) -> Box<Opened> {
        let (compiled, charge) = (self.local.compiled(), Charge::default());
        let mut opened =
            Box::new(Opened { compiled, charge, is_leased: false, receipts: Receipts::new() });
        opened.compiled.open(request, &mut opened.charge);
        opened
    }

    /// Admits the request from this server's blocks, or gives it back to be decided.
    #[inline]
    pub(super) fn admit_now(
        self: &Arc<Self>,
        mut request: Box<Opened>,
    ) -> Result<Grant, Box<Opened>> {
        let Opened { compiled, charge, receipts, is_leased } = &mut *request;
        match self.leases.pay(&self.client, compiled, charge, receipts) {
            lease::Paid::Yes { runs_low } => {
                if runs_low {
                    let (shared, job) = (Arc::clone(self), request.job());
                    self.client.runtime.spawn(async move {
                        shared.leases.fetch_ahead(&shared.client, &job).await
                    });
                }
                return Ok(self.admit(request, Paid::Leased));
            }
            lease::Paid::Short => *is_leased = true,
            lease::Paid::NotLeased => {}
        }
        Err(request)
    }

    /// Makes the grant, and counts the admission.
    #[inline]
    pub(super) fn admit(self: &Arc<Self>, mut request: Box<Opened>, paid: Paid) -> Grant {
        if let Paid::Shared(charges) = &paid {
            (request.charge.plan, request.charge.shadowed) =
                (charges.usage.plan, charges.usage.shadowed);
        }
        if !matches!(paid, Paid::LocalShare(_)) {
            let Opened { compiled, charge, .. } = &*request;
            compiled.count_admitted_by(&compiled.buckets[charge.bucket], charge, |step| {
                let Paid::Shared(charges) = &paid else { return None };
                charges.refusal_by(step.limit.index)
            });
        }
        Grant::new(self, request, paid)
    }

    /// Decides a request that `admit_now` gave back, and counts the decision.
    pub(super) async fn check(self: &Arc<Self>, mut request: Box<Opened>) -> Verdict {
        let (job, life) = (request.job(), self.client.options().denial_cache);
        let paid = match self.denials.recall(&job, &self.client.changes, life) {
            Some(known) => Err(known),
            None => self.pay(&mut request, &job).await,
        };
        let paid = paid.inspect_err(|denial| request.count_denial(denial))?;
        Ok(self.admit(request, paid))
    }

    /// Like `check`, but it recalls no denial and counts none: a waiter tries many times.
    pub(super) async fn pay(
        &self,
        request: &mut Opened,
        job: &Job,
    ) -> Result<Paid, (Denied, Usage)> {
        job.validate().map_err(|denied| job.refused(denied))?;
        let paid = match request.is_leased {
            true => self.pay_from_blocks(request, job).await,
            false => self.pay_in_redis(request, job).await,
        };
        paid.unwrap_or_else(|error| match self.count_outage(job, &error)? {
            Outage::Deny => Err(job.refused(Denied::because(Reason::Unavailable))),
            Outage::Admit => {
                let usage = job.usage(&job.unanswered());
                Ok(Paid::Shared(Box::new(Charges::new(job, request.new_id(self), usage))))
            }
            Outage::LocalShare(_) => {
                Ok(Paid::LocalShare(Box::new(request.check_locally(request.charge.clone())?)))
            }
        })
    }

    async fn pay_from_blocks(
        &self,
        request: &mut Opened,
        job: &Job,
    ) -> Result<Result<Paid, (Denied, Usage)>, Error> {
        let paying =
            timeout(self.client.options().timeout, self.leases.pay_fetching(&self.client, job));
        let (answer, receipts) = paying.await.map_err(|_| self.client.router.timed_out())??;
        request.receipts = receipts;
        self.observe(job, &answer);
        Ok(job.denial(&answer).map_or(Ok(Paid::Leased), |denied| Err((denied, job.usage(&answer)))))
    }

    async fn pay_in_redis(
        &self,
        request: &Opened,
        job: &Job,
    ) -> Result<Result<Paid, (Denied, Usage)>, Error> {
        let (timer, id) = (&job.compiled.shared.timer, request.new_id(self));
        let (version, asked_at) = (self.client.changes.version(), timer.now().elapsed);
        let answer = self.decide(job, Mode::Check, &id).await?;
        let usage = job.usage(&answer);
        if let Some(denied) = job.denial(&answer) {
            let answered_at = timer.now().elapsed;
            let known = Known {
                job: job.clone(),
                denied,
                usage: usage.clone(),
                version,
                asked_at,
                answered_at,
            };
            self.denials.remember(known, self.client.options().denial_cache);
            return Ok(Err((denied, usage)));
        }
        let mut charges = Box::new(Charges::new(job, id, usage));
        charges.add(self, job, &answer);
        Ok(Ok(Paid::Shared(charges)))
    }

    /// The answer that Redis would give a check, and where the request stands.
    pub(super) async fn peek(&self, job: &Job) -> Result<Option<(Denied, Usage)>, Error> {
        if let Err(denied) = job.validate() {
            return Ok(Some(job.refused(denied)));
        }
        let mut answer = self.decide(job, Mode::Peek, "").await?;
        for (part, reading) in job.parts.iter().zip(&mut answer.readings) {
            reading.foresee_lockout(part.spec(&job.compiled), answer.account.plan);
        }
        Ok(job.denial(&answer).map(|denied| (denied, job.usage(&answer))))
    }
}
