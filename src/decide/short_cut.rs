//! The one short cut: `check`, unrolled for a limiter with a few plain limits.
//!
//! It runs the same steps with no list to fill, and whatever they cannot decide, it leaves to
//! `check`. Without it a plain rate takes over twice as long.

use super::charge::{SHORT_STEPS, ShortCharge};
use super::compiled::{CompiledPolicy, Shared};
use super::counters::Counters;
use super::grant::Grant;
use super::verdict::Verdict;
use crate::algorithm::{Now, PlanRule, Receipt, Refusal, Rule};
use crate::denied::Denied;
use crate::events;
use crate::key::{KeyBuf, Width};
use crate::limit::Kind;
use crate::name::Name;
use crate::store::{Record, State, Store};
use crate::sync::{Backoff, Direct};
use arrayvec::ArrayVec;
use std::array::from_fn;
use std::sync::Arc;

/// Copies of what the bucket's steps hold, which save each check its dependent loads. Each step is a
/// rate or a window, and its word has the step's own place in the one record.
#[derive(Clone)]
pub(crate) struct ShortCut {
    store: Arc<Store>,
    shared: Arc<Shared>,
    direct: Direct,
    /// One for each step, and then fillers.
    rules: [PlanRule; SHORT_STEPS],
    /// 0 for one GCRA limit, whose check is small enough to inline, and else the number of steps.
    pub(crate) shape: usize,
    counters: Option<Arc<Counters>>,
    /// Each step's limit, if a denial is all that has to happen when one refuses.
    limits: Option<[(Name, Kind); SHORT_STEPS]>,
}

/// What the short cut has found, unless it leaves the request to the general check.
pub(crate) enum Outcome<'a> {
    Admitted(ShortCharge<'a>),
    Denied(Denied),
    /// Some limit's quick step does not admit the request.
    Declined(Record<'a>),
    NotFound,
}

fn is_plain(rule: &Rule) -> bool {
    matches!(rule, Rule::Gcra(_) | Rule::Window { .. })
}

impl ShortCut {
    pub(crate) fn of(compiled: &CompiledPolicy) -> Option<Self> {
        let bucket = &compiled.buckets[0];
        let ([lookup], [first, ..]) = (&*bucket.lookups, &*bucket.steps) else { return None };
        let mut steps = bucket.steps.iter().enumerate();
        let fits = steps.all(|(index, step)| {
            index < SHORT_STEPS && step.first == index && is_plain(&step.rules[0].rule)
        }) && lookup.subject.is_some()
            && !lookup.store.conceals();
        let step = |index: usize| bucket.steps.get(index).unwrap_or(first);
        let spec = |index: usize| compiled.spec(&step(index).limit);
        let only_denies =
            (0..SHORT_STEPS).all(|index| !spec(index).shadow && spec(index).lockout.is_none());
        Direct::get().filter(|_| fits).map(|direct| Self {
            store: Arc::clone(&lookup.store),
            shared: Arc::clone(&compiled.shared),
            direct,
            rules: from_fn(|index| step(index).rules[0].clone()),
            shape: match (bucket.steps.len(), &first.rules[0].rule) {
                (1, Rule::Gcra(_)) => 0,
                (len, _) => len,
            },
            counters: bucket.counters.clone(),
            limits: only_denies
                .then(|| from_fn(|index| (spec(index).name, spec(index).shape.kind()))),
        })
    }

    /// `N` is its number of steps, and `RATE` says that its `shape` is 0. What is `INLINED` makes no
    /// call, so it makes only the first probe for the key.
    #[inline(always)]
    pub(crate) fn check<'a, const N: usize, const RATE: bool, const INLINED: bool>(
        &'a self,
        compiled: &'a Arc<CompiledPolicy>,
        key: KeyBuf,
        cost: u64,
    ) -> Option<Outcome<'a>> {
        let (store, timer, is_wide) =
            (&*self.store, &self.shared.timer, key.width() == Width::Wide);
        // A text's bytes are on their way meanwhile. An early reading does no harm to these kinds,
        // whose quick steps take only words that are in use.
        let early = if is_wide { Some(timer.now()) } else { None };
        // `Limiter` has tried the inlined form first, where there is one.
        let was_probed = !INLINED && RATE && !is_wide;
        let record = match if was_probed { None } else { store.try_find(&key) } {
            None if !INLINED => store.find(&key.apart()),
            found => found,
        };
        let Some(record) = record else { return Some(Outcome::NotFound) };
        let words = record.words::<N>(0).filter(|_| record.is_ordinary() && cost > 0)?;
        // With no key, this word is the one that the last check swapped.
        let is_halved = RATE && key.width() == Width::Nothing;
        let first = if is_halved {
            self.direct.load_halves(&words[0])
        } else {
            self.direct.load(&words[0])
        };
        let now = match early {
            Some(now) => now,
            None if INLINED => timer.try_now(self.direct)?,
            None => timer.now(),
        };

        let (mut old, mut new) = ([0; N], [0; N]);
        for index in 0..N {
            let word = if index == 0 { first } else { self.direct.load(&words[index]) };
            let PlanRule { rule, cap } = &self.rules[index];
            // It tells the compiler which kinds there are.
            if RATE { matches!(rule, Rule::Gcra(_)) } else { is_plain(rule) }.then_some(())?;
            let Some(swap) = rule.try_charge(&[word], *cap, now, cost) else {
                if !RATE || early.is_some() {
                    return Some(Outcome::Declined(record));
                }
                (!is_halved || self.direct.load(&words[0]) == word).then_some(())?;
                return self.denial::<true>(record, &[word], now, cost).map(Outcome::Denied);
            };
            // Both kinds swap the low half, and their receipt is the new word.
            (old[index], new[index]) = (word as u64, swap.new);
        }
        record.is_unchanged().then_some(())?;

        let (record, at) = (store.id_of(record), now.elapsed);
        let mut swapped = 0;
        while swapped < N
            && self.direct.swap_low(&words[swapped], old[swapped], new[swapped] as u64)
        {
            swapped += 1;
        }
        let charged = || {
            let mut receipts = ArrayVec::new();
            new.iter().for_each(|&word| receipts.push(Receipt(word)));
            ShortCharge { compiled, key: key.apart(), record, cost, at, receipts }
        };
        if swapped < N {
            if swapped > 0 {
                undo(charged(), swapped);
            }
            Backoff::default().pause();
            return None;
        }
        self.count();
        Some(Outcome::Admitted(charged()))
    }

    /// The denial of a request that was `Declined`, if it only has to wait.
    #[inline]
    pub(crate) fn deny(&self, record: Record<'_>, cost: u64) -> Option<Denied> {
        let mut words = ArrayVec::<_, SHORT_STEPS>::new();
        for first in 0..self.shape.max(1) {
            words.push(self.direct.load(record.word(first)?));
        }
        self.denial::<false>(record, &words, self.shared.timer.now(), cost)
    }

    /// `now` is from after the `words` were read, or the denial could be by a later charge.
    #[inline(always)]
    fn denial<const RATE: bool>(
        &self,
        record: Record<'_>,
        words: &[u128],
        now: Now,
        cost: u64,
    ) -> Option<Denied> {
        let (limits, mut verdict) = (self.limits.as_ref()?, Verdict::default());
        for ((&word, PlanRule { rule, cap }), &(name, kind)) in
            words.iter().zip(&self.rules).zip(limits)
        {
            if RATE { matches!(rule, Rule::Gcra(_)) } else { is_plain(rule) }.then_some(())?;
            match rule.try_wait(word, now, cost) {
                Some(wait) => verdict.add(name, kind, rule.max(), Refusal::After(wait)),
                None if RATE => return None,
                None => _ = rule.try_charge(&[word], *cap, now, cost)?,
            }
        }
        let denied = verdict.denial().filter(|_| record.is_unchanged() && !events::are_wanted())?;
        if let Some(counters) = &self.counters {
            counters.denied(limits.iter().position(|&(name, _)| Some(name) == denied.name()));
        }
        Some(denied)
    }

    /// Stores a key that was `NotFound`, already charged. The general check takes a third longer.
    #[inline]
    pub(crate) fn insert<'a>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: &KeyBuf,
        cost: u64,
    ) -> Option<ShortCharge<'a>> {
        let (store, timer, rules) =
            (&*self.store, &self.shared.timer, &self.rules[..self.shape.max(1)]);
        let fits = rules.iter().all(|on_plan| (1..=on_plan.cap).contains(&cost));
        (fits && !store.is_in_exception_tables(key)).then_some(())?;
        let (now, mut receipts) = (timer.now(), ArrayVec::new());
        let charge = |vacant: Record<'_>| {
            for (first, PlanRule { rule, .. }) in rules.iter().enumerate() {
                let swap =
                    State::new(rule, store, vacant, first, None, timer).test_word(now, cost)?;
                vacant.fill(first, swap.new);
                receipts.push(swap.receipt);
            }
            Ok(())
        };
        let record = store.insert(key, store.vacant(key, now, timer).ok()?, now, charge).ok()?;
        self.count();
        let (record, at) = (store.id_of(record), now.elapsed);
        Some(ShortCharge { compiled, key: *key, record, cost, at, receipts })
    }

    #[inline(always)]
    fn count(&self) {
        if let Some(counters) = &self.counters {
            counters.admitted();
        }
    }
}

/// Gives back what the first so many steps were charged.
#[cold]
fn undo(mut charge: ShortCharge<'_>, steps: usize) {
    charge.receipts.truncate(steps);
    Grant::short(charge).refund();
}
