//! Deciding a request: find its records, read the clock, work out every new word, then swap each.
//!
//! Every limit is read before any is written, so a denial charges nothing. A swap that loses a race
//! is worked out afresh, and if its limit is full by then, the swaps before it are undone.

use super::charge::{Charge, Keyed, bits};
use super::compiled::{CompiledBucket, CompiledPolicy, Lookup};
use super::in_force::InForce;
use super::request::Costs;
use super::signal::Change;
use super::verdict::Verdict;
use crate::algorithm::{Now, Receipt, Refusal, Swap, closing};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::store::{Batch, Gone, Record, Stop, Store};
use crate::sync::{Backoff, Direct};
use arrayvec::ArrayVec;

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
enum Halt {
    Denied(Denied),
    /// Another thread came between. Nothing is charged.
    Again,
}

impl From<Gone> for Halt {
    fn from(_: Gone) -> Self {
        Self::Again
    }
}

/// One try at a request. It lives on the stack, and touches only the room that it uses.
struct Attempt<'a> {
    compiled: &'a CompiledPolicy,
    bucket: &'a CompiledBucket,
    mode: &'a Mode,
    /// One for each lookup: the key's record, a vacant one for a new key, or else the blank one.
    records: ArrayVec<Record<'a>, { MAX_BUCKET_LIMITS + 2 }>,
    /// The clock's reading, and the steps that admit the request with one swap.
    batch: Batch<'a>,
    /// A bit for each step that admits it, and takes more than one swap.
    deferred: u64,
    has_vacant: bool,
    /// A bit for each step whose new key found no room.
    roomless: u64,
    /// A bit for each step that may have reached an alert.
    alerting: u64,
}

#[derive(Default)]
struct Refusals {
    verdict: Verdict,
    /// A bit for each step whose lockout begins.
    locking: u64,
}

impl CompiledPolicy {
    /// Decides an open charge, records on it what was charged, and counts an admission. Returns a
    /// bit for each step to give to `send_alerts`, once a grant owns the charge.
    #[inline(always)]
    pub(crate) fn check(&self, charge: &mut Charge, mode: Mode) -> Result<u64, Denied> {
        let alerting = self.decide(charge, mode)?;
        self.count_admitted(charge);
        Ok(alerting)
    }

    /// The answer that `check` would give. It records the plan on the charge.
    pub(crate) fn peek(&self, charge: &mut Charge) -> Result<(), Denied> {
        self.decide(charge, Mode::PEEK).map(drop)
    }

    #[inline(always)]
    pub(crate) fn decide(&self, charge: &mut Charge, mut mode: Mode) -> Result<u64, Denied> {
        if charge.is_ambiguous {
            return Err(Denied::because(Reason::AmbiguousPath));
        }
        loop {
            match self.attempt(charge, &mode) {
                Ok(alerting) => return Ok(alerting),
                Err(Halt::Denied(denied)) if mode.late_by == 0 => return Err(denied),
                Err(_) => mode.late_by = 0,
            }
        }
    }

    #[inline(never)]
    fn attempt(&self, charge: &mut Charge, mode: &Mode) -> Result<u64, Halt> {
        let mut attempt = Attempt {
            compiled: self,
            bucket: &self.buckets[charge.bucket],
            mode,
            records: ArrayVec::new(),
            batch: Batch { now: Now::default(), swaps: ArrayVec::new() },
            deferred: 0,
            has_vacant: false,
            roomless: 0,
            alerting: 0,
        };
        let direct = Direct::get();
        match attempt.read(direct, charge).and_then(|()| attempt.write(direct, charge)) {
            Ok(()) => Ok(attempt.alerting),
            Err(halt) => {
                attempt.give_up(charge);
                Err(halt)
            }
        }
    }
}

impl<'a> Attempt<'a> {
    /// Works out what every step would write, or the denial.
    #[inline(always)]
    fn read(&mut self, direct: Option<Direct>, charge: &mut Charge) -> Result<(), Halt> {
        let (compiled, bucket) = (self.compiled, self.bucket);
        for (lookup, keyed) in bucket.lookups.iter().zip(charge.keys.iter_mut()) {
            self.look_up(lookup, keyed);
        }
        // After the look-ups, so that the reading is no older than any record's last reclaiming.
        let now = compiled.shared.timer.now().earlier_by(self.mode.late_by);
        let plan = match (charge.named_plan, bucket.assignment) {
            (None, Some((lookup, word))) => {
                compiled.plan_in(self.records[lookup].load(word)?, now.wall)
            }
            (named, _) => named.unwrap_or(0),
        };
        (self.batch.now, charge.at, charge.plan, charge.shadowed) = (now, now.elapsed, plan, 0);

        charge.receipts.fill(bucket.steps.len(), Receipt::default());

        let Some(direct) = direct.filter(|_| self.mode.skipped | self.mode.oversized == 0) else {
            let costing = bucket.steps.iter().map(|step| charge.cost_of(step) > 0);
            let left = costing.rfold(0, |left, costs| left << 1 | u64::from(costs));
            return self.read_rest(charge, left & !self.mode.skipped);
        };
        let left = self.read_quickly(direct, &charge.costs, plan);
        if left == 0 { self.confirm() } else { self.read_rest(charge, left) }
    }

    /// Runs each step's quick case, and returns a bit for each of the others.
    #[inline(always)]
    fn read_quickly(&mut self, direct: Direct, costs: &Costs, plan: usize) -> u64 {
        let (records, mut left) = (&*self.records, 0);
        for step in &self.bucket.steps {
            let (cost, on_plan) = (costs.of(step.unit), &step.rules[plan]);
            let is_done = cost == 0
                || match records.get(step.lookup) {
                    Some(record) => on_plan.try_charge(
                        direct,
                        record,
                        &step.store.rings,
                        cost,
                        step.index,
                        &mut self.batch,
                    ),
                    None => cost <= on_plan.cap,
                };
            if !is_done {
                left |= 1 << step.index;
            }
        }
        left
    }

    // Apart, it has the registers to itself.
    #[inline(never)]
    fn look_up(&mut self, Lookup { store, last_word, .. }: &'a Lookup, keyed: &mut Keyed) {
        match keyed.key.as_ref().ok().and_then(|key| store.try_find(key)) {
            Some(record) => {
                record.prefetch(*last_word);
                self.add_record(store, keyed, record);
            }
            None => self.look_further(store, keyed),
        }
    }

    #[inline(never)]
    fn look_further(&mut self, store: &'a Store, keyed: &mut Keyed) {
        let record = keyed.key.as_ref().ok().and_then(|key| store.find(key));
        self.add_record(store, keyed, record.unwrap_or_else(|| store.blank()));
    }

    #[inline(always)]
    fn add_record(&mut self, store: &Store, keyed: &mut Keyed, record: Record<'a>) {
        keyed.record = store.id_of(record);
        self.records.push(record);
    }

    /// Makes sure that every word that was read is its key's.
    #[inline(always)]
    fn confirm(&self) -> Result<(), Halt> {
        let Some(changed) = self.records.iter().find(|record| !record.is_unchanged()) else {
            return Ok(());
        };
        changed.revive()?;
        Err(Halt::Again)
    }

    /// The steps that the quick one has left: refusals, new keys and windows, and exceptions.
    #[inline(never)]
    fn read_rest(&mut self, charge: &mut Charge, left: u64) -> Result<(), Halt> {
        let mut refusals = Refusals::default();
        for index in bits(left) {
            self.read_step(charge, index, &mut refusals)?;
        }
        self.confirm()?;
        if let Some(denied) = refusals.verdict.denial() {
            self.lock_out(charge, refusals.locking);
            return Err(Halt::Denied(denied));
        }
        if self.roomless != 0 { self.do_without_room(charge) } else { Ok(()) }
    }

    fn read_step(
        &mut self,
        charge: &mut Charge,
        index: usize,
        refusals: &mut Refusals,
    ) -> Result<(), Halt> {
        let (compiled, step, now) = (self.compiled, &self.bucket.steps[index], self.batch.now);
        let (key, record) = match charge.keys.get(step.lookup).map(|keyed| &keyed.key) {
            None => (&KeyBuf::NOTHING, step.store.blank()),
            Some(Ok(key)) if refusals.verdict.denial().is_some() => {
                (key, self.records[step.lookup])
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
            |in_force| self.test(index, in_force, cost, refusals),
        )?;
        if record.has_exceptions() && !self.mode.is_peek {
            step.store.forget_exceptions(record, key, now);
        }
        match tested {
            None => charge.shadowed |= u64::from(step.shadow) << index,
            Some(_) if record.is_blank() => {}
            Some(swap) => {
                self.alerting |= 1 << index;
                match swap.and_then(|swap| record.pending(step.first, swap)) {
                    Some(pending) => self.batch.swaps.push((index, pending)),
                    None => self.deferred |= 1 << index,
                }
            }
        }
        Ok(())
    }

    /// The record that a step charges. A new key gets a vacant one, if there is room.
    fn record_for(&mut self, index: usize, key: &KeyBuf) -> Record<'a> {
        let lookup = self.bucket.steps[index].lookup;
        let (store, timer) = (&*self.bucket.lookups[lookup].store, &self.compiled.shared.timer);
        if self.records[lookup].is_blank() {
            let was_refused =
                bits(self.roomless).any(|step| self.bucket.steps[step].lookup == lookup);
            if was_refused || self.mode.is_peek {
                self.roomless |=
                    u64::from(was_refused || !store.has_room(self.batch.now, timer)) << index;
            } else if let Ok(vacant) = store.vacant(key, self.batch.now, timer) {
                (self.records[lookup], self.has_vacant) = (vacant, true);
            } else {
                self.roomless |= 1 << index;
            }
        }
        self.records[lookup]
    }

    /// `None` if the step refuses, which the verdict then knows of. Else as `State::test`.
    fn test(
        &mut self,
        index: usize,
        in_force: InForce<'_>,
        cost: u64,
        refusals: &mut Refusals,
    ) -> Result<Option<Option<Swap>>, Halt> {
        let (step, now, timer) =
            (&self.bucket.steps[index], self.batch.now, &self.compiled.shared.timer);
        if !self.mode.is_peek {
            in_force.state.rerate(now)?;
        }
        let tested = in_force.test_rule(now, cost)?;
        let Some(mut refusal) = in_force.refusal(tested.err(), now, cost) else {
            return Ok(tested.ok());
        };
        if let Err(Refusal::After(wait)) = tested {
            // A thread that was descheduled after reading the clock sees the charges made since,
            // but not the time that paid for them. So a wait that is already over is no denial.
            if timer.now().elapsed.saturating_sub(now.elapsed) >= wait {
                return Err(Halt::Again);
            }
            if let (Some(lockout), 0) =
                (self.compiled.spec(&step.limit).lockout, in_force.exceptions.closed_for)
                && !self.mode.is_retry
            {
                refusals.locking |= 1 << index;
                refusal = closing::refusal(Some(refusal), lockout);
            }
        }
        if !step.shadow {
            refusals.verdict.add(step.name, in_force.state.rule, refusal);
        }
        Ok(None)
    }

    /// Begins the lockouts of the limits whose own rule has refused.
    #[inline]
    fn lock_out(&self, charge: &Charge, locking: u64) {
        let is_final = !self.mode.is_peek && self.mode.late_by == 0;
        for step in bits(locking).filter(|_| is_final).map(|index| &self.bucket.steps[index]) {
            // A key that is not stored yet may not push others past the cap.
            let fits = !self.records[step.lookup].is_blank()
                || step.store.has_room(self.batch.now, &self.compiled.shared.timer);
            if let Some(key) = charge.key_of(step).filter(|_| fits) {
                self.compiled.lock_out(&step.limit, key, self.batch.now);
            }
        }
    }

    /// Denies a request whose new key has no room, or passes over that key's limits.
    #[cold]
    fn do_without_room(&self, charge: &mut Charge) -> Result<(), Halt> {
        let steps = || bits(self.roomless).map(|index| (index, &self.bucket.steps[index]));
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

    /// Swaps each word, and then stores the new keys.
    #[inline(always)]
    fn write(&mut self, direct: Option<Direct>, charge: &mut Charge) -> Result<(), Halt> {
        if self.mode.is_peek {
            return Ok(());
        }
        let (mut swaps, receipts, mut charged) =
            (self.batch.swaps.iter(), &mut *charge.receipts, 0);
        while let Some((index, pending)) = swaps.next() {
            if !pending.commit(direct) {
                // The races for the other words are as good as lost too.
                self.deferred |= swaps.fold(1 << index, |lost, (index, _)| lost | 1 << index);
                Backoff::default().pause();
                break;
            }
            receipts[*index] = pending.receipt;
            charged |= 1 << index;
        }
        charge.charged = charged;
        if self.deferred == 0 && !self.has_vacant { Ok(()) } else { self.write_rest(charge) }
    }

    #[inline(never)]
    fn write_rest(&mut self, charge: &mut Charge) -> Result<(), Halt> {
        self.alerting |= self.deferred;
        bits(self.deferred).try_for_each(|index| self.write_step(charge, index))?;
        self.publish(charge)
    }

    /// Charges a step however many swaps that takes, unless its limit is full by now.
    fn write_step(&self, charge: &mut Charge, index: usize) -> Result<(), Halt> {
        let (compiled, step, now) = (self.compiled, &self.bucket.steps[index], self.batch.now);
        let (key, record) =
            (charge.key_of(step).unwrap_or(&KeyBuf::NOTHING), self.records[step.lookup]);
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
            self.bucket.lookups.iter().zip(charge.keys.iter_mut()).zip(&mut self.records)
        {
            if let Some(key) = keyed.key.as_ref().ok().filter(|_| record.is_vacant()) {
                *record =
                    lookup.store.publish(key, *record, self.batch.now).map_err(
                        |stop| match stop {
                            Stop::Full => Halt::Denied(Denied::because(Reason::TableFull)),
                            _ => Halt::Again,
                        },
                    )?;
                keyed.record = lookup.store.id_of(*record);
            }
        }
        Ok(())
    }

    /// Undoes what was charged, and gives back the vacant records.
    #[inline(never)]
    fn give_up(&self, charge: &mut Charge) {
        let charged = std::mem::take(&mut charge.charged);
        bits(charged).for_each(|index| self.compiled.give_back(charge, index, u64::MAX));
        for (lookup, &record) in self.bucket.lookups.iter().zip(&self.records) {
            if record.is_vacant() {
                lookup.store.abandon(record);
            }
        }
    }
}
