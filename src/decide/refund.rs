//! Ending a grant: refunds, returned permits and settlements.

use super::charge::{Charge, Keyed, Part};
use super::compiled::{CompiledPolicy, Step, bits};
use super::request::Unit;
use crate::algorithm::count::Count;
use crate::error::Error;
use crate::name::NameId;
use crate::policy::{Shape, Spec};
use crate::store::State;
use crate::sync::Direct;
use smallvec::SmallVec;
use std::time::Duration;

/// A request's real costs. Of two in one unit, the last counts.
pub(crate) struct Settlement {
    pub(crate) costs: SmallVec<[(Unit, u64); 4]>,
    /// The caller named no unit, so the request must have had no other than `requests`.
    is_plain: bool,
}

impl Settlement {
    pub(crate) fn plain(cost: u64) -> Self {
        Self { is_plain: true, ..Self::of([(Unit(NameId::REQUESTS), cost)]) }
    }

    pub(crate) fn of(costs: impl IntoIterator<Item = (Unit, u64)>) -> Self {
        Self { costs: costs.into_iter().collect(), is_plain: false }
    }
}

impl Charge {
    /// Checks that `settlement` names no unit that the request had no cost in, and leaves no doubt.
    pub(crate) fn can_settle(&self, settlement: &Settlement) -> Result<(), Error> {
        let other = self.costs.others.find_map(|&(unit, cost)| (cost > 0).then_some(unit));
        if let Some(other) = other.filter(|_| settlement.is_plain) {
            return Err(Error::setting(format!(
                "`settle` is for a cost in `requests` alone, and this one is in `{}`; use `settle_units`",
                other.text()
            )));
        }
        match settlement.costs.iter().find(|(unit, _)| self.costs.of(unit.0) == 0) {
            Some((unit, _)) => Err(Error::setting(format!(
                "cannot settle `{}`: the request had no cost in it",
                unit.0.text()
            ))),
            None => Ok(()),
        }
    }
}

impl CompiledPolicy {
    /// Gives back up to `units` of what a step was charged, the latest first.
    pub(super) fn give_back(&self, charge: &Charge, index: usize, mut units: u64) {
        let step = &self.buckets[charge.bucket].steps[index];
        let (store, rule) = (&*step.store, &step.rules[charge.plan].rule);
        let refund = |part: &Part| {
            let returned = units.min(part.units);
            units -= returned;
            if let Some(record) = store.record(part.record).filter(|_| returned > 0) {
                State::new(rule, store, record, step.first, None, &self.shared.timer).refund(
                    part.receipt,
                    part.at,
                    returned,
                );
            }
        };
        match charge.top_ups.as_ref().filter(|top_ups| top_ups.steps >> index & 1 == 1) {
            Some(top_ups) => {
                top_ups.parts.iter().rev().filter(|part| part.step == index).for_each(refund)
            }
            None => charge.part(index, step).iter().for_each(refund),
        }
        charge.key_of(step).inspect(|key| self.shared.signal.refunded(step.name.id(), key));
    }

    #[inline]
    pub(super) fn return_permits(&self, charge: &Charge) {
        for index in bits(charge.charged & charge.permits) {
            if self.try_return_permit(charge, index).is_none() {
                self.give_back(charge, index, 1);
            }
        }
    }

    /// The common case of `give_back` for the one kind that every grant refunds. It saves about 100
    /// instructions.
    #[inline(never)]
    fn try_return_permit(&self, charge: &Charge, index: usize) -> Option<()> {
        let step = self.buckets.get(charge.bucket)?.steps.get(index)?;
        let direct = Direct::get().filter(|_| charge.top_ups.is_none())?;
        let Keyed { key, record } = charge.keys.item(step.lookup)?;
        let record = step.store.record(*record)?;
        let word = record.word(step.first)?;
        let old = direct.load(word);
        let new = Count::of(old).refund(*charge.receipts.get(index)?, 1);
        (record.is_unchanged() && direct.swap(word, old, new)).then_some(())?;
        if let Ok(key) = key {
            self.shared.signal.refunded(step.name.id(), key);
        }
        Some(())
    }

    /// Refunds the limits that `is_refunded` picks. The permits stay out.
    pub(super) fn refund(&self, charge: &mut Charge, is_refunded: impl Fn(&Spec) -> bool) {
        let bucket = &self.buckets[charge.bucket];
        let picked = bits(charge.charged & !bucket.permits)
            .filter(|&index| is_refunded(self.spec(&bucket.steps[index].limit)));
        let refunded = picked.fold(0, |mask, index| mask | 1 << index);
        charge.charged ^= refunded;
        bits(refunded).for_each(|index| self.give_back(charge, index, u64::MAX));
        self.send_alerts(charge, refunded);
    }

    /// Makes the charges in each unit come to its real cost, for good.
    pub(super) fn settle(&self, charge: &mut Charge, settlement: &Settlement) -> Result<(), Error> {
        charge.can_settle(settlement)?;
        let (bucket, mut changed) = (&self.buckets[charge.bucket], 0);
        for index in bits(charge.charged & !bucket.permits) {
            let step = &bucket.steps[index];
            let Some(&(_, real)) = settlement.costs.iter().rfind(|(unit, _)| unit.0 == step.unit)
            else {
                continue;
            };
            let (cost, ignores_cost) =
                (charge.cost_of(step), step.rules[charge.plan].rule.ignores_cost());
            if real < cost && (real == 0 || !ignores_cost) {
                self.give_back(charge, index, cost - real);
            } else if real > cost && !ignores_cost {
                self.force(charge, step, real - cost);
            }
            charge.charged ^= 1 << index;
            changed |= u64::from(real != cost) << index;
        }
        self.send_alerts(charge, changed);
        Ok(())
    }

    /// The time until the earliest `max_hold` of the permits.
    pub(super) fn time_left(&self, charge: &Charge) -> Option<Duration> {
        let bucket = &self.buckets[charge.bucket];
        let max_hold = |index: usize| match self.spec(&bucket.steps[index].limit) {
            Spec { shape: Shape::Concurrency { max_hold }, shadow: false, .. } => *max_hold,
            _ => None,
        };
        let deadline = charge.at + bits(charge.charged).filter_map(max_hold).min()?;
        Some(Duration::from_nanos(deadline.saturating_sub(self.shared.timer.now().elapsed)))
    }

    /// Charges a step now, even past its max.
    fn force(&self, charge: &Charge, step: &Step, cost: u64) {
        let (Some(location), Some(key)) = (&step.limit.location, charge.key_of(step)) else {
            return;
        };
        let (account, timer) = (self.account(charge), &self.shared.timer);
        // It fails only when the process is out of memory, and the work is done by now.
        _ = location.store.write(key, timer, |record| {
            let now = timer.now();
            self.in_force(&step.limit, account, (key, record), now, |in_force| {
                self.rearm(in_force)?;
                in_force.state.force(now, cost)
            })
        });
    }
}
