//! What the quick steps leave: refusals, new keys and windows, exceptions, and lost races.

use super::charge::{Charge, Keyed};
use super::check::{Attempt, Halt, Passed};
use super::compiled::{Step, bits};
use super::in_force::InForce;
use super::signal::Change;
use super::verdict::Verdict;
use crate::algorithm::{Refusal, closing};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::store::{Pending, Record, Stop};
use crate::sync::Backoff;
use arrayvec::ArrayVec;

/// What the full steps have found. Each mask has a bit for each of some steps.
#[derive(Default)]
struct Findings<'a> {
    verdict: Verdict,
    /// Those that admit the request, each with its swap if one swap charges it.
    admitting: ArrayVec<(&'a Step, Option<Pending<'a>>), MAX_BUCKET_LIMITS>,
    /// Those whose new key found the table full.
    unstored: u64,
    /// Those whose lockout begins.
    locking: u64,
}

fn denial(reason: Reason) -> Halt {
    Halt::Denied(Denied::because(reason))
}

impl<'a> Attempt<'a> {
    /// Reads the steps that are `left`, and charges them if all admit.
    #[inline(never)]
    pub(super) fn full_steps(&mut self, charge: &mut Charge) -> Passed {
        let mut found = Findings::default();
        self.halt = self.read(charge, &mut found).and_then(|()| self.write(charge, &found)).err();
        Passed { is_done: self.halt.is_none() && !self.mode.is_peek, charged: 0 }
    }

    fn write(&self, charge: &mut Charge, found: &Findings<'a>) -> Result<(), Halt> {
        for &(step, pending) in found.admitting.iter().filter(|_| !self.mode.is_peek) {
            if pending.is_some_and(|pending| pending.commit()) {
                charge.charged |= step.bit;
            } else {
                self.charge_in_full(charge, step)?;
            }
        }
        // The quick steps are yet to swap, and they stay under every alert.
        charge.alerting = charge.charged;
        Ok(())
    }

    fn read(&mut self, charge: &mut Charge, found: &mut Findings<'a>) -> Result<(), Halt> {
        if let Some(changed) = self.records.iter().find(|record| !record.is_unchanged()) {
            changed.revive()?;
            return Err(Halt::Again);
        }
        for step in self.bucket.steps_in(self.left & !self.mode.skipped) {
            self.read_step(charge, step, found)?;
        }
        if let Some(denied) = found.verdict.denial() {
            self.lock_out(charge, found.locking);
            return Err(Halt::Denied(denied));
        }
        if found.unstored == 0 { Ok(()) } else { self.table_full(charge, found.unstored) }
    }

    fn read_step(
        &mut self,
        charge: &mut Charge,
        step: &'a Step,
        found: &mut Findings<'a>,
    ) -> Result<(), Halt> {
        let (compiled, now) = (self.compiled, self.now);
        let (key, record) = match charge.keys.item(step.lookup).map(|keyed| &keyed.key) {
            None => (&KeyBuf::NOTHING, step.store.blank()),
            Some(Ok(key)) => (key, self.record_for(step, key, found)),
            Some(Err(_)) if step.shadow => {
                charge.shadowed |= step.bit;
                return Ok(());
            }
            Some(Err(subject)) => return Err(denial(Reason::SubjectMissing(subject.text()))),
        };
        let cost =
            if self.mode.oversized & step.bit == 0 { charge.cost_of(step) } else { u64::MAX };
        let test = |in_force: InForce<'_>| {
            if !self.mode.is_peek {
                in_force.state.rerate(now)?;
                compiled.rearm(in_force)?;
            }
            let tested = in_force.test_rule(now, cost)?;
            match in_force.refusal(tested.err(), now, cost) {
                Some(refusal) => {
                    self.refuse(step, in_force, tested.err(), refusal, found).map(|()| None)
                }
                None => Ok(tested.ok()),
            }
        };
        let tested =
            compiled.in_force(&step.limit, compiled.account(charge), (key, record), now, test)?;
        if record.has_exceptions() && !self.mode.is_peek {
            step.store.forget_exceptions(record, key, now);
        }
        match tested {
            None if step.shadow => charge.shadowed |= step.bit,
            Some(swap) if !record.is_blank() => {
                let pending = swap.and_then(|swap| {
                    *charge.receipts.slot(step.index) = swap.receipt;
                    Some(Pending::of(record.word(step.first + swap.side)?, swap, None))
                });
                found.admitting.push((step, pending));
            }
            _ => {}
        }
        Ok(())
    }

    /// The record that a step charges. A new key gets a vacant one, unless it is denied already.
    fn record_for(&mut self, step: &'a Step, key: &KeyBuf, found: &mut Findings<'a>) -> Record<'a> {
        let (record, timer) = (&mut self.records[step.lookup], &self.compiled.shared.timer);
        if record.is_blank() && found.verdict.admits() {
            let has_room = match found.unstored & self.bucket.lookups[step.lookup].steps {
                0 if self.mode.is_peek => step.store.has_room(self.now, timer),
                0 => step.store.vacant(key, self.now, timer).map(|vacant| *record = vacant).is_ok(),
                _ => false,
            };
            found.unstored |= if has_room { 0 } else { step.bit };
        }
        *record
    }

    /// Notes a step's refusal. `own` is what its rule alone says, apart from any exception.
    fn refuse(
        &self,
        step: &Step,
        in_force: InForce<'_>,
        own: Option<Refusal>,
        mut refusal: Refusal,
        found: &mut Findings<'a>,
    ) -> Result<(), Halt> {
        let spec = self.compiled.spec(&step.limit);
        if let Some(Refusal::After(wait)) = own {
            // A thread that was descheduled after reading the clock sees the charges made since,
            // but not the time that paid for them. So a wait that is already over is no denial.
            if self.compiled.shared.timer.now().elapsed.saturating_sub(self.now.elapsed) >= wait {
                return Err(Halt::Again);
            }
            if let (Some(lockout), 0) = (spec.lockout, in_force.exceptions.closed_for)
                && !self.mode.is_retry
            {
                found.locking |= step.bit;
                refusal = closing::refusal(Some(refusal), lockout);
            }
        }
        if !step.shadow {
            found.verdict.add(spec.name, spec.shape.kind(), in_force.state.rule.max(), refusal);
        }
        Ok(())
    }

    /// Whether a denial now is the caller's answer.
    fn is_final(&self) -> bool {
        !self.mode.is_peek && self.mode.late_by == 0
    }

    /// Begins the lockouts of these steps, whose own rule has refused.
    fn lock_out(&self, charge: &Charge, steps: u64) {
        for step in self.bucket.steps_in(steps).filter(|_| self.is_final()) {
            // A key that is not stored yet may not push others past the cap.
            let fits = !self.records[step.lookup].is_blank()
                || step.store.has_room(self.now, &self.compiled.shared.timer);
            if let Some(key) = charge.key_of(step).filter(|_| fits) {
                self.compiled.lock_out(&step.limit, key, self.now);
            }
        }
    }

    /// Denies a request whose new key has no room, or passes over these steps of that key.
    #[cold]
    fn table_full(&self, charge: &mut Charge, steps: u64) -> Result<(), Halt> {
        let steps = || self.bucket.steps_in(steps);
        // The last of the room may just have gone to this very key.
        if steps().any(|step| charge.key_of(step).and_then(|key| step.store.find(key)).is_some()) {
            return Err(Halt::Again);
        }
        if self.is_final() {
            self.compiled.count_table_full(charge);
        }
        if steps().any(|step| !step.shadow) && !self.compiled.shared.options.admit_when_full {
            return Err(denial(Reason::TableFull));
        }
        steps().filter(|step| step.shadow).for_each(|step| charge.shadowed |= step.bit);
        Ok(())
    }

    /// Charges a step that has lost a race or takes several swaps, unless its limit is full by now.
    fn charge_in_full(&self, charge: &mut Charge, step: &Step) -> Result<(), Halt> {
        let (compiled, now) = (self.compiled, self.now);
        let key = charge.key_of(step).unwrap_or(&KeyBuf::NOTHING);
        let charged = compiled.in_force(
            &step.limit,
            compiled.account(charge),
            (key, self.records[step.lookup]),
            now,
            |in_force| in_force.state.charge(now, charge.cost_of(step)),
        );
        match charged {
            Ok(receipt) => {
                *charge.receipts.slot(step.index) = receipt;
                charge.charged |= step.bit;
                charge.alerting |= step.bit;
            }
            Err(Stop::Refused(_) | Stop::Full) if step.shadow => charge.shadowed |= step.bit,
            Err(Stop::Full) => return Err(denial(Reason::TableFull)),
            Err(_) => {
                // A boost may have taken from its pool for a moment.
                compiled.shared.signal.send(Change::Limit(step.name.id(), key));
                return Err(Halt::Again);
            }
        }
        Ok(())
    }

    /// Charges the quick steps that a lost race has cut off, and stores the new keys, whose records
    /// are charged by now. After a halt, it undoes all instead.
    #[inline(never)]
    pub(super) fn finish(&mut self, charge: &mut Charge, passed: Passed) -> Result<(), Halt> {
        let mut finished = self.halt.take().map_or(Ok(()), Err);
        if finished.is_ok() && !passed.is_done && !self.mode.is_peek {
            Backoff::default().pause();
            let cut_off = charge.costing(self.bucket) & !charge.charged & !self.left;
            let mut steps =
                self.bucket.steps_in(cut_off).filter(|step| step.limit.location.is_some());
            finished = steps.try_for_each(|step| self.charge_in_full(charge, step));
        }
        for (index, &record) in
            self.records.iter().enumerate().filter(|(_, record)| record.is_vacant())
        {
            let store = &self.bucket.lookups[index].store;
            if let (Ok(()), Some(Keyed { key: Ok(key), record: id })) =
                (&finished, charge.keys.slot(index))
            {
                match store.publish(key, record, self.now) {
                    Ok(stored) => *id = store.id_of(stored),
                    Err(Stop::Full) => finished = Err(denial(Reason::TableFull)),
                    Err(_) => finished = Err(Halt::Again),
                }
            }
            if finished.is_err() {
                store.abandon(record);
            }
        }
        if finished.is_err() {
            let charged = std::mem::take(&mut charge.charged);
            bits(charged).for_each(|index| self.compiled.give_back(charge, index, u64::MAX));
        }
        finished
    }
}
