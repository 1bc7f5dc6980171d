//! A whole policy, with plans, routes and reload.

mod accounts;
mod reload;

use crate::decide::{
    Bucket, Charge, CompiledPolicy, Grant, Options, Plan, PolicyRef, Request, Subject, Unit,
};
use crate::denied::Denied;
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use crate::policy::Policy;
use crate::report::{Stats, Usage};
use crate::status::Status;
use reload::Current;
use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

/// Enforces a [`Policy`]. Clones share their state.
///
/// Names resolve to `Copy` handles once, so that a request compares no strings.
///
/// ```
/// use ratewell::{Engine, Limit, Policy, Request};
///
/// let policy = Policy::builder()
///     .plans(["free", "pro"])
///     .plans_by("user")
///     .limit(Limit::monthly(1_000).max_for("pro", 500_000).per("user").unit("tokens"))
///     .limit(Limit::concurrent(2).per("user"))
///     .build()?;
/// let engine = Engine::new(policy);
/// let (all, user, tokens) = (engine.bucket("default")?, engine.subject("user")?, engine.unit("tokens")?);
///
/// let request = Request::new(all).subject(user, 42).cost(tokens, 4_000);
/// assert!(engine.check(&request).is_err());
/// engine.assign(42, engine.plan("pro")?)?;
/// engine.check(&request)?.settle_units([(tokens, 1_250)])?;
/// assert_eq!(engine.usage(user, 42).limit("monthly").unwrap().used(), 1_250);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Engine {
    current: Arc<Current>,
}

impl Engine {
    /// An engine with the default [`Options`].
    pub fn new(policy: Policy) -> Self {
        Self::with_options(policy, Options::new())
            .expect("the default options are valid, and reserve no memory")
    }

    /// An engine with its own clock, cap on keys or alerts.
    ///
    /// # Errors
    ///
    /// If an option is out of its range.
    pub fn with_options(policy: Policy, options: Options) -> Result<Self, Error> {
        CompiledPolicy::new(policy, options, true).map(Self::over)
    }

    pub(crate) fn over(compiled: impl Into<Arc<CompiledPolicy>>) -> Self {
        Self { current: Arc::new(Current::new(compiled.into())) }
    }

    /// The compiled policy in force.
    #[inline]
    pub(crate) fn compiled(&self) -> arc_swap::Guard<Arc<CompiledPolicy>> {
        self.current.load()
    }

    /// The policy in force.
    pub fn policy(&self) -> Policy {
        self.compiled().policy.clone()
    }

    /// Puts another policy in force, while requests go on.
    ///
    /// A limit that keeps its name, kind, subject and window keeps its usage and its overrides, and
    /// its new max applies at once. Assignments stay as long as `plans_by` does. Handles and grants
    /// from before remain valid. A bad file never becomes a `Policy`, so it changes nothing.
    pub fn reload(&self, policy: Policy) {
        self.current.reload(policy);
    }

    /// The handle of a bucket. Names ignore letter case.
    ///
    /// # Errors
    ///
    /// If the policy has no such bucket.
    pub fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        self.compiled().policy.bucket_named(name)
    }

    /// The handle of a subject.
    ///
    /// # Errors
    ///
    /// If no limit counts per that subject, and plans are not assigned to it.
    pub fn subject(&self, name: &str) -> Result<Subject, Error> {
        self.compiled().policy.subject_named(name)
    }

    /// The handle of a unit.
    ///
    /// # Errors
    ///
    /// If no limit counts that unit, and it is not `requests`.
    pub fn unit(&self, name: &str) -> Result<Unit, Error> {
        self.compiled().policy.unit_named(name)
    }

    /// The handle of a plan.
    ///
    /// # Errors
    ///
    /// If the policy has no such plan.
    pub fn plan(&self, name: &str) -> Result<Plan, Error> {
        self.compiled().policy.plan_named(name)
    }

    /// Charges every limit of the request's bucket, or none. It takes a [`Request`] or a reference
    /// to one. For keys that are already stored, it takes no lock and allocates nothing.
    ///
    /// # Errors
    ///
    /// If a limit does not admit the request, a subject that one needs is missing, or there is no
    /// room for a new key.
    #[inline]
    pub fn check<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<Grant<'_>, Denied> {
        self.check_request(request.borrow())
    }

    fn check_request(&self, request: &Request<'_>) -> Result<Grant<'_>, Denied> {
        Grant::check(
            || PolicyRef::Guard(self.compiled()),
            |compiled, charge| compiled.open(request, charge),
        )
    }

    /// The answer that [`check`](Self::check) would give. It charges and stores nothing.
    ///
    /// # Errors
    ///
    /// As for [`check`](Self::check).
    pub fn peek<'r>(&self, request: impl Borrow<Request<'r>>) -> Result<(), Denied> {
        let (compiled, mut charge) = (self.compiled(), Charge::default());
        compiled.open(request.borrow(), &mut charge);
        compiled.peek(&mut charge)
    }

    /// Where a request's keys stand against each limit that it has a cost in. It charges nothing.
    pub fn usage_for<'r>(&self, request: impl Borrow<Request<'r>>) -> Usage {
        self.compiled().usage_for(request.borrow())
    }

    /// Where a key stands against every limit that counts per `subject`, on the plan assigned to
    /// it, or else the first.
    pub fn usage<'k>(&self, subject: Subject, key: impl Into<Key<'k>>) -> Usage {
        self.compiled().usage(subject.0, KeyBuf::new(key), None)
    }

    /// Like [`usage`](Self::usage), on a plan that requests name or another subject is assigned.
    pub fn usage_on<'k>(&self, plan: Plan, subject: Subject, key: impl Into<Key<'k>>) -> Usage {
        let compiled = self.compiled();
        compiled.usage(subject.0, KeyBuf::new(key), compiled.plan_of(Some(plan)))
    }

    /// Every key of `subject` that has usage, a plan or an anchor, in no order. It runs beside
    /// traffic and blocks none; a key that is stored or reclaimed meanwhile may be left out, or come twice.
    pub fn keys(&self, subject: Subject) -> impl Iterator<Item = (KeyBuf, Usage)> + Send + use<> {
        Arc::clone(&self.compiled()).keys(subject.0)
    }

    /// The `count` keys that use most of a limit, heaviest first. It reads every key.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that name.
    pub fn heaviest(&self, limit: &str, count: usize) -> Result<Vec<(KeyBuf, Status)>, Error> {
        self.compiled().heaviest(limit, count)
    }

    /// The decisions so far, and the keys and memory in use.
    pub fn stats(&self) -> Stats {
        self.current.stats()
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("plans", &self.compiled().terms().plans)
            .finish_non_exhaustive()
    }
}
