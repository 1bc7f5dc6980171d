//! Overrides, lockouts and pauses: where one key departs from its plan.
//!
//! They are kept beside the key's record, in a table for each limit, and a flag in the record sends
//! only that key's requests there. An override alone does not keep a key stored, so a new record
//! is flagged as it is published. A limit with a lockout has the column after its own for that, so
//! that a check can close it without a lock.

use super::column::{Column, Format};
use super::keyed::Store;
use super::record::Record;
use super::stop::{Full, Gone};
use crate::algorithm::overrides::Override;
use crate::algorithm::{Now, closing};
use crate::clock::Timer;
use crate::key::{KeyBuf, Width};
use std::sync::OnceLock;

// The columns of a table of exceptions, of one word each.
const OVERRIDE: usize = 0;
const CLOSING: usize = 1;

/// What holds for one key and one limit at some instant.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Exceptions {
    pub(crate) own: Option<Override>,
    /// Nanoseconds until the limit opens, or 0.
    pub(crate) closed_for: u64,
}

impl Store {
    /// The table of a column's overrides and pauses, if it has had any.
    pub(crate) fn exception_table(&self, column: usize) -> Option<&Self> {
        self.exceptions[column].get().map(|table| &**table)
    }

    /// The column that holds the closings of `column`, if the records have one.
    pub(crate) fn lockout_column(&self, column: usize) -> Option<&Column> {
        self.columns.get(column + 1).filter(|next| matches!(next.format, Format::Closing))
    }

    pub(crate) fn exceptions(
        &self,
        column: usize,
        record: Record<'_>,
        key: &KeyBuf,
        now: Now,
    ) -> Result<Exceptions, Gone> {
        if record.is_ordinary() {
            return Ok(Exceptions::default());
        }
        // A record there that is gone held nothing.
        let beside =
            self.exception_table(column).and_then(|table| table.find(key)?.load_pair().ok());
        let [own, closing] = beside.unwrap_or_default();
        let closing =
            self.lockout_column(column).map_or(Ok(closing), |column| record.load(column.first))?;
        Ok(Exceptions {
            own: Some(Override::of(own)).filter(|own| own.max_at(now.wall).is_some()),
            closed_for: closing::left(closing, now.elapsed),
        })
    }

    #[inline]
    pub(crate) fn is_in_exception_tables(&self, key: &KeyBuf) -> bool {
        self.exceptions.iter().filter_map(OnceLock::get).any(|table| table.find(key).is_some())
    }

    /// Whether `matters` picks the key's exceptions to any limit.
    fn has_exception(
        &self,
        record: Record<'_>,
        key: &KeyBuf,
        now: Now,
        matters: fn(Exceptions) -> bool,
    ) -> bool {
        let mut in_use =
            (0..self.columns.len()).filter(|&column| !self.columns[column].is_retired());
        record.has_exceptions()
            && in_use.any(|column| self.exceptions(column, record, key, now).is_ok_and(matters))
    }

    pub(super) fn is_paused(&self, record: Record<'_>, key: &KeyBuf, now: Now) -> bool {
        self.has_exception(record, key, now, |exceptions| exceptions.closed_for > 0)
    }

    /// Puts a key whose exceptions have all ended back on the ordinary path.
    pub(crate) fn forget_exceptions(&self, record: Record<'_>, key: &KeyBuf, now: Now) {
        if !self.has_exception(record, key, now, |exceptions| exceptions != Exceptions::default()) {
            record.unflag_exceptions();
        }
    }

    /// Sets the key's own max, or with `None` removes it.
    pub(crate) fn set_override(
        &self,
        column: usize,
        key: &KeyBuf,
        own: Option<Override>,
        timer: &Timer,
    ) -> Result<(), Full> {
        let Some(own) = own else {
            self.exception_table(column).inspect(|table| table.reset(OVERRIDE, key));
            return Ok(());
        };
        self.write_beside(column, key, OVERRIDE, timer, |word| own.replacing(word))?;
        let find = || match key.width() {
            Width::Narrow => self.narrow.find_in_turn(key),
            Width::Wide => self.wide.find_in_turn(key),
            Width::Nothing => Ok(self.find(key)),
        };
        while find()?.is_some_and(|record| record.flag_exceptions().is_err()) {}
        Ok(())
    }

    /// Steps the word that says until when a limit is closed to the key.
    pub(crate) fn close(
        &self,
        column: usize,
        key: &KeyBuf,
        timer: &Timer,
        step: impl Fn(u128) -> u128,
    ) -> Result<(), Full> {
        let lockout = self.lockout_column(column);
        if lockout.is_none() {
            self.write_beside(column, key, CLOSING, timer, &step)?;
        }
        // A reclaimer who has missed the closing now finds the header changed.
        self.write(key, timer, |record| {
            lockout.map_or(Ok(()), |lockout| record.update(lockout.first, &step))?;
            Ok(record.flag_exceptions()?)
        })
    }

    /// Ends a lockout or a pause.
    pub(crate) fn open(&self, column: usize, key: &KeyBuf) {
        if self.lockout_column(column).is_some() {
            self.reset(column + 1, key);
        }
        self.exception_table(column).inspect(|table| table.reset(CLOSING, key));
    }

    fn write_beside(
        &self,
        column: usize,
        key: &KeyBuf,
        word: usize,
        timer: &Timer,
        step: impl Fn(u128) -> u128,
    ) -> Result<(), Full> {
        let new = || Box::new(Self::new([Format::Override, Format::Closing], usize::MAX, false));
        let table = self.exceptions[column].get_or_init(new);
        table.write(key, timer, |record| Ok(record.update(word, &step)?))
    }
}
