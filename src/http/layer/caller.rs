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
    bucket: Option<Bucket>,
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
        self.subjects.push((subject, KeyBuf::new(key)));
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

    /// All that `request` says but its route.
    pub(super) fn of(request: &Request<'_>) -> Self {
        let bucket = if let Target::Bucket(bucket) = request.target { Some(bucket) } else { None };
        let mut caller = Self { plan: request.plan, anchor: request.anchor, bucket, ..Self::new() };
        request.subjects.for_each(|&(subject, key)| caller.subjects.push((subject, key.to_buf())));
        request.costs.for_each(|&cost| caller.costs.push(cost));
        caller
    }

    pub(super) fn add_to<'a>(&'a self, request: &mut Request<'a>) {
        request.target = self.bucket.map_or(request.target, Target::Bucket);
        request.plan = self.plan.or(request.plan);
        request.anchor = self.anchor.or(request.anchor);
        for (subject, key) in &self.subjects {
            request.subjects.push((*subject, key.into()));
        }
        self.costs.iter().for_each(|&cost| request.costs.push(cost));
    }

    pub(super) fn request<'a>(&'a self, method: &'a str, path: &'a str) -> Request<'a> {
        let mut request = Request::route(method, path);
        self.add_to(&mut request);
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
