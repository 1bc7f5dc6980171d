//! What the quick steps leave: refusals, new keys and windows, exceptions, and lost races.
//!
//! A swap that loses a race is worked out afresh. If its limit is full by then, the swaps before it
//! are undone.

use super::charge::{Charge, bits};
use super::compiled::{CompiledBucket, CompiledPolicy};
use super::in_force::InForce;
use super::quick::Pass;
use super::signal::Change;
use super::verdict::Verdict;
use crate::algorithm::{Refusal, Swap, closing};
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::store::{Gone, Record, Stop};
use crate::sync::{Backoff, Direct};

/// How a request is decided. The default is a plain check.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mode {
    /// Nothing is written.
    pub(crate) is_peek: bool,
    /// Nanoseconds to set the clock back by, if the request is admitted then: for a caller who
    /// was due a moment ago.
    pub(crate) late_by: u64,
    /// The caller waits, and has tried before. Such a try begins no lockout.
    pub(crate) is_retry: bool,
    /// A bit for each step that takes no part.
    pub(crate) skipped: u64,
    /// A bit for each size that the request is over, with what it was charged before.
    pub(crate) oversized: u64,
}

impl Mode {
    pub(crate) const PEEK: Self =
        Self { is_peek: true, late_by: 0, is_retry: false, skipped: 0, oversized: 0 };
}

/// Why an attempt did not admit.
pub(super) enum Halt {
    Denied(Denied),
    /// Another thread came between. Nothing is charged.
    Again,
}

impl From<Gone> for Halt {
    fn from(_: Gone) -> Self {
        Self::Again
    }
}

/// One try at a request. Each mask has a bit for each of some steps.
pub(super) struct Attempt<'a, 's> {
    compiled: &'a CompiledPolicy,
    bucket: &'a CompiledBucket,
    mode: Mode,
    pass: &'s mut Pass<'a>,
    verdict: Verdict,
    /// Those that admit the request by their full step, and are yet to be charged.
    deferred: u64,
    /// Those that are charged in a vacant record, which counts once it is stored.
    filled: u64,
    /// Those whose new key found the table full.
    unstored: u64,
    /// Those whose lockout begins.
    locking: u64,
}

impl<'a, 's> Attempt<'a, 's> {
    #[inline(always)]
    pub(super) fn new(
        compiled: &'a CompiledPolicy,
        bucket: &'a CompiledBucket,
        mode: Mode,
        pass: &'s mut Pass<'a>,
    ) -> Self {
        Self {
            compiled,
            bucket,
            mode,
            pass,
            verdict: Verdict::default(),
            deferred: 0,
            filled: 0,
            unstored: 0,
            locking: 0,
        }
    }

    /// Goes on where the quick pass stopped: at the steps that it `left`, or else at a lost race.
    #[inline(never)]
    pub(super) fn decide(&mut self, charge: &mut Charge) -> Result<u64, Halt> {
        let left = self.pass.left;
        let costing = charge.costs.steps_in(self.bucket) & !self.mode.skipped;
        let mut decided = self.read(charge, costing & left);
        if decided.is_ok() && !self.mode.is_peek {
            if left == 0 {
                Backoff::default().pause();
            }
            decided = self.write(charge, costing & !left & !charge.charged);
        }
        // The quick steps stay under every alert.
        decided.map(|()| self.deferred | self.filled).inspect_err(|_| self.give_up(charge))
    }

    fn read(&mut self, charge: &mut Charge, left: u64) -> Result<(), Halt> {
        // The plan, and what the quick steps have read, count only if they were the keys' own.
        if let Some(changed) = self.pass.changed() {
            changed.revive()?;
            return Err(Halt::Again);
        }
        bits(left).try_for_each(|index| self.read_step(charge, index))?;
        if let Some(denied) = self.verdict.denial() {
            self.lock_out(charge);
            return Err(Halt::Denied(denied));
        }
        if self.unstored != 0 { self.on_table_full(charge) } else { Ok(()) }
    }

    fn read_step(&mut self, charge: &mut Charge, index: usize) -> Result<(), Halt> {
        let (compiled, step, now) = (self.compiled, &self.bucket.steps[index], self.pass.now);
        let (key, record) = match charge.keys.get(step.lookup).map(|keyed| &keyed.key) {
            None => (&KeyBuf::NOTHING, step.store.blank()),
            Some(Ok(key)) if self.verdict.denial().is_some() => {
                (key, self.pass.records[step.lookup])
            }
            Some(Ok(key)) => (key, self.record_for(index, key)),
            Some(Err(_)) if step.shadow => {
                charge.shadowed |= 1 << index;
                return Ok(());
            }
            Some(Err(subject)) => {
                return Err(Halt::Denied(Denied::because(Reason::SubjectMissing(subject.text()))));
            }
        };
        let cost =
            if self.mode.oversized >> index & 1 == 1 { u64::MAX } else { charge.cost_of(step) };
        let tested = compiled.in_force(
            &step.limit,
            compiled.account(charge),
            (key, record),
            now,
            |in_force| self.test(index, in_force, cost),
        )?;
        if record.has_exceptions() && !self.mode.is_peek {
            step.store.forget_exceptions(record, key, now);
        }
        match tested {
            None => charge.shadowed |= u64::from(step.shadow) << index,
            Some(_) if record.is_blank() => {}
            Some(Some(swap)) if record.is_vacant() => {
                record.fill(step.first, swap);
                charge.receipts[index] = swap.receipt;
                self.filled |= 1 << index;
            }
            Some(_) => self.deferred |= 1 << index,
        }
        Ok(())
    }

    /// The record that a step charges. A new key gets a vacant one, if there is room.
    fn record_for(&mut self, index: usize, key: &KeyBuf) -> Record<'a> {
        let lookup = self.bucket.steps[index].lookup;
        let (store, timer) = (&*self.bucket.lookups[lookup].store, &self.compiled.shared.timer);
        if self.pass.records[lookup].is_blank() {
            let was_refused =
                bits(self.unstored).any(|step| self.bucket.steps[step].lookup == lookup);
            if was_refused || self.mode.is_peek {
                self.unstored |=
                    u64::from(was_refused || !store.has_room(self.pass.now, timer)) << index;
            } else if let Ok(vacant) = store.vacant(key, self.pass.now, timer) {
                self.pass.records[lookup] = vacant;
            } else {
                self.unstored |= 1 << index;
            }
        }
        self.pass.records[lookup]
    }

    /// `None` if the step refuses, which the verdict then knows of. Else as `State::test`.
    fn test(
        &mut self,
        index: usize,
        in_force: InForce<'_>,
        cost: u64,
    ) -> Result<Option<Option<Swap>>, Halt> {
        let (step, now, timer) =
            (&self.bucket.steps[index], self.pass.now, &self.compiled.shared.timer);
        if !self.mode.is_peek {
            in_force.state.rerate(now)?;
        }
        let tested = in_force.test_rule(now, cost)?;
        let Some(mut refusal) = in_force.refusal(tested.err(), now, cost) else {
            return Ok(tested.ok());
        };
        let spec = self.compiled.spec(&step.limit);
        if let Err(Refusal::After(wait)) = tested {
            // A thread that was descheduled after reading the clock sees the charges made since,
            // but not the time that paid for them. So a wait that is already over is no denial.
            if timer.now().elapsed.saturating_sub(now.elapsed) >= wait {
                return Err(Halt::Again);
            }
            if let (Some(lockout), 0) = (spec.lockout, in_force.exceptions.closed_for)
                && !self.mode.is_retry
            {
                self.locking |= 1 << index;
                refusal = closing::refusal(Some(refusal), lockout);
            }
        }
        if !step.shadow {
            self.verdict.add(spec, in_force.state.rule.max(), refusal);
        }
        Ok(None)
    }

    /// Begins the lockouts of the limits whose own rule has refused.
    #[inline]
    fn lock_out(&self, charge: &Charge) {
        let is_final = !self.mode.is_peek && self.mode.late_by == 0;
        for step in bits(self.locking).filter(|_| is_final).map(|index| &self.bucket.steps[index]) {
            // A key that is not stored yet may not push others past the cap.
            let fits = !self.pass.records[step.lookup].is_blank()
                || step.store.has_room(self.pass.now, &self.compiled.shared.timer);
            if let Some(key) = charge.key_of(step).filter(|_| fits) {
                self.compiled.lock_out(&step.limit, key, self.pass.now);
            }
        }
    }

    /// Denies a request whose new key has no room, or passes over that key's limits.
    #[cold]
    fn on_table_full(&self, charge: &mut Charge) -> Result<(), Halt> {
        let steps = || bits(self.unstored).map(|index| (index, &self.bucket.steps[index]));
        // The last of the room may just have gone to this very key.
        if steps()
            .any(|(_, step)| charge.key_of(step).and_then(|key| step.store.find(key)).is_some())
        {
            return Err(Halt::Again);
        }
        if !self.mode.is_peek && self.mode.late_by == 0 {
            self.compiled.count_table_full(charge);
        }
        if steps().any(|(_, step)| !step.shadow) && !self.compiled.shared.options.admit_when_full {
            return Err(Halt::Denied(Denied::because(Reason::TableFull)));
        }
        steps().for_each(|(index, step)| charge.shadowed |= u64::from(step.shadow) << index);
        Ok(())
    }

    /// Charges the steps that the quick pass has `admitted` and the deferred ones, and then stores
    /// the new keys.
    fn write(&mut self, charge: &mut Charge, admitted: u64) -> Result<(), Halt> {
        for index in bits(admitted) {
            if !self.write_quickly(charge, index) {
                self.deferred |= 1 << index;
            }
        }
        bits(self.deferred).try_for_each(|index| self.write_step(charge, index))?;
        self.publish(charge)
    }

    fn write_quickly(&mut self, charge: &mut Charge, index: usize) -> bool {
        let Some(direct) = Direct::get() else { return false };
        self.pass.left = 0;
        let passed = self.pass.run(charge, &self.bucket.steps[index..=index], direct);
        charge.charged |= passed.charged << index;
        passed.is_done
    }

    /// Charges a step however many swaps that takes, unless its limit is full by now.
    fn write_step(&self, charge: &mut Charge, index: usize) -> Result<(), Halt> {
        let (compiled, step, now) = (self.compiled, &self.bucket.steps[index], self.pass.now);
        let (key, record) =
            (charge.key_of(step).unwrap_or(&KeyBuf::NOTHING), self.pass.records[step.lookup]);
        let charged = compiled.in_force(
            &step.limit,
            compiled.account(charge),
            (key, record),
            now,
            |in_force| in_force.state.charge(now, charge.cost_of(step)),
        );
        match charged {
            Ok(receipt) => {
                (charge.receipts[index], charge.charged) = (receipt, charge.charged | 1 << index)
            }
            Err(Stop::Refused(_) | Stop::Full) if step.shadow => charge.shadowed |= 1 << index,
            Err(Stop::Full) => return Err(Halt::Denied(Denied::because(Reason::TableFull))),
            Err(_) => {
                // A boost may have taken from its pool for a moment.
                compiled.shared.signal.send(Change::Limit(step.name.id(), key));
                return Err(Halt::Again);
            }
        }
        Ok(())
    }

    fn publish(&mut self, charge: &mut Charge) -> Result<(), Halt> {
        for ((lookup, keyed), record) in
            self.bucket.lookups.iter().zip(charge.keys.iter_mut()).zip(self.pass.records.iter_mut())
        {
            if let Some(key) = keyed.key.as_ref().ok().filter(|_| record.is_vacant()) {
                *record =
                    lookup.store.publish(key, *record, self.pass.now).map_err(
                        |stop| match stop {
                            Stop::Full => Halt::Denied(Denied::because(Reason::TableFull)),
                            _ => Halt::Again,
                        },
                    )?;
                keyed.record = lookup.store.id_of(*record);
                charge.charged |= self.filled & lookup.steps;
            }
        }
        Ok(())
    }

    /// Undoes what was charged, and gives back the vacant records.
    #[inline(never)]
    fn give_up(&self, charge: &mut Charge) {
        let charged = std::mem::take(&mut charge.charged);
        bits(charged).for_each(|index| self.compiled.give_back(charge, index, u64::MAX));
        for (lookup, &record) in self.bucket.lookups.iter().zip(self.pass.records.iter()) {
            if record.is_vacant() {
                lookup.store.abandon(record);
            }
        }
    }
}
