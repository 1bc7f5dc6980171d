//! Keys and their words: the index, the records, the commit loop and reclaiming.
//!
//! Apart from `sync::direct`, all the crate's unsafe code is in this room. It turns a place in an
//! arena into a reference to atomics. What those atomics mean is decided in safe code.

#[allow(unsafe_code)]
mod arena;
mod claim;
mod column;
mod commit;
mod hash;
#[allow(unsafe_code)]
mod index;
mod log;
mod pass;
mod reclaim;
mod record;
#[allow(unsafe_code)]
mod ring;
#[cfg(feature = "snapshot")]
mod saved;
mod shard;
#[allow(unsafe_code)]
mod table;

pub(crate) use claim::{Claim, Stop};
pub(crate) use column::{Column, Format};
pub(crate) use commit::{Claims, Setback, Verdict, commit, test};
pub(crate) use index::Full;
pub(crate) use pass::{PASS_RATES, PASS_STEPS, Pass, PassRules, Passed, Places};
pub(crate) use record::{Gone, Header, Record};
pub(crate) use ring::Rings;
#[cfg(feature = "snapshot")]
pub(crate) use saved::{Saved, SavedWindow};

use crate::algorithm::Now;
use crate::clock::Timer;
use crate::key::{KeyBuf, WIDE_WORDS, Width};
use crate::sync::{AtomicU64, AtomicU128, AtomicUsize, Relaxed};

use arena::Place;
use crossbeam_utils::CachePadded;
use hash::{Hash, Hasher};
use table::Table;

/// The most words in a record, which then still fits an arena's first chunk.
pub(crate) const MAX_WORDS: usize = if cfg!(ratewell_loom) { 8 } else { 32 };

/// The keys of one subject, each with the same columns.
pub(crate) struct Store {
    narrow: Table<1>,
    wide: Table<WIDE_WORDS>,
    /// The record of `()`, and of a global limit.
    keyless: Lone,
    /// Never written: it stands in for the record of a key that has none.
    blank: Lone,
    /// Whether keys are stored as digests.
    conceals: bool,
    columns: Box<[Column]>,
    rings: Rings,
    max_keys: usize,
    census: CachePadded<Census>,
}

/// Counts that order nothing, so all their accesses are relaxed.
struct Census {
    keys: AtomicUsize,
    generations: AtomicU64,
    flood_until: AtomicU64,
}

/// A record outside any table, which is never reclaimed.
struct Lone {
    header: AtomicU64,
    /// On cache lines of their own, away from what other keys read.
    words: CachePadded<[AtomicU128; MAX_WORDS]>,
}

impl Lone {
    fn new(header: Header) -> Self {
        Self {
            header: AtomicU64::new(header.0),
            words: std::array::from_fn(|_| AtomicU128::new(0)).into(),
        }
    }

    #[inline(always)]
    fn record(&self, found: Header) -> Record<'_> {
        Record { header: &self.header, found, words: &*self.words }
    }
}

/// A key's hash in one store, for looking ahead.
#[derive(Clone, Copy, Default)]
pub(crate) struct Probe(Hash);

/// How far a walk over one store has come.
#[derive(Default)]
pub(crate) struct Cursor {
    /// The store's address, once the walk has begun.
    store: Option<usize>,
    narrow: Place,
    wide: Place,
}

impl Store {
    /// The formats take at most `MAX_WORDS` words.
    pub(crate) fn new(
        formats: impl IntoIterator<Item = Format>,
        max_keys: usize,
        conceals: bool,
    ) -> Self {
        let mut words = 0;
        let column = |format: Format| {
            let first = words;
            words += format.words();
            Column::new(format, first)
        };
        let columns = formats.into_iter().map(column).collect();
        assert!(words <= MAX_WORDS, "walking the records relies on each fitting any chunk");
        let hasher = Hasher::new();
        let census = Census {
            keys: AtomicUsize::new(0),
            generations: AtomicU64::new(1),
            flood_until: AtomicU64::new(0),
        };
        Self {
            narrow: Table::new(words, hasher.clone()),
            wide: Table::new(words, hasher),
            keyless: Lone::new(Header::live(0, 0)),
            blank: Lone::new(Header::DEAD),
            conceals,
            columns,
            rings: Rings::new(),
            max_keys,
            census: census.into(),
        }
    }

    /// Allocates ahead for `keys` keys of either width.
    pub(crate) fn reserve(&self, keys: usize) -> Result<(), Full> {
        let logs = self
            .columns
            .iter()
            .filter(|column| matches!(column.format, Format::SlidingLog { .. }))
            .count();
        let reserved = self.narrow.reserve(keys).and_then(|()| self.wide.reserve(keys));
        reserved.and_then(|()| self.rings.reserve(keys.saturating_mul(logs))).ok_or(Full)
    }

    pub(crate) fn columns(&self) -> &[Column] {
        &self.columns
    }

    #[inline(always)]
    pub(crate) fn rings(&self) -> &Rings {
        &self.rings
    }

    pub(crate) fn conceals(&self) -> bool {
        self.conceals
    }

    pub(crate) fn keys(&self) -> usize {
        self.census.keys.load(Relaxed)
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>() + self.narrow.bytes() + self.wide.bytes() + self.rings.bytes()
    }

    /// The key as this store holds it. Every other call takes keys in that form.
    #[inline(always)]
    pub(crate) fn stored_form(&self, key: KeyBuf) -> KeyBuf {
        if self.conceals { key.concealed() } else { key }
    }

    /// An empty record to read from. Its identity is no key's.
    #[inline(always)]
    pub(crate) fn blank(&self) -> Record<'_> {
        self.blank.record(Header::DEAD)
    }

    #[inline(always)]
    fn keyless(&self) -> Record<'_> {
        self.keyless.record(Header::live(0, 0))
    }

    #[inline(always)]
    pub(crate) fn probe(&self, key: &KeyBuf, width: Width) -> Probe {
        Probe(match width {
            Width::Narrow => self.narrow.hash(key),
            Width::Wide => self.wide.hash(key),
            Width::Nothing => Hash(0),
        })
    }

    /// Starts loading the key's index entry. Some time later, `prefetch_record` can follow it.
    #[inline(always)]
    pub(crate) fn prefetch_entry(&self, key: &KeyBuf, Probe(hash): Probe) {
        if key.width() == Width::Narrow {
            self.narrow.prefetch_entry(hash)
        } else {
            self.wide.prefetch_entry(hash)
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_record(&self, key: &KeyBuf, Probe(hash): Probe) {
        if key.width() == Width::Narrow {
            self.narrow.prefetch_record(hash)
        } else {
            self.wide.prefetch_record(hash)
        }
    }

    /// Like `find`, but it makes no call, and misses a few keys in a hundred.
    /// `width` is the key's, which callers often know as they compile.
    #[inline(always)]
    pub(crate) fn try_find(&self, key: &KeyBuf, width: Width, probe: Probe) -> Option<Record<'_>> {
        self.try_find_and(key, width, probe, || Some(())).map(|(record, ())| record)
    }

    /// `try_find`, with work to do between loading the index entry and the record.
    ///
    /// In a large table both loads go to memory. While the record is on its way, the processor
    /// looks only some 250 operations ahead, and work that is done by then leaves those to the caller.
    #[inline(always)]
    pub(crate) fn try_find_and<T>(
        &self,
        key: &KeyBuf,
        width: Width,
        Probe(hash): Probe,
        meanwhile: impl FnOnce() -> Option<T>,
    ) -> Option<(Record<'_>, T)> {
        match width {
            Width::Narrow => self.narrow.try_find(key, hash, meanwhile),
            Width::Wide => self.wide.try_find(key, hash, meanwhile),
            Width::Nothing => Some((self.keyless(), meanwhile()?)),
        }
    }

    /// Takes no lock and allocates nothing.
    #[inline]
    pub(crate) fn find(&self, key: &KeyBuf) -> Option<Record<'_>> {
        match key.width() {
            Width::Narrow => self.narrow.find(key),
            Width::Wide => self.wide.find(key),
            Width::Nothing => Some(self.keyless()),
        }
    }

    /// `find`, with its common case inlined.
    #[inline(always)]
    pub(crate) fn find_quickly(&self, key: &KeyBuf) -> Option<Record<'_>> {
        self.try_find(key, key.width(), self.probe(key, key.width()))
            .or_else(|| self.find(&key.apart()))
    }

    /// `()` first, then every key that is stored throughout the walk, once. One that is reclaimed
    /// and stored again meanwhile may come twice.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyBuf, Record<'_>)> {
        let mut cursor = Cursor::default();
        std::iter::from_fn(move || self.next_key(&mut cursor))
    }

    /// One step of `iter`, for a walk that cannot borrow the store.
    pub(crate) fn next_key(&self, cursor: &mut Cursor) -> Option<(KeyBuf, Record<'_>)> {
        let Some(store) = cursor.store.replace(std::ptr::from_ref(self).addr()) else {
            return Some((KeyBuf::NOTHING, self.keyless()));
        };
        assert_eq!(Some(store), cursor.store, "a cursor's places are those of one store");
        self.narrow.next_key(&mut cursor.narrow).or_else(|| self.wide.next_key(&mut cursor.wide))
    }

    /// Whether the key has nothing to remember.
    pub(crate) fn is_idle(&self, record: Record<'_>, now: Now, timer: &Timer) -> bool {
        self.columns.iter().all(|column| self.is_idle_in(column, record, now, timer))
    }

    /// Whether the key has nothing to remember in `column`.
    pub(crate) fn is_idle_in(
        &self,
        column: &Column,
        record: Record<'_>,
        now: Now,
        timer: &Timer,
    ) -> bool {
        column.is_idle(record, &self.rings, now, timer) != Ok(false)
    }

    /// Forgets a key's usage in `column`.
    pub(crate) fn reset(&self, column: &Column, key: &KeyBuf) {
        while self.find(key).is_some_and(|record| column.reset(record, &self.rings).is_err()) {}
    }

    /// The cold path of a request: the record of a key that may be new, within `max_keys`.
    pub(crate) fn insert(&self, key: &KeyBuf, now: Now, timer: &Timer) -> Result<Record<'_>, Full> {
        // Without room, the last of it may just have gone to this very key.
        if self.make_room(now, timer) {
            self.insert_within(key, self.max_keys)
        } else {
            self.find(key).ok_or(Full)
        }
    }

    /// Applies `change` to the key's record, which is made if need be, even past `max_keys`: what
    /// an operator sets, or a request has really used, is not lost to a flood of other keys.
    pub(crate) fn write(
        &self,
        key: &KeyBuf,
        timer: &Timer,
        change: impl Fn(Record<'_>) -> Result<(), Stop>,
    ) -> Result<(), Full> {
        loop {
            let record = self.find(key).ok_or(Full).or_else(|_| {
                self.tidy(timer.now(), timer);
                self.insert_within(key, usize::MAX)
            });
            match change(record?) {
                Err(Stop::Again) => {}
                Err(Stop::Full) => return Err(Full),
                Ok(()) | Err(Stop::Refused(_)) => return Ok(()),
            }
        }
    }

    pub(crate) fn insert_within(&self, key: &KeyBuf, max_keys: usize) -> Result<Record<'_>, Full> {
        let enrol = || {
            self.census
                .keys
                .fetch_update(Relaxed, Relaxed, |keys| (keys < max_keys).then_some(keys + 1))
                .map_err(|_| Full)?;
            Ok(self.census.generations.fetch_add(1, Relaxed))
        };
        let blank =
            |record: Record<'_>| self.columns.iter().for_each(|column| column.prepare(record));
        match key.width() {
            Width::Narrow => self.narrow.insert(key, enrol, blank),
            Width::Wide => self.wide.insert(key, enrol, blank),
            Width::Nothing => Ok(self.keyless()),
        }
    }
}
