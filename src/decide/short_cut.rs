//! The one short cut: `check`, unrolled for a limiter with a few plain limits.
//!
//! It runs the same steps, with no list to fill and for a known key no call. Whatever they leave, it leaves
//! to `check`. Without it a plain rate takes over twice as long.

use super::charge::{SHORT_STEPS, ShortCharge};
use super::compiled::{CompiledPolicy, Shared};
use super::counters::Counters;
use super::grant::Grant;
use crate::algorithm::{PlanRule, Receipt, Refusal, Rule};
use crate::denied::Denied;
use crate::events;
use crate::key::{KeyBuf, Width};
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
    pub(crate) len: usize,
    /// Whether it is one GCRA limit, whose check is small enough to inline.
    pub(crate) is_one_rate: bool,
    counters: Option<Arc<Counters>>,
    /// The only limit's name, if a denial by it is all that has to happen.
    denies_as: Option<Name>,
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
            is_one_rate: bucket.steps.len() == 1 && matches!(first.rules[0].rule, Rule::Gcra(_)),
            counters: bucket.counters.clone(),
            denies_as: (is_bare && compiled.spec(&first.limit).lockout.is_none())
                .then_some(first.name),
        })
    }

    /// `None` leaves the request to the general check.
    ///
    /// `N` is its `len`, and `RATE` may be its `is_one_rate`. If it `GUESSES`, it looks for the key
    /// only where that nearly always is.
    #[inline(always)]
    pub(crate) fn check<'a, const N: usize, const RATE: bool, const GUESSES: bool>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: KeyBuf,
        cost: u64,
    ) -> Option<Result<ShortCharge<'a>, Denied>> {
        // A text's bytes are on their way meanwhile. An early reading does no harm to these kinds,
        // whose quick steps take only words that are in use.
        let early = if key.width() == Width::Wide { Some(self.shared.timer.now()) } else { None };
        let found = if GUESSES { self.store.try_find(&key) } else { self.store.search(&key) };
        let Some(record) = found else {
            return if GUESSES { None } else { self.insert(compiled, &key.apart(), cost).map(Ok) };
        };
        let words = record.ordinary_words().filter(|_| cost > 0)?.first_chunk::<N>()?;
        // With no key, this word is the one that the last check swapped.
        let is_halved = RATE && key.width() == Width::Nothing;
        let first = if is_halved {
            self.direct.load_halves(&words[0])
        } else {
            self.direct.load(&words[0])
        };
        let now = if let Some(now) = early { now } else { self.shared.timer.now() };

        let (mut old, mut new) = ([0; N], [0; N]);
        for index in 0..N {
            let PlanRule { rule, cap } = &self.rules[index];
            let word = if index == 0 { first } else { self.direct.load(&words[index]) };
            // It tells the compiler which kinds there are.
            if RATE { matches!(rule, Rule::Gcra(_)) } else { is_plain(rule) }.then_some(())?;
            let Some(swap) = rule.try_charge(&[word], *cap, now, cost) else {
                let (1, Rule::Gcra(gcra), Some(name)) = (N, rule, self.denies_as) else {
                    return None;
                };
                // A denial needs a reading from after the word, or it could be by a later charge.
                let now = if early.is_some() { self.shared.timer.now() } else { now };
                let wait = Refusal::After(gcra.try_wait(word, now.elapsed, cost)?);
                let is_whole = !is_halved || self.direct.load(&words[0]) == word;
                let is_final = is_whole && record.is_unchanged() && !events::are_wanted();
                return is_final.then(|| Err(Denied::refused(name, gcra.burst(), wait)));
            };
            // Both kinds swap the low half, and their receipt is the new word.
            (old[index], new[index]) = (word as u64, swap.new);
        }
        record.is_unchanged().then_some(())?;

        let (record, at) = (self.store.id_of(record), now.elapsed);
        let charged = |steps: usize| {
            let mut receipts = ArrayVec::new();
            new[..steps].iter().for_each(|&word| receipts.push(Receipt(word)));
            ShortCharge { compiled, key: key.apart(), record, cost, at, receipts }
        };
        for index in 0..N {
            if !self.direct.swap_low(&words[index], old[index].into(), new[index]) {
                if index > 0 {
                    Grant::short(charged(index)).refund();
                }
                Backoff::default().pause();
                return None;
            }
        }
        self.count();
        Some(Ok(charged(N)))
    }

    /// Stores a new key, already charged. It takes half the time of the general check.
    #[inline(never)]
    fn insert<'a>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: &KeyBuf,
        cost: u64,
    ) -> Option<ShortCharge<'a>> {
        let (store, timer, rules) = (&*self.store, &self.shared.timer, &self.rules[..self.len]);
        let fits = rules.iter().all(|on_plan| (1..=on_plan.cap).contains(&cost));
        (fits && !store.is_in_exception_tables(key)).then_some(())?;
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
    fn count(&self) {
        if let Some(counters) = &self.counters {
            counters.admitted();
        }
    }
}
