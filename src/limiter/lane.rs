//! The short way through a ledger, for a known key of an ordinary limiter.
//!
//! It runs the same commit as the ledger's own way, with no plan, route or override to look up. It
//! hands whatever else turns up to the ledger.

use super::Limiter;
use crate::algorithm::{Now, Receipt, Rule};
use crate::denied::Denied;
use crate::key::KeyBuf;
use crate::ledger::{Brief, Counters, Grant, Ledger, Shared};
use crate::store::{self, Claim, Claims, Record, Rings, Setback, Store};
use std::sync::Arc;

/// Keys that share one clock reading, and whose records load together.
const BATCH: usize = 64;

#[derive(Clone)]
pub(super) struct Lane {
    pub(super) store: Arc<Store>,
    shared: Arc<Shared>,
    /// Each limit's rule and first word.
    steps: Arc<[(Rule, usize)]>,
    counters: Option<Arc<Counters>>,
    holds_permits: bool,
}

#[derive(Clone, Copy)]
struct OneRecord<'a> {
    steps: &'a [(Rule, usize)],
    record: Record<'a>,
    rings: &'a Rings,
    cost: u64,
}

impl<'a> Claims<'a> for OneRecord<'a> {
    #[inline(always)]
    fn len(self) -> usize {
        self.steps.len()
    }

    #[inline(always)]
    fn get(self, step: usize) -> Option<Claim<'a>> {
        let (rule, first) = &self.steps[step];
        Some(Claim {
            cost: self.cost,
            ..Claim::idle(rule, self.record.starting_at(*first), self.rings)
        })
    }
}

impl Lane {
    pub(super) fn of(ledger: &Ledger) -> Option<Self> {
        let program = &ledger.programs[0];
        let ([(store, _)], [(Some(_), false)]) = (&*program.seats, &*program.subjects) else {
            return None;
        };
        let is_plain = program.steps.len() <= Brief::STEPS
            && program.steps.iter().all(|step| !step.shadow)
            && ledger.shared.options.alerts.is_none();
        is_plain.then(|| Self {
            store: Arc::clone(store),
            shared: Arc::clone(&ledger.shared),
            steps: program
                .steps
                .iter()
                .map(|step| (step.meter.rules[0].clone(), step.first))
                .collect(),
            counters: program.counters.clone(),
            holds_permits: program.permits != 0,
        })
    }

    #[inline(always)]
    pub(super) fn now(&self) -> Now {
        self.shared.timer.now()
    }

    #[inline(always)]
    pub(super) fn check<'a>(
        &self,
        limiter: &'a Limiter,
        key: KeyBuf,
        record: Record<'_>,
        cost: u64,
        now: Now,
    ) -> Result<Grant<'a>, Denied> {
        if cost == 0 {
            return limiter.check_fully(key, cost);
        }
        let claims = OneRecord { steps: &self.steps, record, rings: self.store.rings(), cost };
        let mut receipts = [Receipt::default(); Brief::STEPS];
        match store::commit(claims, now, &self.shared.timer, &mut receipts) {
            Ok(_) => {
                if let Some(counters) = &self.counters {
                    counters.admitted(0);
                }
                let brief =
                    Brief { key, identity: record.identity(), cost, at: now.elapsed, receipts };
                Ok(Grant::brief(&limiter.ledger, brief, self.holds_permits))
            }
            Err(setback) => self.set_back(limiter, key, cost, setback),
        }
    }

    #[inline(never)]
    fn set_back<'a>(
        &self,
        limiter: &'a Limiter,
        key: KeyBuf,
        cost: u64,
        setback: Setback,
    ) -> Result<Grant<'a>, Denied> {
        let Setback::Denied { step, refusal } = setback else {
            self.shared.signal.freed(Some(&key));
            return limiter.check_fully(key, cost);
        };
        if let Some(counters) = &self.counters {
            counters.denied(Some(step));
        }
        Err(Denied::refused(
            limiter.ledger.programs[0].steps[step].name,
            &self.steps[step].0,
            refusal,
        ))
    }

    #[inline(always)]
    pub(super) fn check_batch<'a>(
        &self,
        limiter: &'a Limiter,
        mut requests: impl Iterator<Item = (KeyBuf, u64)>,
        mut answer: impl FnMut(usize, Result<Grant<'a>, Denied>),
    ) {
        let store = &*self.store;
        let mut batch = [(KeyBuf::NOTHING, 0, store.probe(&KeyBuf::NOTHING)); BATCH];
        for first in (0..).step_by(BATCH) {
            let mut len = 0;
            for (slot, (key, cost)) in batch.iter_mut().zip(&mut requests) {
                *slot = (key, cost, store.probe(&key));
                store.prefetch_entry(&key, slot.2);
                len += 1;
            }
            let batch = &batch[..len];
            batch.iter().for_each(|(key, _, probe)| store.prefetch_record(key, *probe));
            let now = self.now();
            for (index, &(key, cost, probe)) in batch.iter().enumerate() {
                let result = match store.find_probed(&key, probe) {
                    Some(record) => self.check(limiter, key, record, cost, now),
                    None => limiter.check_fully(key, cost),
                };
                answer(first + index, result);
            }
            if len < BATCH {
                return;
            }
        }
    }
}
