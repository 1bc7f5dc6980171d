//! The one short cut: `check`, unrolled for a limiter's known key and a few plain limits.
//!
//! It runs the same quick steps, with no list to fill and no call. Whatever they leave, it leaves
//! to `check`. Without it a plain rate takes over twice as long.

use super::charge::{Charge, Keyed};
use super::compiled::{CompiledPolicy, Shared};
use super::counters::Counters;
use super::grant::{Grant, PolicyRef};
use super::request::Costs;
use crate::algorithm::{Receipt, Refusal, Rule};
use crate::denied::Denied;
use crate::key::{KeyBuf, Width};
use crate::list::List;
use crate::name::Name;
use crate::store::{PlanRule, RecordId, Store};
use crate::sync::{Backoff, Direct};
use std::sync::Arc;

/// The most limits that it takes.
const MAX_STEPS: usize = 4;

/// Copies of what the bucket's steps hold, which save each check its dependent loads. Each step is a
/// rate or a window, and its word has the step's own place in the one record.
#[derive(Clone)]
pub(crate) struct ShortCut {
    store: Arc<Store>,
    shared: Arc<Shared>,
    direct: Direct,
    /// One for each step, and then fillers.
    rules: [PlanRule; MAX_STEPS],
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
            index < MAX_STEPS && step.first == index && is_plain(&step.rules[0].rule)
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

    /// `N` is its `len`, and `RATE` may be its `is_one_rate`. If it `GUESSES`, it looks for the key only
    /// where that nearly always is. `otherwise` decides what the short cut leaves.
    #[inline(always)]
    #[expect(clippy::needless_range_loop, reason = "the compiler unrolls these")]
    pub(crate) fn check<'a, const N: usize, const RATE: bool, const GUESSES: bool>(
        &self,
        compiled: &'a Arc<CompiledPolicy>,
        key: KeyBuf,
        cost: u64,
        otherwise: impl FnOnce() -> Result<Grant<'a>, Denied>,
    ) -> Result<Grant<'a>, Denied> {
        'short: {
            // A text's bytes are on their way meanwhile. An early reading does no harm to these kinds,
            // whose quick steps take only words that are in use.
            let early = (key.width() == Width::Wide).then(|| self.shared.timer.now());
            let record = if GUESSES { self.store.try_find(&key) } else { self.store.search(&key) };
            let Some(record) = record.filter(|_| cost > 0) else { break 'short };
            let Some(words) = record.ordinary_words().and_then(<[_]>::first_chunk::<N>) else {
                break 'short;
            };
            let (first, now) =
                (self.direct.load(&words[0]), early.unwrap_or_else(|| self.shared.timer.now()));
            let (mut old, mut new) = ([0; N], [0; N]);
            for index in 0..N {
                let PlanRule { rule, cap, .. } = &self.rules[index];
                let word = if index == 0 { first } else { self.direct.load(&words[index]) };
                let swap = if if RATE { matches!(rule, Rule::Gcra(_)) } else { is_plain(rule) } {
                    rule.try_charge(word, || None, *cap, now, cost)
                } else {
                    None
                };
                let Some(swap) = swap else {
                    if let (1, Rule::Gcra(gcra), Some(name)) = (N, rule, self.denies_as)
                        // A denial needs a reading from after the word, or it could be by a later charge.
 && let now = if early.is_some() { self.shared.timer.now() } else { now }
 && let Some(wait) = gcra.try_wait(word, now.elapsed, cost)
                        && record.is_unchanged()
                        && !crate::events::are_wanted()
                    {
                        return Err(Denied::refused(name, gcra.burst(), Refusal::After(wait)));
                    }
                    break 'short;
                };
                // Both kinds swap the low half, and their receipt is the new word.
                (old[index], new[index]) = (word as u64, swap.new);
            }
            if !record.is_unchanged() {
                break 'short;
            }
            let charge =
                |charged| charge_of(key, self.store.id_of(record), cost, now.elapsed, new, charged);
            for index in 0..N {
                if !self.direct.swap_low(&words[index], old[index].into(), new[index]) {
                    if index > 0 {
                        undo(compiled, charge(index));
                    }
                    Backoff::default().pause();
                    break 'short;
                }
            }
            if let Some(counters) = &self.counters {
                counters.admitted();
            }
            let charge = charge_of(key, self.store.id_of(record), cost, now.elapsed, new, N);
            return Ok(Grant::new(PolicyRef::Borrowed(compiled), charge, false));
        }
        otherwise()
    }
}

/// What `check` would have recorded, with so many steps `charged`.
#[inline(always)]
fn charge_of<const N: usize>(
    key: KeyBuf,
    record: RecordId,
    cost: u64,
    at: u64,
    words: [u128; N],
    charged: usize,
) -> Charge {
    Charge::made(
        Costs::new(cost),
        List::of([Keyed { key: Ok(key), record }]),
        List::of(words.map(Receipt)),
        at,
        (1 << charged) - 1,
    )
}

#[cold]
fn undo(compiled: &Arc<CompiledPolicy>, charge: Charge) {
    Grant::new(PolicyRef::Borrowed(compiled), charge, false).refund();
}
