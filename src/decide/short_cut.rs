//! The one short cut: `check`, unrolled for a limiter's known key with a few limits in one record.
//!
//! It runs the same quick steps, with no list to fill and no call. Whatever they leave, it leaves
//! to `check`. Without it a plain rate takes three times as long.

use super::charge::{Charge, Keyed};
use super::compiled::{CompiledPolicy, PlanRule, Shared};
use super::counters::Counters;
use super::grant::{Grant, PolicyRef};
use crate::algorithm::{Receipt, Refusal, Rule, Swap};
use crate::denied::Denied;
use crate::key::KeyBuf;
use crate::name::{Name, NameId};
use crate::store::{RecordId, Store};
use crate::sync::Backoff;
use std::sync::Arc;

/// The most limits that it takes.
const MAX_STEPS: usize = 4;

/// Copies of what the bucket's steps hold, which save each check its dependent loads.
#[derive(Clone)]
pub(crate) struct ShortCut {
    pub(crate) store: Arc<Store>,
    shared: Arc<Shared>,
    /// Each step's rule and first word, and then fillers.
    steps: [(PlanRule, usize); MAX_STEPS],
    pub(crate) len: usize,
    holds_permits: bool,
    counters: Option<Arc<Counters>>,
    /// The only limit's name, if a denial by it is all that has to happen.
    denies_as: Option<Name>,
}

impl ShortCut {
    pub(crate) fn of(compiled: &CompiledPolicy) -> Option<Self> {
        let bucket = &compiled.buckets[0];
        let ([lookup], [first, ..]) = (&*bucket.lookups, &*bucket.steps) else { return None };
        let is_quick = |rule: &Rule| !matches!(rule, Rule::SlidingLog { .. } | Rule::Size { .. });
        let fits = bucket.steps.len() <= MAX_STEPS
            && bucket.steps.iter().all(|step| is_quick(&step.rules[0].rule))
            && lookup.subject.is_some()
            && !lookup.store.conceals();
        let is_bare = bucket.steps.len() == 1 && bucket.counters.is_none() && !first.shadow;
        let step = |index: usize| bucket.steps.get(index).unwrap_or(first);
        fits.then(|| Self {
            store: Arc::clone(&lookup.store),
            shared: Arc::clone(&compiled.shared),
            steps: std::array::from_fn(|index| (step(index).rules[0].clone(), step(index).first)),
            len: bucket.steps.len(),
            holds_permits: bucket.permits != 0,
            counters: bucket.counters.clone(),
            denies_as: (is_bare && compiled.spec(&first.limit).lockout.is_none())
                .then_some(first.name),
        })
    }

    /// Whether it is one GCRA limit, whose check is small enough to inline.
    #[inline(always)]
    pub(crate) fn is_one_rate(&self) -> bool {
        self.len == 1 && matches!(self.steps[0].0.rule, Rule::Gcra(_))
    }

    /// `N` is its `len`. `otherwise` makes the general check.
    #[inline(always)]
    pub(crate) fn check<'a, const N: usize>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: KeyBuf,
        cost: u64,
        otherwise: impl FnOnce() -> Result<Grant<'a>, Denied>,
    ) -> Result<Grant<'a>, Denied> {
        'short: {
            let Some(record) = self.store.try_find(&key) else { break 'short };
            let (rule, first) = &self.steps[0];
            let Some(word) = record.word(*first).filter(|_| record.is_ordinary() && cost > 0)
            else {
                break 'short;
            };
            // The clock is read after the word, so that a denial is by no charge from later on.
            let (word, now) = (word.load(), self.shared.timer.now());
            let mut swaps = [Swap::default(); N];
            for (swap, (rule, first)) in swaps.iter_mut().zip(&self.steps).skip(1) {
                let Some(next) = rule.try_charge(record, *first, now, cost) else { break 'short };
                *swap = next;
            }
            let Some(swap) = rule.try_word(word, record, *first, now, cost) else {
                if let (1, Rule::Gcra(gcra), Some(name)) = (N, &rule.rule, self.denies_as)
                    && let Some(wait) = gcra.try_wait(word, now.elapsed, cost)
                    && record.is_unchanged()
                    && !crate::events::are_wanted()
                {
                    return Err(Denied::refused(name, gcra.burst(), Refusal::After(wait)));
                }
                break 'short;
            };
            swaps[0] = swap;
            if !record.is_unchanged() {
                break 'short;
            }
            let (id, receipts) = (self.store.id_of(record), swaps.map(|swap| swap.receipt));
            for (index, (swap, (_, first))) in swaps.iter().zip(&self.steps).enumerate() {
                if !record.commit(*first, swap) {
                    if index > 0 {
                        undo(compiled, charge_of(key, id, cost, now.elapsed, receipts, index));
                    }
                    Backoff::default().pause();
                    break 'short;
                }
            }
            if let Some(counters) = &self.counters {
                counters.admitted();
            }
            let charge = charge_of(key, id, cost, now.elapsed, receipts, N);
            return Ok(Grant::new(PolicyRef::Borrowed(compiled), charge, self.holds_permits));
        }
        otherwise()
    }
}

/// What `check` would have recorded, with so many steps `charged`.
#[inline(always)]
fn charge_of<const N: usize>(
    key: KeyBuf,
    record: RecordId,
    cost: u64,
    at: u64,
    receipts: [Receipt; N],
    charged: usize,
) -> Charge {
    let mut charge = Charge::default();
    (charge.at, charge.charged) = (at, (1 << charged) - 1);
    if cost != 1 {
        charge.costs.set(NameId::REQUESTS, cost);
    }
    charge.keys.push(Keyed { key: Ok(key), record });
    receipts.into_iter().for_each(|receipt| charge.receipts.push(receipt));
    charge
}

#[cold]
fn undo(compiled: &Arc<CompiledPolicy>, charge: Charge) {
    Grant::new(PolicyRef::Borrowed(compiled), charge, true).refund();
}
