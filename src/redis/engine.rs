//! The third door: a policy whose counts are in Redis.

use super::call::{OnPlan, Owner, Part};
use super::exact::Job;
use super::grant::Changes;
use super::lease::Paid;
use super::node::Node;
use super::{Grant, Options, Outage};
use crate::decide::{
    self, Bucket, Charge, CompiledPolicy, Plan, PolicyRef, Request, Subject, Unit,
};
use crate::denied::{Denied, Reason};
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use crate::policy::Policy;
use crate::report::{Stats, Usage};
use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Enforces a [`Policy`] together with every engine that has the same Redis and prefix. Clones
/// share their connection. Its calls are those of [`crate::Engine`].
#[derive(Clone)]
pub struct Engine {
    pub(super) node: Arc<Node>,
}

/// A grant, or a denial and where its request stands.
pub(super) type Verdict = Result<Grant, (Denied, Usage)>;

/// A purse that other requests empty this many times in a row is passed over.
const LEASE_TRIES: usize = 4;

impl Engine {
    /// Connects. From then on it reconnects by itself.
    ///
    /// # Errors
    ///
    /// If an option is bad, or Redis cannot be reached.
    pub async fn connect(policy: Policy, options: Options) -> Result<Self, Error> {
        Ok(Self { node: Node::start(policy, options).await? })
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.node.local.policy()
    }

    /// Puts another policy in force on this server. A limit that keeps its name, kind, subject and
    /// window keeps its keys in Redis.
    pub fn reload(&self, policy: Policy) {
        self.node.local.reload(policy);
    }

    /// See [`crate::Engine::bucket`].
    ///
    /// # Errors
    ///
    /// If the policy has no such bucket.
    pub fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        self.node.local.bucket(name)
    }

    /// See [`crate::Engine::subject`].
    ///
    /// # Errors
    ///
    /// If the policy has no such subject.
    pub fn subject(&self, name: &str) -> Result<Subject, Error> {
        self.node.local.subject(name)
    }

    /// See [`crate::Engine::unit`].
    ///
    /// # Errors
    ///
    /// If the policy has no such unit.
    pub fn unit(&self, name: &str) -> Result<Unit, Error> {
        self.node.local.unit(name)
    }

    /// See [`crate::Engine::plan`].
    ///
    /// # Errors
    ///
    /// If the policy has no such plan.
    pub fn plan(&self, name: &str) -> Result<Plan, Error> {
        self.node.local.plan(name)
    }

    /// A box costs less than moving a charge in and out of futures.
    #[inline]
    pub(super) fn open(&self, request: &Request<'_>) -> (Arc<CompiledPolicy>, Box<Charge>) {
        let (compiled, mut charge) =
            (Arc::clone(&self.node.local.compiled()), Box::<Charge>::default());
        compiled.open(request, &mut charge);
        (compiled, charge)
    }

    /// Charges every limit of the request's bucket, or none. Dropping the future leaks no permit.
    ///
    /// # Errors
    ///
    /// If a limit does not admit the request, a subject is missing, or Redis does not answer and
    /// the [`Outage`] says to deny.
    #[inline]
    pub async fn check<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<Grant, Denied> {
        let remote = {
            let (compiled, charge) = self.open(request.borrow());
            match self.pay(&compiled, &charge) {
                Ok(at) => return Ok(Grant::leased(&self.node, compiled, charge, at)),
                Err(is_leased) => Box::pin(self.decide(compiled, charge, is_leased)),
            }
        };
        remote.await.map_err(|(denied, _)| denied)
    }

    /// Pays from this server's purses, and returns the wall time. If not, says whether it is leased.
    #[inline]
    pub(super) fn pay(&self, compiled: &Arc<CompiledPolicy>, charge: &Charge) -> Result<u64, bool> {
        let wall = compiled.shared.timer.now().wall;
        match self.node.leases.pay(compiled, charge, wall) {
            Paid::NotLeased => Err(false),
            Paid::Short => Err(true),
            Paid::Yes { runs_low } => {
                if runs_low {
                    let (node, job) =
                        (Arc::clone(&self.node), Job::of(Arc::clone(compiled), charge));
                    self.node.spawn(async move { node.refill(&job, true).await });
                }
                compiled.buckets[charge.bucket]
                    .counters
                    .iter()
                    .for_each(|counters| counters.admitted());
                Ok(wall)
            }
        }
    }

    pub(super) async fn decide(
        &self,
        compiled: Arc<CompiledPolicy>,
        charge: Box<Charge>,
        is_leased: bool,
    ) -> Verdict {
        let job = Job::of(Arc::clone(&compiled), &charge);
        if let Some(known) = job
            .is_complete()
            .err()
            .map(|denied| (denied, job.usage(&job.unanswered())))
            .or_else(|| self.node.denials.recall(&job))
        {
            return counted(&job, Err(known));
        }
        for _ in (0..LEASE_TRIES).filter(|_| is_leased) {
            match self.node.refill(&job, false).await {
                Ok(true) => {}
                Ok(false) => break,
                Err(_) => return self.without_redis(job, charge),
            }
            if let Ok(at) = self.pay(&compiled, &charge) {
                return Ok(Grant::leased(&self.node, compiled, charge, at));
            }
        }
        if compiled.buckets[charge.bucket].permits == 0 && !self.node.spans_slots(&job) {
            return self.exactly(job, charge).await;
        }
        // A task outlives a caller who hangs up. It undoes a denied request's earlier slots, or drops
        // the grant, which returns its permits.
        let (engine, unanswered) = (self.clone(), job.usage(&job.unanswered()));
        let decided = self.node.spawn(async move { engine.exactly(job, charge).await });
        decided.await.unwrap_or(Err((Denied::because(Reason::Unavailable), unanswered)))
    }

    async fn exactly(&self, job: Job, charge: Box<Charge>) -> Verdict {
        let (node, id, asked_at) =
            (&self.node, self.node.courier.next_id(), job.compiled.shared.timer.now().elapsed);
        let answer = match node.may_try() {
            _ if job.parts.is_empty() && matches!(job.plan, OnPlan::Known(_)) => {
                Ok(job.unanswered())
            }
            // A call that was not answered may still run, and this one follows it.
            Ok(()) => node.decide(&job, Some(&id)).await.inspect_err(|_| {
                Changes::of(&job.compiled, 0, job.leaving(), &id).spawn(node);
            }),
            Err(error) => Err(error),
        };
        let Ok(answer) = answer else { return self.without_redis(job, charge) };
        if let (OnPlan::AssignedTo(owner), Outage::LocalShare(_)) =
            (job.plan, node.options().outage)
        {
            // The local share has to know the plans when Redis cannot say.
            let plan = (answer.plan > 0).then(|| (job.compiled.terms().plans[answer.plan].id(), 0));
            drop(job.compiled.assign(owner.1, plan));
        }
        if let Some(denied) = job.denial(&answer) {
            let usage = job.usage(&answer);
            node.denials.remember(&job, denied, &usage, asked_at, node.options().denial_cache);
            return counted(&job, Err((denied, usage)));
        }
        let shadowed = job.usage(&answer).shadowed;
        job.compiled.buckets[charge.bucket].counters.iter().for_each(|counters| {
            counters.admitted();
            if shadowed != 0 {
                counters.shadow_denied(decide::bits(shadowed));
            }
        });
        Ok(Grant::exact(node, id, job, charge, answer))
    }

    fn without_redis(&self, job: Job, mut charge: Box<Charge>) -> Verdict {
        let (node, compiled, answer) = (&self.node, Arc::clone(&job.compiled), job.unanswered());
        node.unavailable.fetch_add(1, Relaxed);
        match node.options().outage {
            Outage::Deny if !job.parts.is_empty() => {
                counted(&job, Err((Denied::because(Reason::Unavailable), job.usage(&answer))))
            }
            Outage::Deny | Outage::Admit => {
                compiled.buckets[charge.bucket]
                    .counters
                    .iter()
                    .for_each(|counters| counters.admitted());
                Ok(Grant::exact(node, String::new(), job, charge, answer))
            }
            Outage::LocalShare(_) => match compiled.check(&mut charge, decide::Mode::default()) {
                Ok(alerting) => Ok(Grant::locally(
                    node,
                    decide::Grant::admitted(PolicyRef::Borrowed(&compiled), *charge, alerting),
                )),
                Err(denied) => counted(&job, Err((denied, compiled.usage_of(&charge)))),
            },
        }
    }

    /// The answer that Redis would give a check. It charges and stores nothing, and does not count
    /// what servers have leased as free.
    ///
    /// # Errors
    ///
    /// As for [`check`](Self::check).
    pub async fn peek<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<(), Denied> {
        let (compiled, mut charge) = self.open(request.borrow());
        let job = Job::of(compiled, &charge);
        job.is_complete()?;
        match (self.node.decide(&job, None).await, self.node.options().outage) {
            (Ok(answer), _) => job.denial(&answer).map_or(Ok(()), Err),
            (Err(_), Outage::Deny) => Err(Denied::because(Reason::Unavailable)),
            (Err(_), Outage::Admit) => Ok(()),
            (Err(_), Outage::LocalShare(_)) => job.compiled.peek(&mut charge),
        }
    }

    async fn read(&self, job: Job) -> Result<Usage, Error> {
        Ok(job.usage(&self.node.decide(&job, None).await?))
    }

    /// See [`crate::Engine::usage_for`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer.
    pub async fn usage_for<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<Usage, Error> {
        let (compiled, charge) = self.open(request.borrow());
        self.read(Job::of(compiled, &charge)).await
    }

    /// See [`crate::Engine::usage`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer.
    pub async fn usage<'k>(
        &self,
        subject: Subject,
        key: impl Into<Key<'k>>,
    ) -> Result<Usage, Error> {
        self.read(self.job_of_key(None, subject, KeyBuf::new(key))).await
    }

    /// See [`crate::Engine::usage_on`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer.
    pub async fn usage_on<'k>(
        &self,
        plan: Plan,
        subject: Subject,
        key: impl Into<Key<'k>>,
    ) -> Result<Usage, Error> {
        self.read(self.job_of_key(Some(plan), subject, KeyBuf::new(key))).await
    }

    /// Every limit that counts per `subject`.
    pub(super) fn job_of_key(&self, plan: Option<Plan>, subject: Subject, key: KeyBuf) -> Job {
        let compiled = Arc::clone(&self.node.local.compiled());
        let terms = compiled.terms();
        let owner = |name| Owner::new(&compiled, Some(name), key);
        let limits = terms.limits.iter().enumerate().filter_map(|(limit, spec)| {
            Some((limit, spec.subject.filter(|name| name.id() == subject.0)?))
        });
        let parts = limits
            .map(|(limit, name)| Part {
                limit,
                owner: Some(owner(name)),
                cost: 0,
                more: String::new(),
            })
            .collect();
        let plan = match compiled.plan_of(plan) {
            None if subject.0 == terms.plans_by.id() => OnPlan::AssignedTo(owner(terms.plans_by)),
            named => OnPlan::Known(named.unwrap_or(0)),
        };
        Job::new(compiled, None, plan, parts)
    }

    /// This server's decisions. The keys and the memory are those of its local share.
    pub fn stats(&self) -> Stats {
        Stats { unavailable: self.node.unavailable.load(Relaxed), ..self.node.local.stats() }
    }

    /// Gives back what this server has leased and not spent. Call it before shutting down.
    ///
    /// # Errors
    ///
    /// If Redis does not answer. The units then stay spent.
    pub async fn return_leases(&self) -> Result<(), Error> {
        self.node.return_leases_before(u64::MAX).await
    }
}

/// Counts a denial.
fn counted(job: &Job, verdict: Verdict) -> Verdict {
    if let (Err((denied, _)), Some(bucket)) = (&verdict, job.bucket) {
        let bucket = &job.compiled.buckets[bucket];
        let step = bucket.steps.iter().position(|step| Some(step.name) == denied.name());
        bucket.counters.iter().for_each(|counters| counters.denied(step));
    }
    verdict
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("options", self.node.options()).finish_non_exhaustive()
    }
}
