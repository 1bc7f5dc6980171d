//! What a caller asks of an engine.

use super::compiled::CompiledPolicy;
use crate::clock::unix_seconds;
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use crate::list::List;
use crate::name::{self, Name, NameId};
use crate::policy::{Policy, Routed};
use crate::sync::prefetch;
use std::time::SystemTime;

macro_rules! handles {
    ($($(#[$doc:meta])* $name:ident)*) => {$(
        $(#[$doc])*
        ///
        /// It stands for the name, so it stays valid across reloads and between engines.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $name(pub(crate) NameId);
    )*};
}

handles! {
    /// A list of limits, from [`Engine::bucket`](crate::Engine::bucket). If a reload removes the
    /// bucket, its requests go to `default`.
    Bucket
    /// What limits count per, such as `user` or `ip`, from [`Engine::subject`](crate::Engine::subject).
    Subject
    /// What limits count, such as `tokens`, from [`Engine::unit`](crate::Engine::unit).
    Unit
    /// A plan, from [`Engine::plan`](crate::Engine::plan). If a reload removes the plan, it is as
    /// if it had not been named or assigned.
    Plan
}

/// One request to an [`Engine`](crate::Engine): a bucket or a route, who asks, and what it costs.
///
/// It allocates only for more than four subjects, or more than four costs.
///
/// ```
/// use ratewell::{Engine, Limit, Policy, Request};
///
/// let policy = Policy::builder()
///     .limit(Limit::daily(1_000).per("ip"))
///     .limit(Limit::monthly(50_000).per("user").unit("tokens"))
///     .build()?;
/// let engine = Engine::new(policy);
///
/// // Look the names up once.
/// let (bucket, tokens) = (engine.bucket("default")?, engine.unit("tokens")?);
/// let (user, ip) = (engine.subject("user")?, engine.subject("ip")?);
///
/// let request = Request::new(bucket).subject(user, "alice").subject(ip, "192.0.2.1");
/// assert!(engine.check(request.clone().cost(tokens, 40_000)).is_ok());
/// assert!(engine.check(request.cost(tokens, 20_000)).is_err());
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Request<'a> {
    pub(crate) target: Target<'a>,
    pub(crate) plan: Option<Plan>,
    /// In seconds since the Unix epoch.
    pub(crate) anchor: Option<u64>,
    pub(crate) subjects: List<Option<(Subject, Key<'a>)>, 4>,
    pub(crate) costs: List<Option<(Unit, u64)>, 4>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Target<'a> {
    Bucket(Bucket),
    Route { method: &'a str, path: &'a str },
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn to(target: Target<'a>) -> Self {
        Self { target, plan: None, anchor: None, subjects: List::default(), costs: List::default() }
    }

    /// A request against the limits of `bucket`.
    #[inline]
    pub fn new(bucket: Bucket) -> Self {
        Self::to(Target::Bucket(bucket))
    }

    /// A request whose bucket, and default costs, come from the policy's first matching route.
    /// `path` may have a query. An [ambiguous](crate::Reason::AmbiguousPath) one is refused.
    #[inline]
    pub fn route(method: &'a str, path: &'a str) -> Self {
        Self::to(Target::Route { method, path })
    }

    /// Gives the value of a subject, in place of any given before.
    #[inline]
    pub fn subject(mut self, subject: Subject, key: impl Into<Key<'a>>) -> Self {
        let key = key.into();
        // The check has other things to do before it reads the text.
        key.to_text().inspect(|text| prefetch(text.as_ptr()));
        self.subjects.push((subject, key));
        self
    }

    /// Gives the cost in a unit, in place of the route's or any given before. The default is 1 in
    /// `requests` and 0 in every other unit, and a limit whose cost is 0 takes no part.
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
    /// that is stored. It is cut to whole seconds.
    pub fn anchor(mut self, anchor: SystemTime) -> Self {
        self.anchor = Some(unix_seconds(anchor));
        self
    }

    /// The value given for a subject.
    #[inline]
    pub(super) fn key_of(&self, subject: NameId) -> Option<&Key<'a>> {
        let mut found = None;
        self.subjects.for_each(|(given, key)| {
            if given.0 == subject {
                found = Some(key);
            }
        });
        found
    }

    /// The value given for a subject, or else the one that its route takes from its path.
    pub(super) fn routed_key_of(
        &self,
        subject: NameId,
        routed: Option<&Routed<'_>>,
    ) -> Option<KeyBuf> {
        match (self.key_of(subject), self.target) {
            (Some(key), _) => Some(key.to_buf()),
            (None, Target::Route { path, .. }) => routed?.subject(subject, path),
            (None, Target::Bucket(_)) => None,
        }
    }
}

impl CompiledPolicy {
    /// The place of a plan, if the policy has it.
    #[inline]
    pub(crate) fn plan_of(&self, plan: Option<Plan>) -> Option<usize> {
        self.plan_ids.get(plan?.0)
    }
}

/// Every engine resolves names the same way.
impl Policy {
    pub(crate) fn bucket_named(&self, name: &str) -> Result<Bucket, Error> {
        Ok(Bucket(self.0.buckets[self.0.bucket(name)?].name.id()))
    }

    pub(crate) fn plan_named(&self, name: &str) -> Result<Plan, Error> {
        Ok(Plan(self.0.plans[self.0.plan(name)?].id()))
    }

    pub(crate) fn subject_named(&self, name: &str) -> Result<Subject, Error> {
        find("subject", name, &self.0.subjects).map(Subject)
    }

    pub(crate) fn unit_named(&self, name: &str) -> Result<Unit, Error> {
        find("unit", name, &self.0.units).map(Unit)
    }
}

fn find(what: &str, wanted: &str, names: &[Name]) -> Result<NameId, Error> {
    let found = names.iter().find(|name| name.matches(wanted));
    found
        .map(|name| name.id())
        .ok_or_else(|| name::unknown(what, wanted, names.iter().map(|name| name.text())))
}
