//! Charging more to a live grant: another check, whose charges join the grant's.

use super::charge::{Charge, Part, TopUps};
use super::check::Mode;
use super::compiled::{CompiledPolicy, Step, bits};
use super::request::Unit;
use crate::algorithm::Rule;
use crate::bounds::WINDOW;
use crate::denied::Denied;

impl CompiledPolicy {
    pub(super) fn top_up(&self, charge: &mut Charge, costs: &[(Unit, u64)]) -> Result<(), Denied> {
        let bucket = &self.buckets[charge.bucket];
        let mut more = Charge::default();
        more.begin(bucket);
        (more.bucket, more.named_plan, more.anchor) =
            (charge.bucket, Some(charge.plan), charge.anchor);
        charge.keys.for_each(|&keyed| more.keys.push(keyed));
        costs.iter().for_each(|&(unit, cost)| more.costs.set(unit.0, cost));

        let mut mode = Mode::default();
        for (index, step) in bucket.steps.iter().enumerate() {
            let (rule, before) = (&step.rules[charge.plan].rule, charge.cost_of(step));
            // A size is of the whole request.
            let total = before.saturating_add(more.cost_of(step));
            mode.oversized |=
                u64::from(matches!(*rule, Rule::Size { max } if total > max)) << index;
            // A request takes one permit and one interval, however much it comes to cost.
            mode.skipped |= u64::from(rule.ignores_cost() && before > 0) << index;
        }
        self.decide(&mut more, mode)?;

        let mut top_ups = charge.top_ups.take().unwrap_or_default();
        // Also where a shadow limit took no more, since the cost no longer says what it was charged.
        for index in bits(more.charged | more.shadowed) {
            let (step, bit) = (&bucket.steps[index], 1 << index);
            if charge.charged & bit == 0 {
                top_ups.parts.retain(|part| part.step != index);
            } else if top_ups.steps & bit == 0 {
                top_ups.parts.extend(charge.part(index, step));
            }
            top_ups.steps |= bit;
            if let Some(part) = more.part(index, step).filter(|_| more.charged & bit != 0) {
                self.add_part(&mut top_ups, step, charge.plan, part);
            }
        }
        charge.top_ups = Some(top_ups);
        charge.charged |= more.charged;
        charge.shadowed |= more.shadowed;
        charge.costs.requests = charge.costs.requests.saturating_add(more.costs.requests);
        more.costs.others.for_each(|&(unit, cost)| {
            charge.costs.set(unit, charge.costs.of(unit).saturating_add(cost))
        });
        charge.alerting = more.alerting;
        Ok(())
    }

    /// A stream of any length keeps only the parts that a refund can still reach.
    fn add_part(&self, TopUps { parts, .. }: &mut TopUps, step: &Step, plan: usize, new: Part) {
        if let Some(last) = parts.iter_mut().rfind(|part| part.step == new.step)
            && let Some(receipt) = step.rules[plan].rule.merged(last.receipt, new.receipt)
            && last.record == new.record
        {
            *last = Part { receipt, units: last.units.saturating_add(new.units), ..new };
            return;
        }
        if parts.len() == parts.capacity() {
            // A sliding counter weighs a charge for up to two windows.
            let window =
                self.spec(&step.limit).shape.window().unwrap_or(WINDOW.end().as_nanos() as u64);
            parts.retain(|part| part.step != new.step || part.at + 2 * window > new.at);
            parts.reserve(parts.len());
        }
        parts.push(new);
    }
}
