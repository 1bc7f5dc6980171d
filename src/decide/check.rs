//! Deciding a request: find its records, read the clock, work out every new word, then swap each.
//!
//! A limit's quick step is here, and admits a known key's common case. Anything else, such as a
//! refusal or a new key, takes the limit's full step, in `full_step.rs`.

use super::charge::{Charge, Keyed};
use super::compiled::{CompiledBucket, CompiledPolicy, Lookup, Step};
use crate::algorithm::{Now, PlanRule, Rule};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::denied::{Denied, Reason};
use crate::store::{Gone, Log, Pending, Record};
use crate::sync::Direct;
use arrayvec::ArrayVec;

/// How a request is decided. The default is a plain check.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mode {
    /// Nothing is written.
    pub(crate) is_peek: bool,
    /// The caller waits, and has tried before. Such a try begins no lockout.
    pub(crate) is_retry: bool,
    /// Nanoseconds to set the clock back by, if the request is admitted then: for a caller who
    /// was due a moment ago.
    pub(crate) late_by: u64,
    /// A bit for each step that takes no part.
    pub(crate) skipped: u64,
    /// A bit for each size that the request is over, with what it was charged before.
    pub(crate) oversized: u64,
}

/// Why an attempt did not admit.
pub(super) enum Halt {
    Denied(Denied),
    /// Another thread came between.
    Again,
}

impl From<Gone> for Halt {
    fn from(_: Gone) -> Self {
        Self::Again
    }
}

/// One try at a request.
pub(super) struct Attempt<'a> {
    pub(super) compiled: &'a CompiledPolicy,
    pub(super) bucket: &'a CompiledBucket,
    pub(super) mode: Mode,
    pub(super) now: Now,
    /// A bit for each step that its quick step cannot decide.
    pub(super) left: u64,
    /// One for each lookup: the key's record, a vacant one for a new key, or else the blank one.
    pub(super) records: ArrayVec<Record<'a>, { MAX_BUCKET_LIMITS + 2 }>,
    /// Why the full steps did not admit.
    pub(super) halt: Option<Halt>,
}

impl CompiledPolicy {
    /// Decides an open charge, records on it what was charged, and counts an admission.
    #[inline(always)]
    pub(crate) fn check(&self, charge: &mut Charge, mode: Mode) -> Result<(), Denied> {
        let bucket = &self.buckets[charge.bucket];
        match self.attempt(bucket, charge, mode) {
            Ok(()) => {}
            Err(Halt::Denied(denied)) if mode.late_by == 0 => return Err(denied),
            Err(_) => self.decide(charge, Mode { late_by: 0, ..mode })?,
        }
        self.count_admitted(bucket, charge);
        Ok(())
    }

    /// The answer that `check` would give. It records the plan on the charge.
    pub(crate) fn peek(&self, charge: &mut Charge) -> Result<(), Denied> {
        self.decide(charge, Mode { is_peek: true, ..Mode::default() })
    }

    /// `check`, without counting, for a mode that is not late.
    pub(crate) fn decide(&self, charge: &mut Charge, mode: Mode) -> Result<(), Denied> {
        loop {
            match self.attempt(&self.buckets[charge.bucket], charge, mode) {
                Ok(()) => return Ok(()),
                Err(Halt::Denied(denied)) => return Err(denied),
                Err(Halt::Again) => {}
            }
        }
    }

    /// Charges every step, or none.
    #[inline(always)]
    fn attempt(
        &self,
        bucket: &CompiledBucket,
        charge: &mut Charge,
        mode: Mode,
    ) -> Result<(), Halt> {
        if charge.is_ambiguous {
            return Err(Halt::Denied(Denied::because(Reason::AmbiguousPath)));
        }
        let (now, left, records) = (Now::default(), mode.skipped | mode.oversized, ArrayVec::new());
        let mut attempt = Attempt { compiled: self, bucket, mode, now, left, records, halt: None };
        for (index, lookup) in bucket.lookups.iter().enumerate() {
            charge.keys.slot(index).iter_mut().for_each(|keyed| attempt.look_up(lookup, keyed));
        }

        // After the look-ups, so that the reading is no older than any record's reclaiming.
        attempt.now = self.shared.timer.now().earlier_by(mode.late_by);
        let plan = charge.named_plan.unwrap_or_else(|| attempt.assigned_plan());
        (charge.at, charge.plan) = (attempt.now.elapsed, plan);
        (charge.charged, charge.shadowed, charge.alerting) = (0, 0, 0);

        let passed = match Direct::get() {
            Some(direct) if attempt.left == 0 => attempt.steps(charge, &bucket.steps, direct),
            _ => attempt.unusual_steps(charge),
        };
        charge.charged |= passed.charged;
        if passed.is_done && attempt.left == 0 { Ok(()) } else { attempt.finish(charge, passed) }
    }
}

impl<'a> Attempt<'a> {
    // Apart, it has the registers to itself.
    #[inline(never)]
    fn look_up(&mut self, lookup: &'a Lookup, keyed: &mut Keyed) {
        match keyed.key.as_ref().ok().and_then(|key| lookup.store.try_find(key)) {
            Some(record) if record.is_ordinary() => self.add(lookup, keyed, record),
            _ => self.look_further(lookup, keyed),
        }
    }

    #[inline(never)]
    fn look_further(&mut self, lookup: &'a Lookup, keyed: &mut Keyed) {
        let found = keyed.key.as_ref().ok().and_then(|key| lookup.store.find(key));
        let record = found.unwrap_or_else(|| lookup.store.blank());
        self.left |= if record.is_ordinary() { 0 } else { lookup.steps };
        self.add(lookup, keyed, record);
    }

    #[inline]
    fn add(&mut self, lookup: &Lookup, keyed: &mut Keyed, record: Record<'a>) {
        record.prefetch(lookup.last_word);
        keyed.record = lookup.store.id_of(record);
        self.records.push(record);
    }

    #[inline]
    fn assigned_plan(&self) -> usize {
        let Some((lookup, first)) = self.bucket.assignment else { return 0 };
        let word = self.records[lookup].word(first).map_or(0, |word| word.load());
        self.compiled.plan_in(word, self.now.wall)
    }

    /// Each step works out its swap, calls the next, and swaps once that has returned. So every limit
    /// is read before any is written, and the swaps wait in registers. A loop over a list of them
    /// takes a tenth longer.
    #[inline]
    fn steps(&mut self, charge: &mut Charge, steps: &'a [Step], direct: Direct) -> Passed {
        match steps {
            [step, rest @ ..] => step_for(&step.rules[0].rule)(self, charge, step, rest, direct),
            // What has been read is the keys' own only if no record has changed hands.
            [] if self.left == 0 && self.records.iter().all(|record| record.is_unchanged()) => {
                Passed { is_done: !self.mode.is_peek, charged: 0 }
            }
            [] => self.full_steps(charge),
        }
    }

    /// The quick steps know nothing of new keys and exceptions, so if a limit with a cost has either,
    /// every limit takes its full step.
    #[inline(never)]
    fn unusual_steps(&mut self, charge: &mut Charge) -> Passed {
        let costing = charge.costing(self.bucket);
        let direct = Direct::get().filter(|_| self.left & costing == 0);
        self.left = if direct.is_some() { 0 } else { costing };
        match direct {
            Some(direct) => self.steps(charge, &self.bucket.steps, direct),
            None => self.full_steps(charge),
        }
    }

    /// The swap that charges a step, if the request is the common case of its kind.
    #[inline]
    fn quick_step<const WORDS: usize>(
        &self,
        charge: &mut Charge,
        step: &'a Step,
        direct: Direct,
        is_of_kind: impl Fn(&Rule) -> bool,
    ) -> Option<Pending<'a>> {
        let cost = Some(charge.cost_of(step)).filter(|&cost| cost > 0)?;
        let record = self.records.get(step.lookup)?;
        let words = record.words::<WORDS>(step.first)?;
        let old: [u128; WORDS] = std::array::from_fn(|side| direct.load(&words[side]));
        // After the loads, which would make the compiler forget the kind.
        let &PlanRule { ref rule, cap } = step.rules.get(charge.plan)?;
        let (pending, receipt) = match *Some(rule).filter(|rule| is_of_kind(rule))? {
            Rule::SlidingLog { window, .. } => {
                let log = Log::new(*record, step.first, &step.store.rings, window);
                log.try_append(cap, self.now.elapsed, cost)?
            }
            _ => {
                let swap = rule.try_charge(&old, cap, self.now, cost)?;
                (Pending::of(words.get(swap.side)?, swap, Some(direct)), swap.receipt)
            }
        };
        *charge.receipts.get_mut(step.index)? = receipt;
        Some(pending)
    }

    /// Goes past a step that costs nothing, or is not the common case.
    #[inline(never)]
    fn pass_over(
        &mut self,
        charge: &mut Charge,
        step: &Step,
        rest: &'a [Step],
        direct: Direct,
    ) -> Passed {
        self.left |= if charge.cost_of(step) > 0 { step.bit } else { 0 };
        self.steps(charge, rest, direct).then_swap(None)
    }
}

/// How some steps have fared.
#[derive(Clone, Copy)]
pub(super) struct Passed {
    /// False for a peek, after a halt, and once a swap has lost a race. Then no more swaps are made.
    pub(super) is_done: bool,
    /// A bit for each quick step that is charged, counted from the first of these.
    pub(super) charged: u64,
}

impl Passed {
    /// Makes the swap of the step before these, if it has one.
    #[inline]
    fn then_swap(self, pending: Option<Pending<'_>>) -> Self {
        let charged = self.charged << 1;
        match pending {
            None => Self { charged, ..self },
            Some(pending) if self.is_done && pending.commit() => {
                Self { charged: charged | 1, ..self }
            }
            Some(_) => Self { charged, is_done: false },
        }
    }
}

type StepFn = for<'a> fn(&mut Attempt<'a>, &mut Charge, &'a Step, &'a [Step], Direct) -> Passed;

/// One of `Attempt::steps`, compiled for its kind alone. With all kinds in one, registers run out.
#[inline]
fn step_for(rule: &Rule) -> StepFn {
    macro_rules! by_kind {
        ($($kind:ident: $words:literal),*) => {
            match rule {
                $(Rule::$kind { .. } => |attempt, charge, step, rest, direct| {
                    let is_of_kind = |rule: &Rule| matches!(rule, Rule::$kind { .. });
                    match attempt.quick_step::<$words>(charge, step, direct, is_of_kind) {
                        None => attempt.pass_over(charge, step, rest, direct),
                        pending => attempt.steps(charge, rest, direct).then_swap(pending),
                    }
                },)*
                Rule::Size { .. } => |attempt, charge, step, rest, direct| {
                    if charge.cost_of(step) > step.rules[charge.plan].cap {
                        return attempt.pass_over(charge, step, rest, direct);
                    }
                    attempt.steps(charge, rest, direct).then_swap(None)
                },
            }
        };
    }
    by_kind! {
        Gcra: 1, Window: 1, Billing: 1, FirstRequest: 1, Permits: 1, Stock: 1, Interval: 1,
        Boosted: 2, SlidingCounter: 2, SlidingLog: 0
    }
}
