//! The quick step on a record: a known key, an admitted cost, and one swap to commit it.

use super::log::Log;
use super::record::{Pending, Record};
use super::ring::Rings;
use crate::algorithm::{Now, Rule};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::sync::Direct;
use arrayvec::ArrayVec;

/// The swaps of one request, each with the number of its step.
pub(crate) struct Batch<'a> {
    pub(crate) now: Now,
    pub(crate) swaps: ArrayVec<(usize, Pending<'a>), MAX_BUCKET_LIMITS>,
}

type Quick =
    for<'a> fn(&PlanRule, &Record<'a>, &'a Rings, u64, usize, &mut Batch<'a>, Direct) -> bool;

/// One limit on one plan, and where its words begin.
#[derive(Clone)]
pub(crate) struct PlanRule {
    pub(crate) rule: Rule,
    /// The most usage that the quick step admits: the max, or else just under the first alert.
    pub(crate) cap: u64,
    first: usize,
    /// `quick`, compiled for this kind alone. With all kinds in one function, the registers run
    /// out and a step takes twice the instructions.
    quick: Quick,
}

impl PlanRule {
    pub(crate) fn new(rule: Rule, cap: u64, first: usize) -> Self {
        macro_rules! by_kind {
            ($($kind:ident),*) => {
                match rule {$(
                    Rule::$kind { .. } => |on_plan, record, rings, cost, step, batch, direct| {
                        matches!(on_plan.rule, Rule::$kind { .. })
                            && on_plan.quick(direct, record, rings, batch.now, cost).is_some_and(|swap| batch.swaps.try_push((step, swap)).is_ok())
                    },
                )*}
            };
        }
        let quick: Quick = by_kind! {
            Gcra, Window, Billing, FirstRequest, Boosted, SlidingCounter, SlidingLog, Permits, Stock, Interval, Size
        };
        Self { rule, cap, first, quick }
    }

    /// Adds the swap that charges `cost` to the batch. If it does not, `State::test` decides. What
    /// it has read is the key's only if the record `is_unchanged` afterwards.
    #[inline(always)]
    pub(crate) fn try_charge<'a>(
        &self,
        direct: Direct,
        record: &Record<'a>,
        rings: &'a Rings,
        cost: u64,
        step: usize,
        batch: &mut Batch<'a>,
    ) -> bool {
        (self.quick)(self, record, rings, cost, step, batch, direct)
    }

    #[inline(always)]
    fn quick<'a>(
        &self,
        direct: Direct,
        record: &Record<'a>,
        rings: &'a Rings,
        now: Now,
        cost: u64,
    ) -> Option<Pending<'a>> {
        let Self { ref rule, cap, first, .. } = *self;
        let word = record.ordinary_words()?.get(first)?;
        if let Rule::SlidingLog { window, .. } = *rule {
            return Log { record: record.starting_at(first), rings, window }.try_append(
                cap,
                now.elapsed,
                cost,
            );
        }
        let second = || Some(direct.load(record.words.get(first + 1)?));
        record.pending(first, rule.try_charge(direct.load(word), second, cap, now, cost)?)
    }
}
