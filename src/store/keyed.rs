//! A store: the keys of one subject, each with the same columns.

use super::arena::Place;
use super::column::{Column, Format};
use super::hash::Hasher;
use super::record::{Header, Record};
use super::ring::Rings;
use super::stop::Full;
use super::table::Table;
use crate::algorithm::Now;
use crate::clock::Timer;
use crate::key::{KeyBuf, WIDE_WORDS, Width};
use crate::sync::{Acquire, AtomicU64, AtomicUsize, Relaxed, Word};
use crossbeam_utils::CachePadded;
use std::sync::OnceLock;

/// The most words in a record, which then still fits an arena's first chunk.
pub(crate) const MAX_WORDS: usize = if cfg!(ratewell_loom) { 8 } else { 32 };

pub(crate) struct Store {
    pub(super) narrow: Table<1>,
    pub(super) wide: Table<WIDE_WORDS>,
    /// The record of `()`, and of a global limit.
    keyless: Lone,
    /// Never written: it stands in for the record of a key that has none.
    blank: Lone,
    /// Tells this store's `RecordId`s from any other's.
    serial: u32,
    /// Whether keys are stored as digests.
    conceals: bool,
    pub(super) columns: Box<[Column]>,
    /// For each column, the keys that have an override or a pause. Made for the first of them.
    pub(super) exceptions: Box<[OnceLock<Box<Store>>]>,
    pub(crate) rings: Rings,
    pub(super) max_keys: usize,
    pub(super) census: CachePadded<Census>,
}

/// Counts that order nothing, so all their accesses are relaxed.
pub(super) struct Census {
    /// The keys that are stored, and those that have been promised a record.
    pub(super) keys: AtomicUsize,
    pub(super) flood_until: AtomicU64,
}

/// A record outside any table, which is never reclaimed.
struct Lone {
    header: AtomicU64,
    /// On cache lines of their own, away from what other keys read.
    words: CachePadded<[Word; MAX_WORDS]>,
}

impl Lone {
    fn new(header: Header) -> Self {
        Self {
            header: AtomicU64::new(header.0),
            words: std::array::from_fn(|_| Word::new(0)).into(),
        }
    }

    #[inline]
    fn record(&self) -> Record<'_> {
        // Acquire: pairs with the swap in `Record::change_header`.
        let found = Header(self.header.load(Acquire));
        Record { header: &self.header, found, words: &*self.words, place: Place::default() }
    }
}

/// A record's place and generation, which lead back to it without its key. The default is none.
#[derive(Clone, Copy, Default)]
pub(crate) struct RecordId {
    found: Header,
    place: Place,
    store: u32,
}

impl PartialEq for RecordId {
    fn eq(&self, other: &Self) -> bool {
        self.found.is_same(other.found) && (self.place, self.store) == (other.place, other.store)
    }
}

/// How far a walk over one store has come.
#[derive(Default)]
pub(crate) struct Cursor {
    has_begun: bool,
    narrow: u32,
    wide: u32,
}

impl Store {
    /// The formats take at most `MAX_WORDS` words.
    pub(crate) fn new(
        formats: impl IntoIterator<Item = Format>,
        max_keys: usize,
        conceals: bool,
    ) -> Self {
        // Not from `sync`: a static cannot hold a loom atomic. It orders nothing.
        static SERIALS: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(1);
        crate::sync::detect();
        let mut words = 0;
        let column = |format: Format| {
            let first = words;
            words += format.words();
            Column::new(format, first)
        };
        let columns: Box<[Column]> = formats.into_iter().map(column).collect();
        assert!(words <= MAX_WORDS, "walking the records relies on each fitting any chunk");
        let hasher = Hasher::new();
        Self {
            narrow: Table::new(words, hasher.clone()),
            wide: Table::new(words, hasher),
            keyless: Lone::new(Header::default().next_generation(KeyBuf::NOTHING.form()).live()),
            blank: Lone::new(Header::default()),
            serial: SERIALS.fetch_add(1, Relaxed),
            conceals,
            exceptions: columns.iter().map(|_| OnceLock::new()).collect(),
            columns,
            rings: Rings::new(),
            max_keys,
            census: Census { keys: AtomicUsize::new(0), flood_until: AtomicU64::new(0) }.into(),
        }
    }

    /// Allocates ahead for `keys` keys of either width.
    pub(crate) fn reserve(&self, keys: usize) -> Result<(), Full> {
        let is_log = |column: &&Column| matches!(column.format, Format::SlidingLog { .. });
        let logs = self.columns.iter().filter(is_log).count();
        let reserved = self.narrow.reserve(keys).and_then(|()| self.wide.reserve(keys));
        reserved.and_then(|()| self.rings.reserve(keys.saturating_mul(logs))).ok_or(Full)
    }

    pub(crate) fn columns(&self) -> &[Column] {
        &self.columns
    }

    #[inline]
    pub(crate) fn conceals(&self) -> bool {
        self.conceals
    }

    pub(crate) fn keys(&self) -> usize {
        self.census.keys.load(Relaxed)
    }

    pub(crate) fn bytes(&self) -> usize {
        let exceptions =
            self.exceptions.iter().filter_map(OnceLock::get).map(|store| store.bytes());
        size_of::<Self>()
            + self.narrow.bytes()
            + self.wide.bytes()
            + self.rings.bytes()
            + exceptions.sum::<usize>()
    }

    /// The key as this store holds it. Every other call takes keys in that form.
    #[inline]
    pub(crate) fn stored_form(&self, key: KeyBuf) -> KeyBuf {
        if self.conceals { key.concealed() } else { key }
    }

    /// An empty record to read from.
    #[inline]
    pub(crate) fn blank(&self) -> Record<'_> {
        self.blank.record()
    }

    /// Starts loading the key's index entry. Some time later, `prefetch_record` can follow it.
    #[inline]
    pub(crate) fn prefetch_entry(&self, key: &KeyBuf) {
        match key.width() {
            Width::Narrow => self.narrow.prefetch_entry(key),
            _ => self.wide.prefetch_entry(key),
        }
    }

    #[inline]
    pub(crate) fn prefetch_record(&self, key: &KeyBuf) {
        match key.width() {
            Width::Narrow => self.narrow.prefetch_record(key),
            _ => self.wide.prefetch_record(key),
        }
    }

    /// The first probe of `find`, to inline. It misses a few keys in a hundred.
    #[inline(always)]
    pub(crate) fn try_find(&self, key: &KeyBuf) -> Option<Record<'_>> {
        match key.width() {
            Width::Narrow => self.narrow.try_find(key),
            Width::Wide => self.wide.try_find(key),
            Width::Nothing => Some(self.keyless.record()),
        }
    }

    /// Takes no lock and allocates nothing.
    pub(crate) fn find(&self, key: &KeyBuf) -> Option<Record<'_>> {
        match key.width() {
            Width::Narrow => self.narrow.find(key),
            Width::Wide => self.wide.find(key),
            Width::Nothing => Some(self.keyless.record()),
        }
    }

    /// `record` is one of this store's.
    #[inline]
    pub(crate) fn id_of(&self, record: Record<'_>) -> RecordId {
        RecordId { found: record.found, place: record.place, store: self.serial }
    }

    /// The record of a key that was stored here. If that has been reclaimed since, its loads say so.
    #[inline]
    pub(crate) fn record(&self, RecordId { found, place, store }: RecordId) -> Option<Record<'_>> {
        (store == self.serial && found.is_live()).then_some(())?;
        Some(match Width::of(found.form()) {
            Width::Narrow => self.narrow.record(place, found),
            Width::Wide => self.wide.record(place, found),
            Width::Nothing => self.keyless.record(),
        })
    }

    /// `()` first, then every key that is stored throughout the walk, once. One that is reclaimed
    /// and stored again meanwhile may come twice.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyBuf, Record<'_>)> {
        let mut cursor = Cursor::default();
        std::iter::from_fn(move || self.next_key(&mut cursor))
    }

    /// One step of `iter`, for a walk that cannot borrow the store.
    pub(crate) fn next_key(&self, cursor: &mut Cursor) -> Option<(KeyBuf, Record<'_>)> {
        if !std::mem::replace(&mut cursor.has_begun, true) {
            return Some((KeyBuf::NOTHING, self.keyless.record()));
        }
        self.narrow.next_key(&mut cursor.narrow).or_else(|| self.wide.next_key(&mut cursor.wide))
    }

    /// Whether the record's own words have nothing to remember.
    pub(crate) fn is_idle(&self, record: Record<'_>, now: Now, timer: &Timer) -> bool {
        self.columns
            .iter()
            .all(|column| column.is_idle(record, &self.rings, now, timer) != Ok(false))
    }

    /// Forgets what a key has in a column.
    pub(crate) fn reset(&self, column: usize, key: &KeyBuf) {
        let column = &self.columns[column];
        while self.find(key).is_some_and(|record| column.reset(record, &self.rings).is_err()) {}
    }
}
