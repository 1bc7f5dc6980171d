//! A limiter's check: by the short cut where that applies, and else the general way.

use super::Limiter;
use crate::decide::{Grant, Outcome, PolicyRef, ShortCut};
use crate::denied::Denied;
use crate::key::{INLINE_BYTES, Key, KeyBuf};
use crate::store::Record;
use arrayvec::ArrayVec;

type Answer<'a> = Result<Grant<'a>, Denied>;

/// Keys that a batch takes from its caller at a time.
const BATCH: usize = 64;
/// A key's record starts loading so many checks before its own, and its index entry twice as many.
const AHEAD: usize = 8;

impl Limiter {
    #[inline(always)]
    pub(super) fn check_key(&self, key: Key<'_>, cost: u64) -> Answer<'_> {
        match self.check_inline(key, cost) {
            Some(Outcome::Admitted(charge)) => Ok(Grant::short(charge)),
            Some(Outcome::Denied(denied)) => Err(denied),
            _ => self.check_apart(key, cost),
        }
    }

    /// Only the plainest case is inlined into the caller: one rate, and a key of one word or none.
    #[inline(always)]
    fn check_inline(&self, key: Key<'_>, cost: u64) -> Option<Outcome<'_>> {
        let short_cut = self.short_cut.as_ref().filter(|short_cut| short_cut.shape == 0)?;
        short_cut.check::<1, true, true>(&self.compiled, key.to_narrow()?.to_buf(), cost)
    }

    #[inline(always)]
    fn check_apart(&self, key: Key<'_>, cost: u64) -> Answer<'_> {
        match (key.to_narrow(), key.to_text()) {
            (Some(narrow), _) => self.check_as(move || narrow.to_buf(), cost),
            (_, Some(text)) if text.len() <= INLINE_BYTES => {
                self.check_as(move || KeyBuf::short_text(text).expect("it is short"), cost)
            }
            _ => self.check_as(move || key.to_buf(), cost),
        }
    }

    /// It is compiled for each form of key, so that the key stays in registers.
    #[inline]
    fn check_as<K: FnOnce() -> KeyBuf>(&self, key: K, cost: u64) -> Answer<'_> {
        type Unrolled<K> = for<'a> fn(&'a Limiter, &'a ShortCut, K, u64) -> Answer<'a>;
        let by_shape: &[Unrolled<K>] = &const {
            [
                Self::unrolled::<1, true, K>,
                Self::unrolled::<1, false, K>,
                Self::unrolled::<2, false, K>,
                Self::unrolled::<3, false, K>,
                Self::unrolled::<4, false, K>,
            ]
        };
        match &self.short_cut {
            Some(short_cut) => by_shape[short_cut.shape](self, short_cut, key, cost),
            None => self.check_whole(key, cost),
        }
    }

    #[inline(never)]
    fn check_whole(&self, key: impl FnOnce() -> KeyBuf, cost: u64) -> Answer<'_> {
        self.check_generally(&key(), cost)
    }

    #[inline(never)]
    fn unrolled<'a, const N: usize, const RATE: bool, K: FnOnce() -> KeyBuf>(
        &'a self,
        short_cut: &'a ShortCut,
        key: K,
        cost: u64,
    ) -> Answer<'a> {
        let key = key();
        match short_cut.check::<N, RATE, false>(&self.compiled, key, cost) {
            Some(Outcome::Admitted(charge)) => Ok(Grant::short(charge)),
            Some(Outcome::Denied(denied)) => Err(denied),
            Some(Outcome::Declined(record)) => {
                self.check_declined(short_cut, record, &key.apart(), cost)
            }
            Some(Outcome::NotFound) => self.check_new(short_cut, &key.apart(), cost),
            None => self.check_generally(&key.apart(), cost),
        }
    }

    #[inline(never)]
    fn check_declined(
        &self,
        short_cut: &ShortCut,
        record: Record<'_>,
        key: &KeyBuf,
        cost: u64,
    ) -> Answer<'_> {
        short_cut.deny(record, cost).map_or_else(|| self.check_generally(key, cost), Err)
    }

    #[inline(never)]
    fn check_new(&self, short_cut: &ShortCut, key: &KeyBuf, cost: u64) -> Answer<'_> {
        match short_cut.insert(&self.compiled, key, cost) {
            Some(charge) => Ok(Grant::short(charge)),
            None => self.check_generally(key, cost),
        }
    }

    #[inline(never)]
    fn check_generally(&self, key: &KeyBuf, cost: u64) -> Answer<'_> {
        Grant::check(
            move || PolicyRef::Borrowed(&self.compiled),
            move |compiled, charge| compiled.open_key(key, cost, charge),
        )
    }

    #[inline]
    pub(super) fn check_keys<'a>(
        &'a self,
        mut requests: impl Iterator<Item = (KeyBuf, u64)>,
        mut answer: impl FnMut(usize, Answer<'a>),
    ) {
        let lookups = self.compiled.buckets[0].lookups.iter();
        let store =
            lookups.filter(|lookup| lookup.subject.is_some()).map(|lookup| &*lookup.store).next();
        let mut batch = ArrayVec::<_, BATCH>::new();
        for first in (0..).step_by(BATCH) {
            batch.clear();
            batch.extend(requests.by_ref().take(BATCH));
            let key = |index: usize| store.zip(batch.get(index).map(|(key, _)| key));
            (0..2 * AHEAD).filter_map(key).for_each(|(store, key)| store.prefetch_entry(key));
            (0..AHEAD).filter_map(key).for_each(|(store, key)| store.prefetch_record(key));
            for (index, (this, cost)) in batch.iter().enumerate() {
                key(index + 2 * AHEAD).inspect(|(store, key)| store.prefetch_entry(key));
                key(index + AHEAD).inspect(|(store, key)| store.prefetch_record(key));
                // A grant that is made in its own branch is not copied on its way to `answer`.
                match self.check_inline(this.into(), *cost) {
                    Some(Outcome::Admitted(charge)) => {
                        answer(first + index, Ok(Grant::short(charge)))
                    }
                    Some(Outcome::Denied(denied)) => answer(first + index, Err(denied)),
                    _ => answer(first + index, self.check_as(|| this.apart(), *cost)),
                }
            }
            if batch.len() < BATCH {
                return;
            }
        }
    }
}
