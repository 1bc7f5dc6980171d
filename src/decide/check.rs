//! Deciding a request: find its records, read the clock, work out every new word, then swap each.
//!
//! The steps are in `quick.rs`. What they leave, or a lost race, goes on in `attempt.rs`.

use super::attempt::{Attempt, Halt, Mode};
use super::charge::{Charge, Keyed};
use super::compiled::{CompiledBucket, CompiledPolicy, Lookup};
use super::quick::{Pass, Passed, Records};
use crate::algorithm::{Now, Receipt};
use crate::denied::{Denied, Reason};
use crate::store::Record;
use crate::sync::Direct;

impl CompiledPolicy {
    /// Decides an open charge, records on it what was charged, and counts an admission. Returns a
    /// bit for each step to give to `send_alerts`, once a grant owns the charge.
    pub(crate) fn check(&self, charge: &mut Charge, mode: Mode) -> Result<u64, Denied> {
        self.decide(charge, mode)
            .inspect(|_| self.count_admitted(&self.buckets[charge.bucket], charge))
    }

    /// `check` in the default mode, with its first attempt compiled into the caller.
    #[inline(always)]
    pub(super) fn check_plainly(
        &self,
        bucket: &CompiledBucket,
        charge: &mut Charge,
    ) -> Result<u64, Denied> {
        match self.attempt(bucket, charge, Mode::default()) {
            Ok(alerting) => {
                self.count_admitted(bucket, charge);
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
            match self.attempt(&self.buckets[charge.bucket], charge, mode) {
                Ok(alerting) => return Ok(alerting),
                Err(Halt::Denied(denied)) if mode.late_by == 0 => return Err(denied),
                Err(_) => mode.late_by = 0,
            }
        }
    }

    #[inline(always)]
    fn attempt(
        &self,
        bucket: &CompiledBucket,
        charge: &mut Charge,
        mode: Mode,
    ) -> Result<u64, Halt> {
        if charge.is_ambiguous {
            return Err(Halt::Denied(Denied::because(Reason::AmbiguousPath)));
        }

        // Find a record for each subject.
        let (records, now) = (Records::new(), Now::default());
        let mut pass = Pass { records, now, left: 0, is_peek: mode.is_peek };
        for (lookup, keyed) in bucket.lookups.iter().zip(charge.keys.iter_mut()) {
            look_up(lookup, keyed, &mut pass);
        }
        if pass.left != 0 {
            pass.left &= charge.costs.steps_in(bucket);
        }

        // Read the clock, after the look-ups so that it is no older than any record's reclaiming.
        pass.now = self.shared.timer.now().earlier_by(mode.late_by);
        let plan = match (charge.named_plan, bucket.assignment) {
            (None, Some((lookup, first))) => {
                let word = pass.records[lookup].words(first).map_or(0, |[word]| word.load());
                self.plan_in(word, pass.now.wall)
            }
            (named, _) => named.unwrap_or(0),
        };
        (charge.at, charge.plan, charge.shadowed) = (pass.now.elapsed, plan, 0);

        // Work out each new word, and then swap each.
        charge.receipts.fill(bucket.steps.len(), Receipt::default());
        match Direct::get().filter(|_| mode.skipped | mode.oversized == 0) {
            Some(direct) => {
                let Passed { is_done, charged } = pass.run(charge, &bucket.steps, direct);
                charge.charged = charged;
                if is_done {
                    return Ok(0);
                }
            }
            None => pass.left = u64::MAX,
        }
        Attempt::new(self, bucket, mode, &mut pass).decide(charge)
    }
}

// Apart, it has the registers to itself.
#[inline(never)]
fn look_up<'a>(lookup: &'a Lookup, keyed: &mut Keyed, pass: &mut Pass<'a>) {
    let found = keyed.key.as_ref().ok().and_then(|key| lookup.store.try_find(key));
    let Some(record) = found.filter(|record| record.is_ordinary()) else {
        return look_further(lookup, keyed, pass);
    };
    record.prefetch(lookup.last_word);
    add(lookup, keyed, record, pass);
}

#[inline(never)]
fn look_further<'a>(lookup: &'a Lookup, keyed: &mut Keyed, pass: &mut Pass<'a>) {
    let found = keyed.key.as_ref().ok().and_then(|key| lookup.store.find(key));
    let record = found.unwrap_or_else(|| lookup.store.blank());
    if !record.is_ordinary() {
        pass.left |= lookup.steps;
    }
    add(lookup, keyed, record, pass);
}

#[inline(always)]
fn add<'a>(lookup: &Lookup, keyed: &mut Keyed, record: Record<'a>, pass: &mut Pass<'a>) {
    keyed.record = lookup.store.id_of(record);
    pass.records.push(record);
}
