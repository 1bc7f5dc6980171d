//! What a server knows of a request that the layer cannot.

use crate::clock::unix_seconds;
use crate::decide::{Bucket, Plan, Request, Subject, Target, Unit};
use crate::key::{Key, KeyBuf};
use crate::name::{Name, NameId};
use smallvec::SmallVec;
use std::fmt;
use std::sync::LazyLock;
use std::time::SystemTime;

/// The subject that limits count per unless they name another.
pub(super) static KEY: LazyLock<Subject> =
    LazyLock::new(|| Subject(Name::new("subject", "key").expect("it is a valid name").id()));

/// Who makes a request, on which plan and at what cost.
///
/// Return one from the closure of [`RateLimitLayer::caller`](super::RateLimitLayer::caller), or
/// have your authentication put one in the request's extensions. Whatever is given twice, the later
/// counts.
///
/// ```
/// use ratewell::http::Caller;
/// # use ratewell::{Engine, Limit, Policy};
/// # let limit = Limit::daily(10).per("user");
/// # let engine = Engine::new(Policy::builder().plans(["free", "pro"]).limit(limit).build()?);
/// # let mut request = http::Request::new(());
///
/// let (user, pro) = (engine.subject("user")?, engine.plan("pro")?);
/// request.extensions_mut().insert(Caller::new().subject(user, 42).plan(pro));
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Caller {
    subjects: SmallVec<[(Subject, KeyBuf); 2]>,
    costs: SmallVec<[(Unit, u64); 2]>,
    plan: Option<Plan>,
    /// In seconds since the Unix epoch.
    anchor: Option<u64>,
    pub(super) bucket: Option<Bucket>,
}

impl Caller {
    /// A caller of whom nothing is known.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives a [`Limiter`](crate::Limiter)'s key, or the value of an engine's subject `key`.
    #[inline]
    pub fn key<'k>(self, key: impl Into<Key<'k>>) -> Self {
        self.subject(*KEY, key)
    }

    /// Gives the value of a subject.
    #[inline]
    pub fn subject<'k>(mut self, subject: Subject, key: impl Into<Key<'k>>) -> Self {
        self.set(subject, KeyBuf::new(key));
        self
    }

    /// Gives the cost for a [`Limiter`](crate::Limiter), or an engine's cost in `requests`.
    #[inline]
    pub fn requests(self, cost: u64) -> Self {
        self.cost(Unit(NameId::REQUESTS), cost)
    }

    /// Gives the cost in a unit, in place of the route's.
    #[inline]
    pub fn cost(mut self, unit: Unit, cost: u64) -> Self {
        self.costs.push((unit, cost));
        self
    }

    /// Names the plan, in place of the one that is assigned.
    #[inline]
    pub fn plan(mut self, plan: Plan) -> Self {
        self.plan = Some(plan);
        self
    }

    /// Names the customer's [billing anchor](crate::Limit::anchor_billing), in place of the one
    /// that is stored.
    pub fn anchor(mut self, anchor: SystemTime) -> Self {
        self.anchor = Some(unix_seconds(anchor));
        self
    }

    /// Names the bucket. The policy's routes, and so their costs, then play no part.
    #[inline]
    pub fn bucket(mut self, bucket: Bucket) -> Self {
        self.bucket = Some(bucket);
        self
    }

    #[inline]
    pub(super) fn set(&mut self, subject: Subject, key: KeyBuf) {
        self.subjects.push((subject, key));
    }

    pub(super) fn extend(&mut self, later: &Self) {
        self.subjects.extend_from_slice(&later.subjects);
        self.costs.extend_from_slice(&later.costs);
        self.plan = later.plan.or(self.plan);
        self.anchor = later.anchor.or(self.anchor);
        self.bucket = later.bucket.or(self.bucket);
    }

    #[inline]
    pub(super) fn request<'a>(&'a self, method: &'a str, path: &'a str) -> Request<'a> {
        let target = self.bucket.map_or(Target::Route { method, path }, Target::Bucket);
        let mut request = Request::to(target);
        (request.plan, request.anchor) = (self.plan, self.anchor);
        for (subject, key) in &self.subjects {
            request.subjects.push((*subject, key.into()));
        }
        self.costs.iter().for_each(|&cost| request.costs.push(cost));
        request
    }
}

// It leaves the keys out, which may be secret.
impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subjects: Vec<_> = self.subjects.iter().map(|(subject, _)| subject).collect();
        f.debug_struct("Caller")
            .field("subjects", &subjects)
            .field("costs", &self.costs)
            .field("plan", &self.plan)
            .field("anchor", &self.anchor)
            .field("bucket", &self.bucket)
            .finish()
    }
}
