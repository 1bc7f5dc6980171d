//! The plan assigned to a key, and the one that takes over later.

use super::{halves, joined, mask};
use crate::name::NameId;

pub(crate) const TAG_SHIFT: u32 = 64 + 2 * NameId::BITS;

/// A word taken apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Assignment {
    pub(crate) plan: Option<NameId>,
    /// A plan, and the wall time from which it holds.
    pub(crate) pending: Option<(NameId, u64)>,
}

impl Assignment {
    #[inline]
    pub(crate) fn of(word: u128) -> Self {
        let (from, plans) = halves(word);
        let plan = |shift: u32| NameId::from_bits((plans >> shift & mask(NameId::BITS)) as u32);
        Self { plan: plan(0), pending: plan(NameId::BITS).map(|plan| (plan, from)) }
    }

    /// This assignment, under the tag of `word`.
    pub(crate) fn replacing(self, word: u128) -> u128 {
        let bits = |plan: Option<NameId>| u64::from(plan.map_or(0, NameId::bits));
        let (pending, from) = self.pending.unzip();
        let plans = bits(self.plan) | bits(pending) << NameId::BITS;
        (word >> TAG_SHIFT << TAG_SHIFT) + joined(from.unwrap_or(0), plans)
    }

    #[inline]
    pub(crate) fn plan_at(self, wall: u64) -> Option<NameId> {
        self.pending.filter(|&(_, from)| from <= wall).map(|(plan, _)| plan).or(self.plan)
    }

    /// Assigns `plan` from the wall time `from`, cancelling an assignment that is still pending.
    pub(crate) fn then(self, plan: NameId, from: u64, wall: u64) -> Self {
        if from <= wall {
            Self { plan: Some(plan), pending: None }
        } else {
            Self { plan: self.plan_at(wall), pending: Some((plan, from)) }
        }
    }
}
