//! One key's words, and the rule that keeps a sleeping thread off another key's.
//!
//! A record can be reclaimed and given to another key at any moment. So a thread reads a word,
//! *then* checks that the header is still the one it found, and only then swaps the word. To
//! reclaim, a thread marks the header as dying, bumps the tag of every word, and marks it dead.
//! A swap either lands before the bump, and the reclaimer finds the word in use and gives up, or
//! it fails. A thread that finds the header dying revives it, so nobody waits for a reclaimer.

use super::arena::Place;
use super::stop::Gone;
use crate::algorithm::Swap;
use crate::sync::{AcqRel, Acquire, AtomicU64, Backoff, Direct, Word, prefetch};

/// From the low end: the key's form, three flags, how often the last of them was set, and how many
/// keys the record has had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Header(pub(super) u64);

impl Header {
    /// The key is in the index. Without it, the record is free or one thread's alone.
    const LIVE: u64 = 1 << 6;
    const DYING: u64 = 1 << 7;
    /// The key may have an override, a lockout or a pause.
    const EXCEPTIONS: u64 = 1 << 8;
    const ONE_EXCEPTION: u64 = 1 << 9;
    const ONE_GENERATION: u64 = 1 << 24;
    /// The bits that change while the record stays the same key's.
    const EXCEPTION_BITS: u64 = Self::ONE_GENERATION - Self::EXCEPTIONS;

    /// The header of a dead record, once a key of `form` has been promised it.
    pub(super) fn next_generation(self, form: u8) -> Self {
        Self((self.0 | (Self::ONE_GENERATION - 1)).wrapping_add(1) | u64::from(form))
    }

    pub(super) fn live(self) -> Self {
        Self(self.0 | Self::LIVE)
    }

    pub(super) fn dying(self) -> Self {
        Self(self.0 | Self::DYING)
    }

    #[inline]
    pub(super) fn revived(self) -> Self {
        Self(self.0 & !Self::DYING)
    }

    pub(super) fn dead(self) -> Self {
        Self(self.0 & !(Self::LIVE | Self::DYING))
    }

    pub(super) fn is_live(self) -> bool {
        self.0 & Self::LIVE != 0
    }

    /// Whether it is the header of a key of `form`, and is not dying.
    #[inline]
    pub(super) fn is_live_with(self, form: u8) -> bool {
        self.0 as u8 == form | Self::LIVE as u8
    }

    #[inline]
    pub(super) fn is_same(self, other: Self) -> bool {
        (self.0 ^ other.0) & !Self::EXCEPTION_BITS == 0
    }

    #[inline]
    pub(super) fn form(self) -> u8 {
        (self.0 % Self::LIVE) as u8
    }

    pub(super) fn generation(self) -> u64 {
        self.0 / Self::ONE_GENERATION
    }
}

/// The words of one key, for as long as the header stays what it was.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(super) header: &'a AtomicU64,
    pub(super) found: Header,
    pub(super) words: &'a [Word],
    pub(super) place: Place,
}

impl<'a> Record<'a> {
    /// Whether it is a new key's, and is yet to be published.
    pub(crate) fn is_vacant(self) -> bool {
        !self.found.is_live() && !self.is_blank()
    }

    /// Whether it stands in for a record that the key does not have.
    pub(crate) fn is_blank(self) -> bool {
        self.found == Header::default()
    }

    #[inline]
    pub(crate) fn has_exceptions(self) -> bool {
        self.found.0 & Header::EXCEPTIONS != 0
    }

    /// Whether it is a stored key's, and that key follows its plan.
    #[inline]
    pub(crate) fn is_ordinary(self) -> bool {
        self.found.0 & (Header::LIVE | Header::EXCEPTIONS) == Header::LIVE
    }

    /// The same now, where it may have been found long ago.
    #[inline]
    pub(crate) fn is_still_ordinary(self) -> bool {
        // Acquire: pairs with the swap in `change_header`.
        Self { found: Header(self.header.load(Acquire)), ..self }.is_ordinary()
    }

    /// Starts loading the words up to `last`, which may lie a few cache lines past the key.
    #[inline]
    pub(crate) fn prefetch(self, last: usize) {
        for word in [last / 2, last] {
            prefetch(self.words.as_ptr().wrapping_add(word));
        }
    }

    /// The same record, with its words counted from `first`.
    #[inline]
    pub(super) fn starting_at(self, first: usize) -> Self {
        Self { words: self.words.get(first..).unwrap_or_default(), ..self }
    }

    /// Whether the words that were read before this call are the key's, and may be swapped.
    #[inline]
    pub(crate) fn is_unchanged(self) -> bool {
        // Acquire: pairs with the Release in `Table::publish`. A word that a reclaimer has bumped,
        // or a new key emptied, was written after the header changed.
        Header(self.header.load(Acquire)).is_same(self.found)
    }

    /// What is loaded from it is the key's only if the record `is_unchanged` afterwards.
    #[inline]
    pub(crate) fn word(self, index: usize) -> Option<&'a Word> {
        self.words.get(index)
    }

    /// So many from `first` on, on the same terms.
    #[inline]
    pub(crate) fn words<const N: usize>(self, first: usize) -> Option<&'a [Word; N]> {
        // So that the sum cannot overflow, which would take another comparison.
        let first = usize::from(first as u8);
        self.words.get(first..first + N)?.try_into().ok()
    }

    #[inline]
    pub(crate) fn load(self, index: usize) -> Result<u128, Gone> {
        loop {
            let word = self.words[index].load();
            if self.is_unchanged() {
                return Ok(word);
            }
            self.revive()?;
        }
    }

    pub(super) fn load_pair(self) -> Result<[u128; 2], Gone> {
        Ok([self.load(0)?, self.load(1)?])
    }

    /// Takes the record back from a reclaimer who has not finished with it.
    #[cold]
    pub(crate) fn revive(self) -> Result<(), Gone> {
        self.change_header(|header| header)
    }

    /// Sends the key's requests past its exceptions. Store the exception first.
    pub(super) fn flag_exceptions(self) -> Result<(), Gone> {
        self.change_header(|Header(header)| {
            let flagged = (header | Header::EXCEPTIONS).wrapping_add(Header::ONE_EXCEPTION);
            Header(header & !Header::EXCEPTION_BITS | flagged & Header::EXCEPTION_BITS)
        })
    }

    /// Lowers the flag, unless it was raised again since the record was found.
    pub(super) fn unflag_exceptions(self) {
        let unflagged = self.found.0 & !Header::EXCEPTIONS;
        // AcqRel: as in `change_header`.
        _ = self.header.compare_exchange(self.found.0, unflagged, AcqRel, Acquire);
    }

    fn change_header(self, change: impl Fn(Header) -> Header) -> Result<(), Gone> {
        let next = |header: u64| {
            let header = Header(header).revived();
            header.is_same(self.found).then(|| change(header).0)
        };
        // AcqRel: pairs with the swaps in `Table::kill`, which this one makes fail or loses to, and
        // publishes an exception to the Acquire in `Table::matching`.
        self.header.fetch_update(AcqRel, Acquire, next).map(drop).map_err(|_| Gone)
    }

    /// Replaces `old`, which `load` gave.
    #[inline]
    pub(super) fn swap(self, index: usize, old: u128, new: u128) -> bool {
        self.words[index].swap(old, new)
    }

    /// Commits a pure step on one word, and returns what the step did beside the new word.
    #[inline]
    pub(super) fn try_update<T, E: From<Gone>>(
        self,
        index: usize,
        mut step: impl FnMut(u128) -> Result<(u128, T), E>,
    ) -> Result<T, E> {
        let mut backoff = Backoff::default();
        loop {
            let old = self.load(index)?;
            let (new, result) = step(old)?;
            if new == old || self.swap(index, old, new) {
                return Ok(result);
            }
            backoff.pause();
        }
    }

    #[inline]
    pub(crate) fn update(
        self,
        index: usize,
        mut step: impl FnMut(u128) -> u128,
    ) -> Result<(), Gone> {
        self.try_update(index, |word| Ok((step(word), ())))
    }

    /// Sets a word of a record that `is_vacant`. No thread can come between.
    #[inline]
    pub(crate) fn fill(self, index: usize, word: u128) {
        self.words[index].store(word);
    }
}

/// A swap that is worked out, and yet to be made.
#[derive(Clone, Copy)]
pub(crate) enum Pending<'a> {
    Low { word: &'a Word, old: u64, new: u64, direct: Direct },
    Whole { word: &'a Word, old: u128, new: u128 },
}

impl<'a> Pending<'a> {
    #[inline]
    pub(crate) fn of(
        word: &'a Word,
        Swap { old, new, is_low, .. }: Swap,
        direct: Option<Direct>,
    ) -> Self {
        match direct.filter(|_| is_low) {
            Some(direct) => Self::Low { word, old: old as u64, new: new as u64, direct },
            None => Self::Whole { word, old, new },
        }
    }

    /// Says no if another thread came between.
    #[inline]
    pub(crate) fn commit(&self) -> bool {
        match *self {
            Self::Low { word, old, new, direct } => direct.swap_low(word, old, new),
            Self::Whole { word, old, new } => word.swap(old, new),
        }
    }
}
