//! A policy joined to its stores, and ready to decide.
//!
//! It never changes. A reload makes a new one that shares the stores of the limits that stay.

use super::counters::{Counters, Registry};
use super::options::Options;
use super::signal::Signal;
use crate::algorithm::PlanRule;
use crate::clock::Timer;
use crate::key::KeyBuf;
use crate::name::{Name, NameId};
use crate::policy::{Policy, Spec, Terms};
use crate::store::{Column, Store};
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

pub(crate) struct CompiledPolicy {
    pub(crate) shared: Arc<Shared>,
    pub(crate) policy: Policy,
    /// One for each of the policy's limits.
    pub(crate) limits: Box<[Arc<CompiledLimit>]>,
    /// One for each of the policy's buckets.
    pub(crate) buckets: Box<[CompiledBucket]>,
    /// The plans assigned to keys. A limiter has none.
    pub(crate) assignments: Option<Location>,
    /// The keys' billing anchors. A limiter has none unless a limit reads them.
    pub(crate) anchors: Option<Location>,
    pub(super) bucket_ids: ById,
    pub(super) plan_ids: ById,
}

/// What outlives every reload.
pub(crate) struct Shared {
    pub(crate) timer: Timer,
    pub(crate) options: Options,
    pub(crate) signal: Signal,
    pub(crate) counters: Registry,
    /// Every plan that a key may be assigned to, whether or not the policy still has it.
    pub(crate) plans: parking_lot::Mutex<BTreeSet<NameId>>,
    /// Lends an empty record to limits that keep no state.
    pub(super) stateless: Arc<Store>,
}

/// A column of a store.
#[derive(Clone)]
pub(crate) struct Location {
    pub(crate) store: Arc<Store>,
    pub(crate) index: usize,
}

pub(crate) struct CompiledLimit {
    /// Its place in the policy.
    pub(crate) index: usize,
    /// One for each plan.
    pub(crate) rules: Arc<[PlanRule]>,
    /// `None` for a limit that keeps no state.
    pub(crate) location: Option<Location>,
}

pub(crate) struct CompiledBucket {
    /// One for each record that a request needs.
    pub(crate) lookups: Box<[Lookup]>,
    pub(crate) steps: Box<[Step]>,
    /// The lookup and the word that hold the assigned plan, if there is a choice of plans.
    pub(super) assignment: Option<(usize, usize)>,
    /// The lookup that holds the billing anchor, if a step reads it.
    pub(super) anchor: Option<usize>,
    /// A bit for each step that holds a permit.
    pub(crate) permits: u64,
    /// Whether its charges may outgrow their room in place.
    pub(super) is_large: bool,
    /// Whether any step's charge depends on how the request turns out.
    #[cfg_attr(
        not(any(feature = "tower", feature = "actix")),
        expect(dead_code, reason = "only the middleware asks")
    )]
    pub(crate) awaits_outcome: bool,
    pub(crate) counters: Option<Arc<Counters>>,
}

/// A store, and the subject whose value is the key there.
pub(crate) struct Lookup {
    pub(crate) store: Arc<Store>,
    /// `None` is global.
    pub(crate) subject: Option<Name>,
    /// The same, unless the store conceals its keys.
    pub(super) plain_subject: Option<NameId>,
    /// A bit for each step whose words are in this record.
    pub(super) steps: u64,
    /// The last of the record's words that the steps read.
    pub(super) last_word: usize,
    /// The subjects that it combines, if it is a combination.
    pub(super) parts: Box<[Name]>,
}

/// One limit of a bucket: which record, which word, which unit and which rule.
pub(crate) struct Step {
    /// Its place in the bucket, and the bit that stands for it in a mask.
    pub(super) index: usize,
    pub(super) bit: u64,
    /// A place in the bucket's `lookups`, or past their end for a limit that keeps no state.
    pub(super) lookup: usize,
    pub(super) store: Arc<Store>,
    /// Its first word in that record.
    pub(super) first: usize,
    pub(crate) unit: NameId,
    /// The limit's own, one load nearer.
    pub(super) rules: Arc<[PlanRule]>,
    pub(crate) limit: Arc<CompiledLimit>,
    pub(crate) name: Name,
    pub(crate) shadow: bool,
}

/// The places of names in a list, for handles: a hash table that is at most half full. A free slot
/// has the id 0, and the place that unknown names fall back to.
pub(super) struct ById(Box<[(u32, u32)]>);

impl ById {
    pub(super) fn new(names: impl ExactSizeIterator<Item = Name>, fallback: usize) -> Self {
        let mut table =
            Self(vec![(0, fallback as u32); (2 * names.len()).next_power_of_two()].into());
        for (name, place) in names.zip(0..) {
            table.0[table.slot(name.id().bits())] = (name.id().bits(), place);
        }
        table
    }

    /// The slot of `id`, or else a free one.
    fn slot(&self, id: u32) -> usize {
        let (mut slot, mask) = (id as usize, self.0.len() - 1);
        while self.0[slot & mask].0 != id && self.0[slot & mask].0 != 0 {
            slot += 1;
        }
        slot & mask
    }

    #[inline]
    fn entry(&self, id: u32) -> (u32, u32) {
        #[cold]
        fn further(table: &ById, id: u32) -> (u32, u32) {
            table.0[table.slot(id)]
        }
        match self.0.get(id as usize & self.0.len().wrapping_sub(1)) {
            Some(&(found, place)) if found == id => (found, place),
            _ => further(self, id),
        }
    }

    #[inline]
    pub(super) fn get(&self, id: NameId) -> Option<usize> {
        let (found, place) = self.entry(id.bits());
        (found != 0).then_some(place as usize)
    }

    #[inline]
    pub(super) fn or_fallback(&self, id: Option<NameId>) -> usize {
        self.entry(id.map_or(0, NameId::bits)).1 as usize
    }
}

/// The places of the bits that are set.
#[inline]
pub(crate) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(bit)
    })
}

impl CompiledBucket {
    pub(super) fn steps_in(&self, mask: u64) -> impl Iterator<Item = &Step> {
        bits(mask).map(|index| &self.steps[index])
    }
}

impl Location {
    pub(crate) fn column(&self) -> &Column {
        &self.store.columns()[self.index]
    }
}

impl CompiledPolicy {
    #[inline]
    pub(crate) fn terms(&self) -> &Terms {
        &self.policy.0
    }

    pub(crate) fn spec(&self, limit: &CompiledLimit) -> &Spec {
        &self.terms().limits[limit.index]
    }

    /// The limits that count per `subject`.
    pub(crate) fn limits_of(&self, subject: NameId) -> impl Iterator<Item = &CompiledLimit> {
        let limits = self.limits.iter().map(|limit| &**limit);
        limits.filter(move |limit| self.spec(limit).subject.is_some_and(|per| per.id() == subject))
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

    /// The inverse of `shown`: a key of `subject`, or its digest, as the subject's stores hold it.
    /// A global limit has one count, whatever the key.
    pub(crate) fn stored(&self, subject: Option<Name>, store: &Store, key: KeyBuf) -> KeyBuf {
        let Some(subject) = subject else { return KeyBuf::NOTHING };
        if key.is_concealed() && !store.conceals() && self.is_secret(subject) {
            let stores = self.stores().into_iter().filter(|&(per, _)| per == Some(subject));
            let mut keys = stores.flat_map(|(_, store)| store.iter()).map(|(key, _)| key);
            return keys.find(|clear| clear.concealed() == key).unwrap_or(key);
        }
        store.stored_form(key)
    }

    /// The same, for any store of `subject`.
    pub(crate) fn stored_for(&self, subject: NameId, key: KeyBuf) -> KeyBuf {
        let located = self.locations().find(|(per, _)| per.is_some_and(|per| per.id() == subject));
        located.map_or(key, |(per, location)| self.stored(per, &location.store, key))
    }

    /// Every location with its subject: the limits' in order, then the assignments' and anchors'.
    pub(crate) fn locations(&self) -> impl Iterator<Item = (Option<Name>, &Location)> {
        let limits = self.limits.iter();
        let accounts = self.assignments.iter().chain(&self.anchors);
        limits
            .filter_map(|limit| Some((self.spec(limit).subject, limit.location.as_ref()?)))
            .chain(accounts.map(|location| (Some(self.terms().plans_by), location)))
    }

    /// Every store once, with its subject.
    pub(crate) fn stores(&self) -> Vec<(Option<Name>, &Arc<Store>)> {
        let mut seen = HashSet::new();
        self.locations()
            .map(|(subject, location)| (subject, &location.store))
            .filter(|(_, store)| seen.insert(Arc::as_ptr(store)))
            .collect()
    }
}
