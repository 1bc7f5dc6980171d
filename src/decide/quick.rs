//! The quick pass over a bucket's steps: known keys, admitted costs, and one swap for each limit.
//!
//! Each step works out its new word, calls the next step, and swaps once that has returned. So every
//! limit is read before any is written, and the new words wait in registers. With a loop and a list
//! of swaps, a check of four limits takes a fifth more instructions.

use super::charge::Charge;
use super::compiled::Step;
use crate::algorithm::{Now, PlanRule, Rule};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::store::{Pending, Record};
use crate::sync::Direct;
use arrayvec::ArrayVec;

/// One for each lookup: the key's record, a vacant one for a new key, or else the blank one.
pub(super) type Records<'a> = ArrayVec<Record<'a>, { MAX_BUCKET_LIMITS + 2 }>;

/// What the steps of one request share, besides its charge.
pub(super) struct Pass<'a> {
    pub(super) records: Records<'a>,
    pub(super) now: Now,
    /// A bit for each step that is not the quick case. While there is any, no step writes. Steps
    /// whose record is not ordinary are here from the start, since a step does not look.
    pub(super) left: u64,
    pub(super) is_peek: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Passed {
    /// Whether every step has admitted the request, and is charged.
    pub(super) is_done: bool,
    /// A bit for each step that is charged, counted from the first that was run.
    pub(super) charged: u64,
}

impl Passed {
    /// With one more step before the others.
    #[inline(always)]
    fn after(self, is_charged: bool) -> Self {
        Self { charged: self.charged << 1 | u64::from(is_charged), ..self }
    }
}

/// `Pass::step`, compiled for one kind alone. With all kinds in one function, registers run out.
type Quick = for<'a> fn(&mut Pass<'a>, &mut Charge, &'a Step, &'a [Step], Direct) -> Passed;

#[inline(always)]
fn quick_step_for(rule: &Rule) -> Quick {
    macro_rules! by_kind {
        ($($kind:ident: $words:literal),*) => {
            match rule {
                $(Rule::$kind { .. } => |pass, charge, step, rest, direct| {
                    let is_of_kind = |rule: &Rule| matches!(rule, Rule::$kind { .. });
                    let pending = pass.work_out::<$words>(charge, step, direct, is_of_kind);
                    pass.step(charge, step, rest, direct, pending)
                },)*
                Rule::Size { .. } => |pass, charge, step, rest, direct| pass.size(charge, step, rest, direct),
            }
        };
    }
    by_kind! {
        Gcra: 1, Window: 1, Billing: 1, FirstRequest: 1, Permits: 1, Stock: 1, Interval: 1,
        Boosted: 2, SlidingCounter: 2, SlidingLog: 0
    }
}

impl<'a> Pass<'a> {
    #[inline(always)]
    pub(super) fn run(&mut self, charge: &mut Charge, steps: &'a [Step], direct: Direct) -> Passed {
        if let [step, rest @ ..] = steps {
            return quick_step_for(&step.rules[0].rule)(self, charge, step, rest, direct);
        }
        // What the steps have read is the keys' own only if no record has changed hands.
        let is_done = self.left == 0 && !self.is_peek && self.changed().is_none();
        Passed { is_done, charged: 0 }
    }

    #[inline(always)]
    pub(super) fn changed(&self) -> Option<&Record<'a>> {
        self.records.iter().find(|record| !record.is_unchanged())
    }

    /// The swap that charges a step, from the `WORDS` that it has in its record.
    #[inline(always)]
    fn work_out<const WORDS: usize>(
        &self,
        charge: &mut Charge,
        step: &'a Step,
        direct: Direct,
        is_of_kind: impl Fn(&Rule) -> bool,
    ) -> Option<Pending<'a>> {
        let cost = Some(charge.cost_of(step)).filter(|&cost| cost > 0)?;
        let record = self.records.get(step.lookup)?;
        let words = record.words::<WORDS>(step.first)?;
        let old: [u128; WORDS] = std::array::from_fn(
            #[inline(always)]
            |side| direct.load(&words[side]),
        );
        // After the loads, which would make the compiler forget the kind.
        let &PlanRule { ref rule, cap } = step.rules.get(charge.plan)?;
        let pending = match *Some(rule).filter(|rule| is_of_kind(rule))? {
            Rule::SlidingLog { window, .. } => step
                .store
                .log(*record, step.first, window)
                .try_append(cap, self.now.elapsed, cost)?,
            _ => {
                let swap = rule.try_charge(&old, cap, self.now, cost)?;
                Pending::of(words.get(swap.side)?, swap)
            }
        };
        *charge.receipts.get_mut(step.index)? = pending.receipt;
        Some(pending)
    }

    #[inline(always)]
    fn step(
        &mut self,
        charge: &mut Charge,
        step: &'a Step,
        rest: &'a [Step],
        direct: Direct,
        pending: Option<Pending<'a>>,
    ) -> Passed {
        let Some(pending) = pending else { return self.pass_over(charge, step, rest, direct) };
        let passed = self.run(charge, rest, direct);
        if passed.is_done && pending.commit(Some(direct)) {
            return passed.after(true);
        }
        Passed { is_done: false, ..passed.after(false) }
    }

    #[inline(always)]
    fn size(
        &mut self,
        charge: &mut Charge,
        step: &'a Step,
        rest: &'a [Step],
        direct: Direct,
    ) -> Passed {
        match step.rules.get(charge.plan) {
            Some(on_plan) if charge.cost_of(step) <= on_plan.cap => {
                self.run(charge, rest, direct).after(false)
            }
            _ => self.pass_over(charge, step, rest, direct),
        }
    }

    /// Goes past a step that costs nothing, or is not the quick case.
    #[inline(never)]
    fn pass_over(
        &mut self,
        charge: &mut Charge,
        step: &'a Step,
        rest: &'a [Step],
        direct: Direct,
    ) -> Passed {
        self.left |= u64::from(charge.cost_of(step) > 0) << step.index;
        self.run(charge, rest, direct).after(false)
    }
}
