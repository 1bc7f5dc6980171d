//! The one short cut: `check`, unrolled for a limiter with a few plain limits.
//!
//! It runs the same steps with no list to fill, and for a known key it makes no call. Whatever the
//! steps leave, it leaves to `check`. Without it a plain rate takes over twice as long.

use super::charge::{SHORT_STEPS, ShortCharge};
use super::compiled::{CompiledPolicy, Shared};
use super::counters::Counters;
use super::grant::Grant;
use crate::algorithm::{Now, PlanRule, Receipt, Refusal, Rule};
use crate::denied::Denied;
use crate::events;
use crate::key::{KeyBuf, Width};
use crate::limit::Kind;
use crate::name::Name;
use crate::store::{State, Store};
use crate::sync::{Backoff, Direct};
use arrayvec::ArrayVec;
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
    len: usize,
    /// 0 for one GCRA limit, whose check is small enough to inline, and else `len`.
    pub(crate) shape: usize,
    counters: Option<Arc<Counters>>,
    /// The only limit's name, if a denial by it is all that has to happen.
    denies_as: Option<Name>,
}

/// What the short cut has found, unless it leaves the request to the general check.
pub(crate) enum Outcome<'a> {
    Admitted(ShortCharge<'a>),
    Denied(Denied),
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
        let is_bare = bucket.steps.len() == 1 && bucket.counters.is_none() && !first.shadow;
        Direct::get().filter(|_| fits).map(|direct| Self {
            store: Arc::clone(&lookup.store),
            shared: Arc::clone(&compiled.shared),
            direct,
            rules: std::array::from_fn(|index| {
                bucket.steps.get(index).unwrap_or(first).rules[0].clone()
            }),
            len: bucket.steps.len(),
            shape: match (bucket.steps.len(), &first.rules[0].rule) {
                (1, Rule::Gcra(_)) => 0,
                (len, _) => len,
            },
            counters: bucket.counters.clone(),
            denies_as: (is_bare && compiled.spec(&first.limit).lockout.is_none())
                .then_some(first.name),
        })
    }

    /// `N` is its `len`, and `RATE` says that its `shape` is 0. If it `GUESSES`, it looks for the key
    /// only where that nearly always is.
    #[inline(always)]
    pub(crate) fn check<'a, const N: usize, const RATE: bool, const GUESSES: bool>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: KeyBuf,
        cost: u64,
    ) -> Option<Outcome<'a>> {
        // A text's bytes are on their way meanwhile. An early reading does no harm to these kinds,
        // whose quick steps take only words that are in use.
        let early = if key.width() == Width::Wide { Some(self.now()?) } else { None };
        let found = if GUESSES { self.store.try_find(&key) } else { self.store.search(&key) };
        let Some(record) = found else { return Some(Outcome::NotFound) };
        let words = record.words::<N>(0).filter(|_| record.is_ordinary() && cost > 0)?;
        // With no key, this word is the one that the last check swapped.
        let is_halved = RATE && key.width() == Width::Nothing;
        let first = if is_halved {
            self.direct.load_halves(&words[0])
        } else {
            self.direct.load(&words[0])
        };
        let now = if let Some(now) = early { now } else { self.now()? };

        let (mut old, mut new) = ([0; N], [0; N]);
        for index in 0..N {
            let word = if index == 0 { first } else { self.direct.load(&words[index]) };
            let PlanRule { rule, cap } = &self.rules[index];
            // It tells the compiler which kinds there are.
            if RATE { matches!(rule, Rule::Gcra(_)) } else { is_plain(rule) }.then_some(())?;
            let Some(swap) = rule.try_charge(&[word], *cap, now, cost) else {
                let (1, Rule::Gcra(gcra), Some(name)) = (N, rule, self.denies_as) else {
                    return None;
                };
                // A denial needs a reading from after the word, or it could be by a later charge.
                let (word, now) = match early {
                    Some(_) => (self.direct.load(&words[0]), self.now()?),
                    None => (word, now),
                };
                let wait = Refusal::After(gcra.try_wait(word, now.elapsed, cost)?);
                let is_whole = !is_halved || self.direct.load(&words[0]) == word;
                let is_final = is_whole && record.is_unchanged() && !events::are_wanted();
                return is_final.then(|| {
                    Outcome::Denied(Denied::refused(name, Kind::Gcra, gcra.burst(), wait))
                });
            };
            // Both kinds swap the low half, and their receipt is the new word.
            (old[index], new[index]) = (word as u64, swap.new);
        }
        record.is_unchanged().then_some(())?;

        let (record, at) = (self.store.id_of(record), now.elapsed);
        let mut swapped = 0;
        while swapped < N
            && self.direct.swap_low(&words[swapped], old[swapped].into(), new[swapped])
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

    /// Stores a new key, already charged. The general check takes half as many instructions again.
    #[inline]
    pub(crate) fn insert<'a>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: &KeyBuf,
        cost: u64,
    ) -> Option<ShortCharge<'a>> {
        let (store, timer, rules) = (&*self.store, &self.shared.timer, &self.rules[..self.len]);
        let fits = rules.iter().all(|on_plan| (1..=on_plan.cap).contains(&cost));
        // A search misses a key that is being moved or reclaimed, which must meet no lock.
        (fits && store.find(key).is_none() && !store.is_in_exception_tables(key)).then_some(())?;
        let now = timer.now();
        let vacant = store.vacant(key, now, timer).ok()?;
        let mut receipts = ArrayVec::new();
        let charged = rules.iter().enumerate().try_for_each(|(first, PlanRule { rule, .. })| {
            let swap =
                State::new(rule, store, vacant, first, None, timer).test(now, cost).ok()??;
            vacant.fill(first, swap);
            receipts.try_push(swap.receipt).ok()
        });
        let Some(record) = charged.and_then(|()| store.publish(key, vacant, now).ok()) else {
            store.abandon(vacant);
            return None;
        };
        self.count();
        let (record, at) = (store.id_of(record), now.elapsed);
        Some(ShortCharge { compiled, key: *key, record, cost, at, receipts })
    }

    #[inline(always)]
    fn now(&self) -> Option<Now> {
        self.shared.timer.try_now(self.direct)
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
