//! One key's words, and the rule that keeps a sleeping thread off another key's.
//!
//! A record can be reclaimed and given to another key at any moment. So a thread reads a word,
//! *then* checks that the header is still the one it found, and only then swaps the word. To
//! reclaim, a thread marks the header as closing, bumps the tag of every word, and marks it dead.
//! A swap either lands before the bump, and the reclaimer finds the word in use and gives up, or
//! it fails. A thread that finds the header closing reopens it, so nobody waits for a reclaimer.

use crate::sync::{AcqRel, Acquire, AtomicU64, AtomicU128, Backoff, SeqCst};

/// A generation that no other record of the store has had, the key's form, and the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header(pub(super) u64);

impl Header {
    pub(super) const DEAD: Self = Self(0);
    /// Above every form, so that one comparison of a byte checks the form and the state.
    const LIVE: u64 = 1 << 6;
    const CLOSING: u64 = 1 << 7;
    const GENERATION_SHIFT: u32 = 8;

    #[inline(always)]
    pub(super) fn live(generation: u64, form: u8) -> Self {
        Self(generation << Self::GENERATION_SHIFT | u64::from(form) | Self::LIVE)
    }

    #[inline(always)]
    pub(super) fn is_live_with(self, form: u8) -> bool {
        self.0 as u8 == Self::live(0, form).0 as u8
    }

    pub(super) fn closing(self) -> Self {
        Self(self.0 | Self::CLOSING)
    }

    pub(super) fn reopened(self) -> Self {
        Self(self.0 & !Self::CLOSING)
    }

    pub(super) fn form(self) -> u8 {
        (self.0 % Self::LIVE) as u8
    }

    pub(super) fn generation(self) -> u64 {
        self.0 >> Self::GENERATION_SHIFT
    }
}

/// The record was reclaimed, so its key had nothing to remember. Look the key up again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gone;

/// The words of one key, for as long as the header stays what it was.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(super) header: &'a AtomicU64,
    pub(super) found: Header,
    pub(super) words: &'a [AtomicU128],
}

impl Record<'_> {
    /// Tells this record from any that the key had before or gets later.
    #[inline(always)]
    pub(crate) fn identity(self) -> Header {
        self.found
    }

    /// The same record, with its words counted from `first`.
    #[inline(always)]
    pub(crate) fn starting_at(self, first: usize) -> Self {
        Self { words: self.words.get(first..).unwrap_or_default(), ..self }
    }

    /// Whether the words that were read before this call are the key's.
    #[inline(always)]
    pub(crate) fn is_unchanged(self) -> bool {
        // Acquire: pairs with the Release in `Table::insert`.
        Header(self.header.load(Acquire)) == self.found
    }

    /// The word, unless there is none or anything has happened to the record.
    #[inline(always)]
    pub(super) fn try_load(self, index: usize) -> Option<u128> {
        // Acquire: pairs with the SeqCst in `swap`. After a reclaimer's bump, or a new key's first
        // value, the header is then seen as closing or later.
        let word = self.words.get(index)?.load(Acquire);
        self.is_unchanged().then_some(word)
    }

    #[inline]
    pub(crate) fn load(self, index: usize) -> Result<u128, Gone> {
        loop {
            if let Some(word) = self.try_load(index) {
                return Ok(word);
            }
            self.reopen(index)?;
        }
    }

    pub(super) fn load_pair(self) -> Result<[u128; 2], Gone> {
        Ok([self.load(0)?, self.load(1)?])
    }

    #[cold]
    fn reopen(self, index: usize) -> Result<(), Gone> {
        assert!(index < self.words.len(), "a column lies inside its record");
        // AcqRel: pairs with the swaps in `Table::close`, which this one makes fail or loses to.
        match self.header.compare_exchange(self.found.closing().0, self.found.0, AcqRel, Acquire) {
            Err(header) if Header(header) != self.found => Err(Gone),
            _ => Ok(()),
        }
    }

    /// Replaces `old`, which `load` gave.
    #[inline(always)]
    pub(super) fn swap(self, index: usize, old: u128, new: u128) -> bool {
        // SeqCst: releases to the Acquire in `try_load`, and comes before the SeqCst load in
        // `Signal::freed`, so that a permit cannot return unseen by a waiter.
        self.words[index].compare_exchange(old, new, SeqCst, Acquire).is_ok()
    }

    /// Commits a pure step on one word, and returns what the step did beside the new word.
    #[inline(always)]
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

    pub(crate) fn update(
        self,
        index: usize,
        mut step: impl FnMut(u128) -> u128,
    ) -> Result<(), Gone> {
        self.try_update(index, |word| Ok((step(word), ())))
    }
}
