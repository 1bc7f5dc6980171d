//! The common case of a commit, in one straight pass: a few one-word limits of one record.
//!
//! It makes no call, has no loop and does not look at a limit's kind. It keeps the rules of
//! `commit`, which takes over whenever anything unusual turns up.

use super::record::Record;
use crate::algorithm::capped::Capped;
use crate::algorithm::gcra::Gcra;
use crate::algorithm::{Now, Receipt};
use crate::sync::Direct;

/// The most limits in a pass, and the most of them that are rates.
pub(crate) const PASS_STEPS: usize = 4;
pub(crate) const PASS_RATES: usize = 2;

/// The limits of a pass on one plan. Its steps are the rates, and then the counts.
#[derive(Clone, Copy, Default)]
pub(crate) struct PassRules {
    pub(crate) rates: [Gcra; PASS_RATES],
    pub(crate) counts: [Capped; PASS_STEPS],
}

impl PassRules {
    /// Indexing in place would not compile, for the steps that turn out not to be rates.
    #[inline(always)]
    fn rate(&self, step: usize) -> &Gcra {
        &self.rates[step]
    }
}

/// Where the words of a pass are. Callers know which as they compile, so it costs no branch.
#[derive(Clone, Copy)]
pub(crate) enum Places<'a> {
    /// First in the record, in the order of the steps. Every count is a window's and every rate is
    /// short, so each swap is of a low half.
    Plain,
    /// Each step's word in the record.
    At(&'a [usize; PASS_STEPS]),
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

/// A pass over a record that was the key's a moment ago.
pub(crate) struct Pass<'a, const RATES: usize, const COUNTS: usize> {
    direct: Direct,
    record: Record<'a>,
    places: Places<'a>,
}

/// Runs the body for these steps, if the pass has them. The compiler would not unroll a loop with
/// such exits.
macro_rules! for_steps {
    ($step:ident in [$($index:literal),*] $body:block) => {$({
        const $step: usize = $index;
        if (0..RATES + COUNTS).contains(&$step) $body
    })*};
}

impl<'a, const RATES: usize, const COUNTS: usize> Pass<'a, RATES, COUNTS> {
    #[inline(always)]
    pub(crate) fn new(direct: Direct, record: Record<'a>, places: Places<'a>) -> Option<Self> {
        // For a plain pass, this is the only check of bounds that is left.
        (record.words.len() >= RATES + COUNTS).then_some(Self { direct, record, places })
    }

    /// A step's word, which is another key's unless the record `is_unchanged` afterwards.
    #[inline(always)]
    pub(crate) fn load<const STEP: usize>(&self) -> u128 {
        // Acquire, both: as in `Record::try_load`.
        match self.places {
            Places::Plain => self.direct.load::<STEP>(self.record.words),
            Places::At(places) => self.direct.load::<0>(&self.record.words[places[STEP]..]),
        }
    }

    /// The first word of a plain pass, in two halves that may not belong together.
    #[inline(always)]
    pub(crate) fn glance(&self) -> u128 {
        // Acquire: as in `Record::try_load`.
        self.direct.glance(&self.record.words[0])
    }

    #[inline(always)]
    fn swap<const STEP: usize>(&self, rules: &PassRules, old: u128, new: u128) -> bool {
        let (direct, words) = (self.direct, self.record.words);
        // SeqCst, all three: as in `Record::swap`.
        match (self.places, STEP.checked_sub(RATES)) {
            (Places::Plain, _) => direct.swap_low::<STEP>(words, old, new),
            (Places::At(places), Some(count)) if rules.counts[count].is_window() => {
                direct.swap_low::<0>(&words[places[STEP]..], old, new)
            }
            (Places::At(places), _) => direct.swap(&words[places[STEP]], old, new),
        }
    }

    /// `first` is the first step's word, if the caller has loaded it.
    #[inline(always)]
    pub(crate) fn commit(
        &self,
        first: Option<u128>,
        rules: &PassRules,
        now: Now,
        cost: u64,
        receipts: &mut [Receipt; PASS_STEPS],
    ) -> Passed {
        let (mut old, mut new) = ([0; PASS_STEPS], [0; PASS_STEPS]);
        // Backwards, so that the first word to be swapped is still in registers.
        for_steps!(STEP in [3, 2, 1, 0] {
            let word = if let (0, Some(word)) = (STEP, first) { word } else { self.load::<STEP>() };
            let charged = match (self.places, STEP.checked_sub(RATES)) {
                (Places::Plain, None) => rules.rate(STEP).try_short(word, now.elapsed, cost),
                (Places::At(_), None) => rules.rate(STEP).try_charge(word, now.elapsed, cost),
                (Places::Plain, Some(count)) => rules.counts[count].try_window(word, now, cost),
                (Places::At(_), Some(count)) => rules.counts[count].try_charge(word, now, cost),
            };
            let Some(charged) = charged else { return Passed::Declined };
            (old[STEP], (new[STEP], receipts[STEP])) = (word, charged);
        });
        if !self.record.is_unchanged() {
            return Passed::Declined;
        }
        for_steps!(STEP in [0, 1, 2, 3] {
            if !self.swap::<STEP>(rules, old[STEP], new[STEP]) {
                return Passed::Lost { charged: STEP };
            }
        });
        Passed::Admitted
    }
}
