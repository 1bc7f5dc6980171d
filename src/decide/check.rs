//! Deciding a request: find its records, read the clock, work out every new word, then swap each.
//!
//! Every limit is read before any is written, so a denial charges nothing. What the quick steps
//! leave, or a lost race, goes on in `attempt.rs`.

use super::attempt::{Attempt, Halt, Mode, Records, confirm, swap_each};
use super::charge::{Charge, Keyed};
use super::compiled::{CompiledPolicy, Lookup};
use crate::algorithm::Receipt;
use crate::denied::{Denied, Reason};
use crate::store::{Batch, Record};
use crate::sync::Direct;
use arrayvec::ArrayVec;

impl CompiledPolicy {
    /// Decides an open charge, records on it what was charged, and counts an admission. Returns a
    /// bit for each step to give to `send_alerts`, once a grant owns the charge.
    pub(crate) fn check(&self, charge: &mut Charge, mode: Mode) -> Result<u64, Denied> {
        self.decide(charge, mode).inspect(|_| self.count_admitted(charge))
    }

    /// `check` in the default mode, with its first attempt compiled into the caller.
    #[inline(always)]
    pub(super) fn check_plainly(&self, charge: &mut Charge) -> Result<u64, Denied> {
        match self.attempt(charge, Mode::default()) {
            Ok(alerting) => {
                self.count_admitted(charge);
                Ok(alerting)
            }
            Err(Halt::Denied(denied)) => Err(denied),
            Err(Halt::Again) => self.check(charge, Mode::default()),
        }
    }

    /// The answer that `check` would give. It records the plan on the charge.
    pub(crate) fn peek(&self, charge: &mut Charge) -> Result<(), Denied> {
        self.decide(charge, Mode::PEEK).map(drop)
    }

    /// `check`, without counting.
    pub(crate) fn decide(&self, charge: &mut Charge, mut mode: Mode) -> Result<u64, Denied> {
        loop {
            match self.attempt(charge, mode) {
                Ok(alerting) => return Ok(alerting),
                Err(Halt::Denied(denied)) if mode.late_by == 0 => return Err(denied),
                Err(_) => mode.late_by = 0,
            }
        }
    }

    #[inline(always)]
    fn attempt(&self, charge: &mut Charge, mode: Mode) -> Result<u64, Halt> {
        if charge.is_ambiguous {
            return Err(Halt::Denied(Denied::because(Reason::AmbiguousPath)));
        }
        let bucket = &self.buckets[charge.bucket];

        // Find a record for each subject.
        let mut records = Records::new();
        for (lookup, keyed) in bucket.lookups.iter().zip(charge.keys.iter_mut()) {
            look_up(lookup, keyed, &mut records);
        }

        // Read the clock, after the look-ups so that it is no older than any record's reclaiming.
        let now = self.shared.timer.now().earlier_by(mode.late_by);
        let plan = match (charge.named_plan, bucket.assignment) {
            (None, Some((lookup, word))) => self.plan_in(records[lookup].load(word)?, now.wall),
            (named, _) => named.unwrap_or(0),
        };
        (charge.at, charge.plan, charge.shadowed) = (now.elapsed, plan, 0);

        // Work out each new word. `left` gets a bit for each step that is not the quick case.
        let (mut batch, mut left) = (Batch { now, swaps: ArrayVec::new() }, 0);
        let direct = Direct::get().filter(|_| mode.skipped | mode.oversized == 0);
        for step in &bucket.steps {
            let (cost, on_plan) = (charge.cost_of(step), &step.rules[plan]);
            let is_done = cost == 0
                || direct.is_some_and(|direct| match records.get(step.lookup) {
                    Some(record) => on_plan.try_charge(
                        direct,
                        record,
                        &step.store.rings,
                        cost,
                        step.index,
                        &mut batch,
                    ),
                    None => cost <= on_plan.cap,
                });
            if !is_done {
                left |= 1 << step.index;
            }
        }

        // Swap each.
        charge.receipts.fill(bucket.steps.len(), Receipt::default());
        if left == 0 && !mode.is_peek {
            confirm(&records)?;
            match swap_each(&batch, direct, charge) {
                0 => Ok(0),
                lost => {
                    Attempt::new(self, bucket, mode, &mut records, &mut batch).recover(charge, lost)
                }
            }
        } else {
            Attempt::new(self, bucket, mode, &mut records, &mut batch)
                .decide(charge, left & !mode.skipped)
        }
    }
}

// Apart, it has the registers to itself.
#[inline(never)]
fn look_up<'a>(lookup: &'a Lookup, keyed: &mut Keyed, records: &mut Records<'a>) {
    let Some(record) = keyed.key.as_ref().ok().and_then(|key| lookup.store.try_find(key)) else {
        return look_further(lookup, keyed, records);
    };
    record.prefetch(lookup.last_word);
    add(lookup, keyed, record, records);
}

#[inline(never)]
fn look_further<'a>(lookup: &'a Lookup, keyed: &mut Keyed, records: &mut Records<'a>) {
    let record = keyed.key.as_ref().ok().and_then(|key| lookup.store.find(key));
    add(lookup, keyed, record.unwrap_or_else(|| lookup.store.blank()), records);
}

#[inline(always)]
fn add<'a>(lookup: &Lookup, keyed: &mut Keyed, record: Record<'a>, records: &mut Records<'a>) {
    keyed.record = lookup.store.id_of(record);
    records.push(record);
}
