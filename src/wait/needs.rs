//! What a request needs: so many units from each of its limits, under one key.

use crate::decide::{Charge, CompiledPolicy, Step};
use crate::key::KeyBuf;
use crate::name::NameId;
use ahash::RandomState;
use smallvec::SmallVec;

/// Stands for one limit and key, or for one customer's plan. It is a hash under a secret seed:
/// two that collided would share a queue, and never a budget.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct QueueId(pub(super) u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Need {
    pub(super) queue: QueueId,
    pub(super) units: u64,
}

pub(super) type Needs = SmallVec<[Need; 3]>;

pub(super) struct Ids(RandomState);

/// The steps that can make a request wait, each with its key.
pub(super) fn steps<'a>(
    compiled: &'a CompiledPolicy,
    charge: &'a Charge,
) -> impl Iterator<Item = (&'a Step, &'a KeyBuf)> {
    let steps = compiled.buckets[charge.bucket].steps.iter();
    steps
        .filter(|step| !step.shadow && charge.cost_of(step) > 0)
        .filter_map(|step| Some((step, charge.key_of(step)?)))
}

impl Ids {
    pub(super) fn new() -> Self {
        // loom replays a model many times, and each replay must take the same path.
        Self(if cfg!(ratewell_loom) {
            RandomState::with_seeds(1, 2, 3, 4)
        } else {
            RandomState::new()
        })
    }

    pub(super) fn of_limit(&self, limit: NameId, key: &KeyBuf) -> QueueId {
        QueueId(self.0.hash_one((Some(limit), key)))
    }

    pub(super) fn of_account(&self, key: &KeyBuf) -> QueueId {
        QueueId(self.0.hash_one((None::<NameId>, key)))
    }

    /// The same for all requests that need the same queues.
    pub(super) fn of_caller(&self, needs: &Needs) -> u64 {
        self.0.hash_one(needs.iter().fold(0, |all, need| all ^ need.queue.0))
    }

    /// One for each of `steps`.
    pub(super) fn needs(&self, compiled: &CompiledPolicy, charge: &Charge) -> Needs {
        let need = |(step, key): (&Step, _)| Need {
            queue: self.of_limit(step.name.id(), key),
            units: if step.limit.rules[0].rule.ignores_cost() { 1 } else { charge.cost_of(step) },
        };
        steps(compiled, charge).map(need).collect()
    }
}
