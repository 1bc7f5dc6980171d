//! Deciding a request: find its records, read the clock, work out every new word, then swap each.
//!
//! Every limit is read before any is written, so a denial charges nothing. A swap that loses a race
//! is worked out afresh, and if its limit is full by then, the swaps before it are undone.

use super::charge::{Charge, bits};
use super::compiled::{CompiledBucket, CompiledPolicy, Step};
use super::in_force::InForce;
use super::signal::Change;
use super::verdict::Verdict;
use crate::algorithm::{Now, Receipt, Refusal, Swap, closing};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::store::{Gone, Record, Stop};
use crate::sync::Word;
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

/// A step that admits the request, and is yet to be written.
struct Pending<'a> {
    step: usize,
    /// `None` if it takes more than one swap, as a log does.
    word: Option<&'a Word>,
    old: u128,
    new: u128,
    is_low: bool,
}

/// One try at a request. It lives on the stack, and touches only the room that it uses.
struct Attempt<'a> {
    compiled: &'a CompiledPolicy,
    bucket: &'a CompiledBucket,
    mode: Mode,
    now: Now,
    /// One for each lookup: the key's record, a vacant one for a new key, or else the blank one.
    records: ArrayVec<Record<'a>, { MAX_BUCKET_LIMITS + 2 }>,
    pending: ArrayVec<Pending<'a>, MAX_BUCKET_LIMITS>,
    verdict: Verdict,
    has_vacant: bool,
    /// A bit for each step whose new key found no room.
    roomless: u64,
    /// A bit for each step whose lockout begins.
    locking: u64,
    /// A bit for each step that may have reached an alert.
    alerting: u64,
}

impl CompiledPolicy {
    /// Decides an open charge, records on it what was charged, and counts an admission. Returns a
    /// bit for each step to give to `send_alerts`, once a grant owns the charge.
    #[inline]
    pub(crate) fn check(&self, charge: &mut Charge, mode: Mode) -> Result<u64, Denied> {
        let alerting = self.decide(charge, mode)?;
        self.count_admitted(charge);
        Ok(alerting)
    }

    /// The answer that `check` would give. It records the plan on the charge.
    pub(crate) fn peek(&self, charge: &mut Charge) -> Result<(), Denied> {
        self.decide(charge, Mode::PEEK).map(drop)
    }

    pub(crate) fn decide(&self, charge: &mut Charge, mut mode: Mode) -> Result<u64, Denied> {
        if charge.is_ambiguous {
            return Err(Denied::because(Reason::AmbiguousPath));
        }
        loop {
            let mut attempt = Attempt {
                compiled: self,
                bucket: &self.buckets[charge.bucket],
                mode,
                now: Now::default(),
                records: ArrayVec::new(),
                pending: ArrayVec::new(),
                verdict: Verdict::default(),
                has_vacant: false,
                roomless: 0,
                locking: 0,
                alerting: 0,
            };
            let halt = match attempt.read(charge).and_then(|()| attempt.write(charge)) {
                Ok(()) => return Ok(attempt.alerting),
                Err(halt) => halt,
            };
            attempt.give_up(charge);
            match halt {
                Halt::Denied(denied) if mode.late_by == 0 => return Err(denied),
                _ => mode.late_by = 0,
            }
        }
    }
}

impl<'a> Attempt<'a> {
    /// Works out what every step would write, or the denial.
    #[inline(always)]
    fn read(&mut self, charge: &mut Charge) -> Result<(), Halt> {
        let (compiled, bucket) = (self.compiled, self.bucket);
        for (lookup, keyed) in bucket.lookups.iter().zip(&mut charge.keys) {
            let store = &*lookup.store;
            let record =
                keyed.key.as_ref().map_or_else(|_| store.blank(), |key| store.find_or_blank(key));
            keyed.record = store.id_of(record);
            self.records.push(record);
        }
        // After the look-ups, so that the reading is no older than any record's last reclaiming.
        let now = compiled.shared.timer.now().earlier_by(self.mode.late_by);
        let plan = match (charge.named_plan, bucket.assignment) {
            (None, Some((lookup, word))) => {
                compiled.plan_in(self.records[lookup].load(word)?, now.wall)
            }
            (named, _) => named.unwrap_or(0),
        };
        (self.now, charge.at, charge.plan, charge.shadowed) = (now, now.elapsed, plan, 0);

        charge.receipts.clear();
        for (index, step) in bucket.steps.iter().enumerate() {
            let (cost, on_plan) = (charge.cost_of(step), &step.rules[plan]);
            let receipt = match self.records.get(step.lookup) {
                _ if cost == 0 || self.mode.skipped >> index & 1 == 1 => Receipt::default(),
                None if self.mode.oversized >> index & 1 == 1 => {
                    self.read_fully(charge, index, u64::MAX)?
                }
                None if cost <= on_plan.cap => Receipt::default(),
                Some(&record) => match on_plan.try_charge(record, step.first, now, cost) {
                    Some(swap) => self.push(index, record, step, Some(swap)),
                    None => self.read_fully(charge, index, cost)?,
                },
                None => self.read_fully(charge, index, cost)?,
            };
            charge.receipts.push(receipt);
        }

        if let Some(changed) = self.records.iter().find(|record| !record.is_unchanged()) {
            changed.revive()?;
            return Err(Halt::Again);
        }
        if let Some(denied) = self.verdict.denial() {
            self.lock_out(charge);
            return Err(Halt::Denied(denied));
        }
        if self.roomless != 0 { self.do_without_room(charge) } else { Ok(()) }
    }

    #[inline(always)]
    fn push(
        &mut self,
        index: usize,
        record: Record<'a>,
        step: &Step,
        swap: Option<Swap>,
    ) -> Receipt {
        let word = swap.and_then(|swap| record.word(step.first + swap.side));
        let Swap { old, new, is_low, receipt, .. } = swap.unwrap_or_default();
        self.pending.push(Pending { step: index, word, old, new, is_low });
        receipt
    }

    /// A step that the quick one has left: a refusal, a new key or window, an exception, a log.
    #[inline(never)]
    fn read_fully(
        &mut self,
        charge: &mut Charge,
        index: usize,
        cost: u64,
    ) -> Result<Receipt, Halt> {
        let (compiled, step, now) = (self.compiled, &self.bucket.steps[index], self.now);
        let (key, record) = match charge.keys.get(step.lookup).map(|keyed| &keyed.key) {
            None => (&KeyBuf::NOTHING, compiled.shared.stateless.blank()),
            Some(Ok(key)) => (key, self.record_for(index, key)),
            Some(Err(_)) if step.shadow => {
                charge.shadowed |= 1 << index;
                return Ok(Receipt::default());
            }
            Some(Err(subject)) => {
                return Err(Halt::Denied(Denied::because(Reason::SubjectMissing(subject.text()))));
            }
        };
        let tested = compiled.in_force(
            &step.limit,
            compiled.account(charge),
            (key, record),
            now,
            |in_force| self.test(index, in_force, cost),
        )?;
        if record.has_exceptions() && !self.mode.is_peek {
            self.bucket.lookups[step.lookup].store.forget_exceptions(record, key, now);
        }
        Ok(match tested {
            Some(swap) if !record.is_blank() => self.push(index, record, step, swap),
            Some(_) => Receipt::default(),
            None => {
                charge.shadowed |= u64::from(step.shadow) << index;
                Receipt::default()
            }
        })
    }

    /// The record that a step charges. A new key gets a vacant one, if there is room.
    fn record_for(&mut self, index: usize, key: &KeyBuf) -> Record<'a> {
        let lookup = self.bucket.steps[index].lookup;
        let (store, timer) = (&*self.bucket.lookups[lookup].store, &self.compiled.shared.timer);
        if self.records[lookup].is_blank() && self.verdict.denial().is_none() {
            let was_refused =
                bits(self.roomless).any(|step| self.bucket.steps[step].lookup == lookup);
            if was_refused || self.mode.is_peek {
                self.roomless |=
                    u64::from(was_refused || !store.has_room(self.now, timer)) << index;
            } else if let Ok(vacant) = store.vacant(key, self.now, timer) {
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
    ) -> Result<Option<Option<Swap>>, Halt> {
        let (step, now, timer) = (&self.bucket.steps[index], self.now, &self.compiled.shared.timer);
        if !self.mode.is_peek {
            in_force.state.rerate(now)?;
        }
        let tested = in_force.test_rule(now, cost)?;
        let Some(mut refusal) = in_force.refusal(tested.err(), now, cost) else {
            self.alerting |= u64::from(matches!(tested, Ok(Some(_)))) << index;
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
                self.locking |= 1 << index;
                refusal = closing::refusal(Some(refusal), lockout);
            }
        }
        if !step.shadow {
            self.verdict.add(step.name, in_force.state.rule, refusal);
        }
        Ok(None)
    }

    /// Begins the lockouts of the limits whose own rule has refused.
    #[inline]
    fn lock_out(&self, charge: &Charge) {
        let is_final = !self.mode.is_peek && self.mode.late_by == 0;
        for step in bits(self.locking).filter(|_| is_final).map(|index| &self.bucket.steps[index]) {
            // A key that is not stored yet may not push others past the cap.
            let store = &self.bucket.lookups[step.lookup].store;
            let fits = !self.records[step.lookup].is_blank()
                || store.has_room(self.now, &self.compiled.shared.timer);
            if let Some(key) = charge.key_of(step).filter(|_| fits) {
                self.compiled.lock_out(&step.limit, key, self.now);
            }
        }
    }

    /// Denies a request whose new key has no room, or passes over that key's limits.
    #[cold]
    fn do_without_room(&self, charge: &mut Charge) -> Result<(), Halt> {
        let steps = || bits(self.roomless).map(|index| (index, &self.bucket.steps[index]));
        let store_of = |step: &Step| &self.bucket.lookups[step.lookup].store;
        // The last of the room may just have gone to this very key.
        if steps()
            .any(|(_, step)| charge.key_of(step).and_then(|key| store_of(step).find(key)).is_some())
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
    fn write(&mut self, charge: &mut Charge) -> Result<(), Halt> {
        if self.mode.is_peek {
            return Ok(());
        }
        for place in 0..self.pending.len() {
            let Pending { step, word, old, new, is_low } = self.pending[place];
            if word.is_some_and(
                |word| if is_low { word.swap_low(old, new) } else { word.swap(old, new) },
            ) {
                charge.charged |= 1 << step;
            } else {
                self.write_fully(charge, step, word.is_some())?;
            }
        }
        if self.has_vacant { self.publish(charge) } else { Ok(()) }
    }

    /// Charges a step that has lost a race, or takes more than one swap.
    #[inline(never)]
    fn write_fully(
        &mut self,
        charge: &mut Charge,
        index: usize,
        has_lost: bool,
    ) -> Result<(), Halt> {
        let (compiled, step, now) = (self.compiled, &self.bucket.steps[index], self.now);
        if has_lost {
            crate::sync::Backoff::default().pause();
        }
        let (key, record) =
            (charge.key_of(step).unwrap_or(&KeyBuf::NOTHING), self.records[step.lookup]);
        let charged = compiled.in_force(
            &step.limit,
            compiled.account(charge),
            (key, record),
            now,
            |InForce { state, .. }| {
                let receipt = state.charge(now, charge.cost_of(step))?;
                let may_alert =
                    || !record.is_ordinary() || state.may_exceed(step.rules[charge.plan].cap);
                self.alerting |=
                    u64::from(compiled.shared.options.alerts.is_some() && may_alert()) << index;
                Ok(receipt)
            },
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

    #[inline(never)]
    fn publish(&mut self, charge: &mut Charge) -> Result<(), Halt> {
        for ((lookup, keyed), record) in
            self.bucket.lookups.iter().zip(&mut charge.keys).zip(&mut self.records)
        {
            if let Some(key) = keyed.key.as_ref().ok().filter(|_| record.is_vacant()) {
                *record =
                    lookup.store.publish(key, *record, self.now).map_err(|stop| match stop {
                        Stop::Full => Halt::Denied(Denied::because(Reason::TableFull)),
                        _ => Halt::Again,
                    })?;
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
