//! Who waits behind whom.

use super::bells::Bells;
use crate::decide::{Change, Charge, CompiledPolicy, Listener, Shared};
use crate::denied::Denied;
use crate::key::KeyBuf;
use crate::name::NameId;
use parking_lot::Mutex;
use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::task::Waker;

/// All the queues of one limiter or engine.
pub(super) struct Queues {
    pub(super) bells: Bells,
    pub(super) lines: Mutex<Lines>,
}

#[derive(Default)]
pub(super) struct Lines {
    by_name: HashMap<LineName, Line>,
    tickets: u64,
}

/// Requests queue together if they have the same bucket and keys.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct LineName(NameId, Vec<Option<KeyBuf>>);

pub(super) struct Line {
    /// By ticket, which is the order of arrival. Never empty.
    places: BTreeMap<u64, Place>,
    pub(super) demand: Demand,
    /// The latest denial of the caller at the front.
    pub(super) denied: Denied,
}

struct Place {
    demand: Demand,
    waker: Waker,
}

/// For each unit: how many requests have a cost in it, and their costs together.
#[derive(Clone, Default)]
pub(super) struct Demand(BTreeMap<NameId, (u64, u128)>);

impl Demand {
    pub(super) fn of(compiled: &CompiledPolicy, charge: &Charge) -> Self {
        let units = compiled.buckets[charge.bucket]
            .steps
            .iter()
            .map(|step| (step.unit, charge.cost_of(step)));
        Self(
            units
                .filter(|&(_, cost)| cost > 0)
                .map(|(unit, cost)| (unit, (1, cost.into())))
                .collect(),
        )
    }

    pub(super) fn in_unit(&self, unit: NameId) -> (u64, u128) {
        self.0.get(&unit).copied().unwrap_or_default()
    }

    fn add(&mut self, other: &Self) {
        for (&unit, &(requests, cost)) in &other.0 {
            let total = self.0.entry(unit).or_default();
            *total = (total.0 + requests, total.1 + cost);
        }
    }

    fn remove(&mut self, other: &Self) {
        for (&unit, &(requests, cost)) in &other.0 {
            self.0.entry(unit).and_modify(|total| *total = (total.0 - requests, total.1 - cost));
        }
    }
}

impl LineName {
    pub(super) fn of(compiled: &CompiledPolicy, charge: &Charge) -> Self {
        Self(compiled.terms().buckets[charge.bucket].name.id(), charge.keys().collect())
    }
}

impl Line {
    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    /// Says whether the ticket is first, and how to wake its holder when it comes to be.
    pub(super) fn is_first(&mut self, ticket: u64, waker: &Waker) -> bool {
        self.places.entry(ticket).and_modify(|place| place.waker.clone_from(waker));
        self.places.keys().next() == Some(&ticket)
    }
}

impl Lines {
    pub(super) fn get(&mut self, name: &LineName) -> Option<&mut Line> {
        self.by_name.get_mut(name)
    }

    /// Returns the ticket. `denied` is why a new line forms.
    pub(super) fn join(&mut self, name: LineName, demand: Demand, denied: Denied) -> u64 {
        let line = self.by_name.entry(name).or_insert_with(|| Line {
            places: BTreeMap::new(),
            demand: Demand::default(),
            denied,
        });
        self.tickets += 1;
        line.demand.add(&demand);
        line.places.insert(self.tickets, Place { demand, waker: Waker::noop().clone() });
        self.tickets
    }

    /// Returns the waker of the caller who has come to be first, if one has.
    pub(super) fn leave(&mut self, name: &LineName, ticket: u64) -> Option<Waker> {
        let line = self.by_name.get_mut(name)?;
        let left = line.places.remove(&ticket)?;
        line.demand.remove(&left.demand);
        let Some((&first, place)) = line.places.first_key_value() else {
            self.by_name.remove(name);
            return None;
        };
        (first > ticket).then(|| place.waker.clone())
    }
}

impl Queues {
    pub(super) fn of(shared: &Shared) -> &Self {
        let new =
            || Box::new(Self { bells: Bells::new(), lines: Mutex::default() }) as Box<dyn Listener>;
        let listener: &dyn Any = &**shared.signal.listener.get_or_init(new);
        listener.downcast_ref().expect("nothing else listens")
    }
}

impl Listener for Queues {
    fn changed(&self, change: Change<'_>) {
        self.bells.ring(match change {
            Change::Limit(_, key) | Change::Account(key) => Some(key),
            Change::Policy => None,
        });
    }
}
