//! The common case of a commit, in one straight pass: a few one-word limits of one record.
//!
//! It makes no call, has no loop and does not look at a limit's kind. It keeps the rules of
//! `commit`, which takes over whenever anything unusual turns up.

use super::record::{Header, Record};
use crate::algorithm::capped::Capped;
use crate::algorithm::gcra::Gcra;
use crate::algorithm::{Now, Receipt};
use crate::sync::{Acquire, AtomicU128, Direct};

/// The most limits in a pass, and the most of them that are rates.
pub(crate) const PASS_STEPS: usize = 4;
pub(crate) const PASS_RATES: usize = 2;

/// The limits of a pass on one plan. Its steps are the rates, and then the counts.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassRules {
    pub(crate) rates: [Gcra; PASS_RATES],
    pub(crate) counts: [Capped; PASS_STEPS],
}

/// What a caller knows as it compiles, which takes branches out of its pass.
#[derive(Clone, Copy)]
pub(crate) struct Known {
    /// The record never has another key or rate, and its bursts fit 64 bits of ticks. Then the low
    /// half of a rate's word tells its level from every other that it can meet.
    pub(crate) is_lone: bool,
    /// Every count is a window's.
    pub(crate) counts_windows: bool,
}

pub(crate) enum Passed {
    Admitted,
    /// A limit does not admit the cost, or needs its full step. Nothing was written.
    Declined,
    /// A swap lost a race after so many limits were charged.
    Lost {
        charged: usize,
    },
}

/// Words of a record, as they seemed while it was still the one that was found.
pub(crate) struct Pass<'a, const RATES: usize, const COUNTS: usize> {
    direct: Direct,
    words: [&'a AtomicU128; PASS_STEPS],
    pub(crate) values: [u128; PASS_STEPS],
}

/// Runs the body for each step of the pass. The compiler would not unroll a loop with such exits.
macro_rules! for_each_step {
    ($step:ident => $body:block) => {
        for_each_step!(@ $step $body 0 1 2 3)
    };
    (@ $step:ident $body:block $($index:literal)*) => {$(
        let $step: usize = std::convert::identity($index);
        if $step < RATES + COUNTS $body
    )*};
}

impl<'a, const RATES: usize, const COUNTS: usize> Pass<'a, RATES, COUNTS> {
    /// `places` has each step's word in the record.
    #[inline(always)]
    pub(crate) fn load(
        direct: Direct,
        record: Record<'a>,
        places: &[usize; PASS_STEPS],
    ) -> Option<Self> {
        // Where the places are constants, this is the only check of their bounds.
        let (mut words, mut values) =
            ([record.words.get(places[RATES + COUNTS - 1])?; PASS_STEPS], [0; PASS_STEPS]);
        for_each_step!(step => {
            words[step] = record.words.get(places[step])?;
            // Acquire, this and the header: as in `Record::try_load`.
            values[step] = direct.glance(words[step]);
        });
        let [a, b, c, d] = values;
        if Header(record.header.load(Acquire)) == record.found {
            Some(Self { direct, words, values: [a, b, c, d] })
        } else {
            None
        }
    }

    /// Whether a whole load bears out the value that a step's word seemed to have.
    #[inline(always)]
    pub(crate) fn is_steady(&self, step: usize) -> bool {
        // Acquire: as in `Record::try_load`.
        self.words[step].load(Acquire) == self.values[step]
    }

    #[inline(always)]
    pub(crate) fn commit(
        &self,
        rules: &PassRules,
        known: Known,
        now: Now,
        cost: u64,
        receipts: &mut [Receipt; PASS_STEPS],
    ) -> Passed {
        let mut next = [0; PASS_STEPS];
        for_each_step!(step => {
            let charged = match step.checked_sub(RATES) {
                None => rules.rates[step].try_charge(self.values[step], now.elapsed, cost),
                Some(count) if known.counts_windows => rules.counts[count].try_window(self.values[step], now, cost),
                Some(count) => rules.counts[count].try_charge(self.values[step], now, cost),
            };
            let Some(charged) = charged else { return Passed::Declined };
            (next[step], receipts[step]) = charged;
        });
        for_each_step!(step => {
            let (word, old, new) = (self.words[step], self.values[step], next[step]);
            let low_half_is_enough = match step.checked_sub(RATES) {
                None => known.is_lone && (old ^ new) >> 64 == 0,
                Some(count) => known.counts_windows || rules.counts[count].is_window(),
            };
            // SeqCst, both: as in `Record::swap`.
            if !(if low_half_is_enough { self.direct.swap_low(word, old, new) } else { self.direct.swap(word, old, new) }) {
                return Passed::Lost { charged: step };
            }
        });
        Passed::Admitted
    }
}
