//! A policy joined to its stores: the one core behind `Limiter` and `Engine`.
//!
//! A compiled policy never changes. A reload makes a new one that shares the stores of the limits that stay.

mod admin;
mod alert;
mod charge;
mod check;
mod compile;
mod grant;
mod holding;
mod lane;
mod options;
mod request;
mod signal;
mod spare;
mod stats;
mod usage;

pub use alert::Alert;
pub(crate) use charge::Charge;
pub(crate) use compile::rule_of;
pub use grant::{Grant, OwnedGrant};
#[cfg(any(feature = "tower", feature = "redis"))]
pub(crate) use holding::Holding;
pub(crate) use holding::PolicyRef;
#[cfg(feature = "tower")]
pub(crate) use lane::Stub;
pub(crate) use lane::{
    Brief, Halt, Lane, LaneCharge, LaneMark, Outcome, RateBrief, Trip, by_shape,
};
pub use options::Options;
#[cfg(feature = "tower")]
pub(crate) use request::Target;
pub use request::{Bucket, Plan, Request, Subject, Unit};
pub(crate) use signal::{Listener, Signal};
pub(crate) use stats::Counters;
pub use stats::{Count, Stats};
pub use usage::Usage;
#[cfg(feature = "http")]
pub(crate) use usage::UsageRef;
#[cfg(any(feature = "tower", feature = "redis"))]
pub(crate) use {crate::policy::Ending, charge::Settlement};

use crate::algorithm::Rule;
use crate::algorithm::assignment::Assignment;
use crate::algorithm::overrides::Override;
use crate::clock::Timer;
use crate::key::KeyBuf;
use crate::name::{Name, NameId};
use crate::policy::{Allowance, Policy, Spec, Terms};
use crate::store::{Column, Gone, Record, Store};
use crate::sync::{AtomicBool, Relaxed};
use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

pub(crate) struct CompiledPolicy {
    pub(crate) shared: Arc<Shared>,
    pub(crate) policy: Policy,
    /// One for each of the policy's limits.
    pub(crate) limits: Box<[Arc<CompiledLimit>]>,
    /// One for each of the policy's buckets.
    pub(crate) buckets: Box<[CompiledBucket]>,
    /// A limiter has none.
    pub(crate) assignments: Option<Site>,
    bucket_ids: ById,
    plan_ids: ById,
}

/// What outlives every reload.
pub(crate) struct Shared {
    pub(crate) timer: Timer,
    pub(crate) options: Options,
    pub(crate) signal: Signal,
    /// Lends an empty record to limits that keep no state.
    stateless: Store,
    counters: stats::Registry,
    /// Set before the first override is stored, and never cleared.
    overridden: AtomicBool,
}

/// A column of a store.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) store: Arc<Store>,
    column: usize,
}

/// One limit, ready to decide.
pub(crate) struct CompiledLimit {
    /// Its place in the policy.
    pub(crate) index: usize,
    /// One for each plan.
    pub(crate) rules: Box<[Rule]>,
    /// `None` for a limit that keeps no state.
    pub(crate) site: Option<Site>,
    /// Keyed like the site's store, and made for the first override.
    pub(crate) overrides: Arc<OnceLock<Box<Store>>>,
}

/// One bucket, ready to decide.
pub(crate) struct CompiledBucket {
    /// The subjects whose values it needs, and whether their stores conceal them. `None` is global.
    pub(crate) subjects: Box<[(Option<Name>, bool)]>,
    /// The records that it needs: a store, and a place in `subjects`.
    pub(crate) seats: Box<[(Arc<Store>, usize)]>,
    pub(crate) steps: Box<[Step]>,
    /// The seat and the word that hold the assigned plan.
    assignment: Option<(usize, usize)>,
    /// A bit for each step that holds a permit.
    pub(crate) permits: u64,
    /// Those, and a bit for each step that counts only successes.
    returned_on_failure: u64,
    /// The permits, and a bit for each step that counts only failures.
    returned_on_success: u64,
    pub(crate) counters: Option<Arc<Counters>>,
    pub(crate) lane: Option<Lane>,
}

/// One limit of a bucket.
pub(crate) struct Step {
    pub(crate) limit: Arc<CompiledLimit>,
    pub(crate) name: Name,
    pub(crate) unit: NameId,
    pub(crate) shadow: bool,
    /// `None` for a limit that keeps no state.
    seat: Option<usize>,
    /// Its first word in the seat's record.
    pub(crate) first: usize,
}

/// The places of names in a list, for handles.
struct ById(Box<[(NameId, usize)]>);

impl ById {
    fn new(names: impl Iterator<Item = Name>) -> Self {
        let mut places: Box<[_]> = names.map(Name::id).zip(0..).collect();
        places.sort_unstable();
        Self(places)
    }

    #[inline]
    fn get(&self, id: NameId) -> Option<usize> {
        self.0.binary_search_by_key(&id, |&(id, _)| id).ok().map(|found| self.0[found].1)
    }
}

impl Shared {
    /// Relaxed, like its store: a check that follows an override in any order of events sees both.
    #[inline(always)]
    fn has_overrides(&self) -> bool {
        self.overridden.load(Relaxed)
    }
}

impl Site {
    pub(crate) fn column(&self) -> &Column {
        &self.store.columns()[self.column]
    }
}

impl CompiledLimit {
    /// The key's own max, if it has one at `wall`. The key is in its stored form.
    #[inline]
    fn override_for(&self, key: &KeyBuf, wall: u64) -> Option<u64> {
        let store = self.overrides.get()?;
        // A record that is gone held no override.
        Override::of(store.find(key)?.load(0).ok()?).max_at(wall)
    }
}

impl CompiledPolicy {
    #[inline]
    pub(crate) fn terms(&self) -> &Terms {
        &self.policy.0
    }

    fn spec(&self, meter: &CompiledLimit) -> &Spec {
        &self.terms().limits[meter.index]
    }

    /// The rule of a key that has an override.
    #[cold]
    fn overridden(&self, meter: &CompiledLimit, plan: usize, max: u64) -> Rule {
        let spec = self.spec(meter);
        rule_of(&spec.shape, Allowance { max, ..spec.allowances[plan] })
    }

    /// The rule in force for a key, in its stored form.
    #[inline]
    pub(crate) fn rule_for<'m>(
        &self,
        meter: &'m CompiledLimit,
        plan: usize,
        key: &KeyBuf,
        wall: u64,
    ) -> Cow<'m, Rule> {
        match meter.override_for(key, wall) {
            Some(max) => Cow::Owned(self.overridden(meter, plan, max)),
            None => Cow::Borrowed(&meter.rules[plan]),
        }
    }

    /// The plan in a record's assignment word, if the policy still has it.
    #[inline]
    fn assigned_in(
        &self,
        record: Record<'_>,
        word: usize,
        wall: u64,
    ) -> Result<Option<usize>, Gone> {
        Ok(Assignment::of(record.load(word)?)
            .plan_at(wall)
            .and_then(|plan| self.plan_ids.get(plan)))
    }

    /// Whether the values of `subject` must be concealed wherever they leave the process.
    pub(crate) fn is_secret(&self, subject: Name) -> bool {
        self.shared.options.secret_keys || self.terms().secret.contains(&subject)
    }

    /// A stored key as it may be shown. A subject that became secret in a reload is still stored
    /// in the clear, since its usage carries over.
    pub(crate) fn shown(&self, subject: Option<Name>, key: KeyBuf) -> KeyBuf {
        if subject.is_some_and(|subject| self.is_secret(subject)) { key.concealed() } else { key }
    }

    /// Every site with its subject: the limits' in order, then that of the assignments.
    fn sites(&self) -> impl Iterator<Item = (Option<Name>, &Site)> {
        let of_limits = self
            .limits
            .iter()
            .filter_map(|meter| Some((self.spec(meter).subject, meter.site.as_ref()?)));
        of_limits.chain(self.assignments.iter().map(|site| (Some(self.terms().plans_by), site)))
    }

    /// Every store of usage or assignments once, with its subject.
    pub(crate) fn stores(&self) -> Vec<(Option<Name>, &Arc<Store>)> {
        let mut seen = std::collections::HashSet::new();
        self.sites()
            .map(|(subject, site)| (subject, &site.store))
            .filter(|(_, store)| seen.insert(Arc::as_ptr(store)))
            .collect()
    }
}
