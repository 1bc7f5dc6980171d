//! A policy whose counts are in Redis.

use super::grant::Grant;
use super::health::Health;
use super::job::Job;
use super::options::{Options, Outage};
use super::rows::Mode;
use super::shared::Shared;
use crate::decide::{Bucket, Plan, Request, Subject, Unit};
use crate::denied::{Denied, Reason};
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use crate::policy::Policy;
use crate::report::{Stats, Usage};
use crate::wait::Wait;
use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Enforces a [`Policy`] together with every engine that has the same Redis and prefix. Clones
/// share their connections. Its calls are those of [`crate::Engine`].
#[derive(Clone)]
pub struct Engine {
    pub(super) shared: Arc<Shared>,
}

impl Engine {
    /// Connects, and proves that Redis can decide. From then on it reconnects by itself.
    ///
    /// # Errors
    ///
    /// If an option is bad, or Redis cannot be reached or cannot decide. The error names the cause:
    /// the password, a right that the user lacks, a replica, the version, or the wrong mode.
    pub async fn connect(policy: Policy, options: Options) -> Result<Self, Error> {
        let engine = Self::connect_lazy(policy, options)?;
        engine.shared.client.router.connected().await?;
        Ok(engine)
    }

    /// Like [`connect`](Self::connect), but it does not wait for Redis. Until Redis can decide, it
    /// answers by its [`Outage`], and [`health`](Self::health) says why.
    ///
    /// # Errors
    ///
    /// If an option is bad, or this thread is in no Tokio runtime.
    pub fn connect_lazy(policy: Policy, options: Options) -> Result<Self, Error> {
        Ok(Self { shared: Shared::start(policy, options)? })
    }

    /// Whether Redis can decide, the last error, and figures of the calls. It does not ask Redis:
    /// a connection that is idle is tested each second.
    pub fn health(&self) -> Health {
        self.shared.client.router.health()
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.shared.local.policy()
    }

    /// Puts another policy in force on this server. A limit that keeps its name, kind, subject and
    /// window keeps its keys in Redis.
    pub fn reload(&self, policy: Policy) {
        self.shared.local.reload(policy);
    }

    /// See [`crate::Engine::bucket`].
    ///
    /// # Errors
    ///
    /// If the policy has no such bucket.
    pub fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        self.shared.local.bucket(name)
    }

    /// See [`crate::Engine::subject`].
    ///
    /// # Errors
    ///
    /// If the policy has no such subject.
    pub fn subject(&self, name: &str) -> Result<Subject, Error> {
        self.shared.local.subject(name)
    }

    /// See [`crate::Engine::unit`].
    ///
    /// # Errors
    ///
    /// If the policy has no such unit.
    pub fn unit(&self, name: &str) -> Result<Unit, Error> {
        self.shared.local.unit(name)
    }

    /// See [`crate::Engine::plan`].
    ///
    /// # Errors
    ///
    /// If the policy has no such plan.
    pub fn plan(&self, name: &str) -> Result<Plan, Error> {
        self.shared.local.plan(name)
    }

    /// Charges every limit of the request's bucket, or none. Dropping the future gives back
    /// whatever it took.
    ///
    /// # Errors
    ///
    /// If a limit does not admit the request, a subject is missing, or Redis does not answer and
    /// the [`Outage`] says to deny.
    #[inline]
    pub async fn check<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<Grant, Denied> {
        let deciding = match self.shared.admit_now(self.shared.open(request.borrow())) {
            Ok(grant) => return Ok(grant),
            Err(opened) => Box::pin(self.shared.check(opened)),
        };
        deciding.await.map_err(|(denied, _)| denied)
    }

    /// Like [`check`](Self::check), but waits its turn behind this server's other callers whom the
    /// same limit and key holds up. Dropping the future gives up its place.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, its queue is full, or Redis does not answer and the
    /// [`Outage`] says to deny.
    pub async fn wait<'r>(
        &self,
        request: impl Borrow<Request<'r>>,
        wait: Wait,
    ) -> Result<Grant, Denied> {
        let request = request.borrow().clone();
        let waiting = Box::pin(self.shared.wait(|| self.shared.open(&request), wait));
        waiting.await.map_err(|(denied, _)| denied)
    }

    /// The answer that Redis would give a check. It charges nothing, and does not count what
    /// servers have leased as free.
    ///
    /// # Errors
    ///
    /// As for [`check`](Self::check).
    pub async fn peek<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<(), Denied> {
        let mut opened = self.shared.open(request.borrow());
        let job = opened.job();
        match self.shared.peek(&job).await {
            Ok(denial) => denial.map_or(Ok(()), |(denied, _)| Err(denied)),
            Err(_) => match self.shared.outage_of(&job)? {
                Outage::Deny => Err(Denied::because(Reason::Unavailable)),
                Outage::Admit => Ok(()),
                Outage::LocalShare(_) => job.compiled.peek(&mut opened.charge),
            },
        }
    }

    async fn read(&self, job: Job) -> Result<Usage, Error> {
        Ok(job.usage(&self.shared.decide(&job, Mode::Peek, "").await?))
    }

    /// See [`crate::Engine::usage_for`].
    ///
    /// # Errors
    ///
    /// If Redis does not answer.
    pub async fn usage_for<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<Usage, Error> {
        let job = self.shared.open(request.borrow()).job();
        self.read(job).await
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

    pub(super) fn job_of_key(&self, plan: Option<Plan>, subject: Subject, key: KeyBuf) -> Job {
        let compiled = self.shared.compiled();
        let plan = compiled.plan_of(plan);
        Job::of_key(compiled, plan, subject, key)
    }

    /// This server's decisions. The keys and the memory are those of its local share.
    pub fn stats(&self) -> Stats {
        Stats { unavailable: self.shared.unavailable.load(Relaxed), ..self.shared.local.stats() }
    }

    /// Gives back what this server has leased and not spent. Call it before shutting down.
    ///
    /// # Errors
    ///
    /// If Redis does not answer in time. The units are then returned once it does, if the runtime
    /// still runs.
    pub async fn return_leases(&self) -> Result<(), Error> {
        self.shared.leases.give_up_all(&self.shared.client).await
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("options", self.shared.client.options())
            .finish_non_exhaustive()
    }
}
