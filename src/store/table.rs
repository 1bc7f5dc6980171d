//! The records of keys of one width, and the index that finds them.
//!
//! A record is a header, `KEY` words of key and then the state, so a key and a limit or two share
//! a cache line.

use super::arena::{Arena, FreeList, Place};
use super::hash::{Hash, Hasher};
use super::index::{Full, Index};
use super::record::{Header, Record};
use super::shard::Shard;

use crate::key::{KeyBuf, WIDE_WORDS};
use crate::sync::{AcqRel, Acquire, AtomicU32, AtomicU64, AtomicU128, Relaxed, Release};

use crossbeam_utils::CachePadded;

/// Records are carved in batches, so that new keys rarely meet at the arena's lock.
const BATCH: usize = if cfg!(ratewell_loom) { 1 } else { 32 };

#[repr(C, align(16))]
struct Head<const KEY: usize> {
    header: AtomicU64,
    /// The first word links a dead record into the free list.
    key: [AtomicU64; KEY],
}

pub(super) struct Table<const KEY: usize> {
    index: Index,
    records: Arena,
    hasher: Hasher,
    words: usize,
    churn: CachePadded<Churn>,
}

/// What new keys write, away from what known keys read.
struct Churn {
    free: FreeList,
    /// The place after the last record that was carved.
    end: AtomicU32,
    /// The next record to consider for reclaiming. Racing sweeps may repeat a few.
    hand: AtomicU32,
    /// The elapsed time at which the hand last came round.
    lapped_at: AtomicU64,
}

impl<const KEY: usize> Table<KEY> {
    /// `words` is at most `MAX_WORDS`.
    pub(super) fn new(words: usize, hasher: Hasher) -> Self {
        let churn = Churn {
            free: FreeList::new(),
            end: AtomicU32::new(0),
            hand: AtomicU32::new(0),
            lapped_at: AtomicU64::new(0),
        };
        Self { index: Index::new(), records: Arena::new(), hasher, words, churn: churn.into() }
    }

    fn stride(&self) -> usize {
        size_of::<Head<KEY>>() + self.words * size_of::<AtomicU128>()
    }

    pub(super) fn bytes(&self) -> usize {
        self.index.bytes() + self.records.bytes()
    }

    pub(super) fn reserve(&self, keys: usize) -> Option<()> {
        self.records.reserve(self.stride(), keys.saturating_add(BATCH))?;
        self.index.reserve(keys)
    }

    #[inline(always)]
    pub(super) fn hash(&self, key: &KeyBuf) -> Hash {
        if KEY == 1 { self.hasher.narrow(key) } else { self.hasher.wide(key) }
    }

    /// `place` comes from this table's index, its free list, or below its `end`.
    #[inline(always)]
    fn at(&self, place: Place) -> (&Head<KEY>, &[AtomicU128]) {
        // SAFETY: all three hold only places that `carve` has filled, and each is read with an
        // Acquire that follows the filling. Both parts are atomics that live as long as the arena.
        unsafe {
            let head = self.records.address(place).cast::<Head<KEY>>();
            (head.as_ref(), std::slice::from_raw_parts(head.add(1).cast().as_ptr(), self.words))
        }
    }

    /// The record at `place`, if it is `key`'s and `accept` takes its header.
    ///
    /// The key may be read halfway through a reuse. Then the header has changed, and every load
    /// from the record says so.
    #[inline(always)]
    fn matching(
        &self,
        place: Place,
        key: &KeyBuf,
        accept: impl Fn(Header) -> Header,
    ) -> Option<Record<'_>> {
        let (head, words) = self.at(place);
        // Acquire: pairs with the Release in `insert`, which publishes the key and the words.
        let found = accept(Header(head.header.load(Acquire)));
        // Acquire: pairs with the Release stores of a new key, or of a link, over the old key.
        let differences =
            |bits, index: usize| bits | head.key[index].load(Acquire) ^ key.words()[index];
        (found.is_live_with(key.form()) && (0..KEY).fold(0, differences) == 0).then_some(Record {
            header: &head.header,
            found,
            words,
        })
    }

    /// Where the key's record nearly always is, if it has one.
    #[inline(always)]
    fn guess(&self, hash: Hash) -> Option<Place> {
        self.index.shard(hash)?.guess(hash)
    }

    /// A miss may be wrong.
    #[inline(always)]
    pub(super) fn try_find<T>(
        &self,
        key: &KeyBuf,
        hash: Hash,
        meanwhile: impl FnOnce() -> Option<T>,
    ) -> Option<(Record<'_>, T)> {
        let (place, done) = (self.guess(hash)?, meanwhile()?);
        Some((self.matching(place, key, |header| header)?, done))
    }

    pub(super) fn find(&self, key: &KeyBuf) -> Option<Record<'_>> {
        self.index.search(self.hash(key), |place| self.matching(place, key, Header::reopened))
    }

    /// Starts loading the index entry of `hash`.
    #[inline(always)]
    pub(super) fn prefetch_entry(&self, hash: Hash) {
        if let Some(shard) = self.index.shard(hash) {
            prefetch(shard.home(hash));
        }
    }

    /// Starts loading the record of `hash`.
    #[inline(always)]
    pub(super) fn prefetch_record(&self, hash: Hash) {
        let first_candidate = |shard: &Shard| shard.search(hash, |entry| Some(entry.place));
        if let Some(place) = self.index.shard(hash).and_then(first_candidate) {
            let (head, words) = self.at(place);
            prefetch(head);
            words.last().inspect(|word| prefetch(*word));
        }
    }

    /// The key and the record at `place`, unless it is dead.
    fn entry(&self, place: Place) -> Option<(KeyBuf, Record<'_>)> {
        let (head, words) = self.at(place);
        // Acquire, all three: as in `matching`, with the second header vouching for the key.
        let found = Header(head.header.load(Acquire)).reopened();
        let mut key = [0; WIDE_WORDS];
        key.iter_mut().zip(&head.key).for_each(|(word, stored)| *word = stored.load(Acquire));
        let steady = found != Header::DEAD && Header(head.header.load(Acquire)).reopened() == found;
        steady.then(|| {
            (KeyBuf::from_words(found.form(), key), Record { header: &head.header, found, words })
        })
    }

    fn end(&self) -> Place {
        // Acquire: pairs with the Release in `carve`, which publishes the records before it.
        Place(self.churn.end.load(Acquire))
    }

    /// The first key at or after `cursor`, which moves past it. Only this table has moved it.
    pub(super) fn next_key(&self, cursor: &mut Place) -> Option<(KeyBuf, Record<'_>)> {
        while *cursor < self.end() {
            let entry = self.entry(std::mem::replace(cursor, cursor.next(self.stride())));
            if entry.is_some() {
                return entry;
            }
        }
        None
    }

    /// Finds the key's record or makes it. `enrol` gives a new record its generation, or refuses
    /// it; `blank` empties its words.
    pub(super) fn insert(
        &self,
        key: &KeyBuf,
        enrol: impl FnOnce() -> Result<u64, Full>,
        blank: impl FnOnce(Record<'_>),
    ) -> Result<Record<'_>, Full> {
        let hash = self.hash(key);
        // The lock keeps the shard's records alive, so there is always a key to hash.
        let hash_of = |place| self.entry(place).map_or(hash, |(key, _)| self.hash(&key));
        let mut locked = self.index.lock_with_room(hash, hash_of)?;
        if let Some(record) =
            locked.shard.search(hash, |entry| self.matching(entry.place, key, Header::reopened))
        {
            return Ok(record);
        }
        let place = self.vacant_place()?;
        let (head, words) = self.at(place);
        let generation = enrol().inspect_err(|_| self.churn.free.push(place, &head.key[0]))?;
        let record =
            Record { header: &head.header, found: Header::live(generation, key.form()), words };
        blank(record);
        // Release, both: pair with the Acquire loads in `matching` and `entry`.
        head.key.iter().zip(key.words()).for_each(|(stored, &word)| stored.store(word, Release));
        head.header.store(record.found.0, Release);
        locked.insert(hash, place);
        Ok(record)
    }

    fn vacant_place(&self) -> Result<Place, Full> {
        loop {
            if let Some(place) = self.churn.free.pop(|place| &self.at(place).0.key[0]) {
                return Ok(place);
            }
            self.carve()?;
        }
    }

    #[cold]
    fn carve(&self) -> Result<(), Full> {
        let carved = self.records.carve(self.stride(), BATCH, |place, start| {
            let head = start.cast::<Head<KEY>>();
            // SAFETY: the piece is `stride` bytes, aligned to 16, and no other thread has it yet.
            unsafe {
                head.write(Head {
                    header: AtomicU64::new(Header::DEAD.0),
                    key: std::array::from_fn(|_| AtomicU64::new(0)),
                });
                (0..self.words)
                    .for_each(|index| head.add(1).cast().add(index).write(AtomicU128::new(0)));
            }
            // Release: pairs with the Acquire in `end`.
            self.churn.end.store(place.next(self.stride()).0, Release);
            self.churn.free.push(place, &self.at(place).0.key[0]);
        });
        carved.then_some(()).ok_or(Full)
    }

    /// The elapsed time at which sweeps last came to the end of the records.
    pub(super) fn lapped_at(&self) -> u64 {
        self.churn.lapped_at.load(Relaxed)
    }

    /// Considers the next `count` records, each once at most, until `enough` are reclaimed, and
    /// returns how many were. `void` bumps the tags of a record that is still idle, or says no.
    pub(super) fn sweep(
        &self,
        count: usize,
        enough: usize,
        now: u64,
        is_idle: impl Fn(Record<'_>) -> bool,
        void: impl Fn(Record<'_>) -> bool,
    ) -> usize {
        let end = self.end();
        let wrapped = |place| if place < end { place } else { Place(0) };
        let start = wrapped(Place(self.churn.hand.load(Relaxed)));
        let (mut hand, mut reclaimed) = (start, 0);
        for _ in (0..count).take_while(|_| end != Place(0)) {
            if let Some((key, record)) = self.entry(hand)
                && is_idle(record)
                && self.reclaim(hand, &key, record, &void).is_some()
            {
                reclaimed += 1;
            }
            hand = wrapped(hand.next(self.stride()));
            if hand == Place(0) {
                self.churn.lapped_at.store(now, Relaxed);
            }
            if hand == start || reclaimed == enough {
                break;
            }
        }
        self.churn.hand.store(hand.0, Relaxed);
        reclaimed
    }

    fn reclaim(
        &self,
        place: Place,
        key: &KeyBuf,
        record: Record<'_>,
        void: impl Fn(Record<'_>) -> bool,
    ) -> Option<()> {
        let hash = self.hash(key);
        // The lock makes this the record's only reclaimer, and keeps its key from being inserted.
        let mut locked = self.index.try_lock(hash)?;
        let entry = locked.shard.search(hash, |entry| (entry.place == place).then_some(entry))?;
        Self::close(record, void).then_some(())?;
        locked.remove(hash, entry);
        self.churn.free.push(place, &self.at(place).0.key[0]);
        Some(())
    }

    fn close(record: Record<'_>, void: impl Fn(Record<'_>) -> bool) -> bool {
        let (live, closing) = (record.found, record.found.closing());
        // AcqRel: pairs with the swap in `Record::reopen`.
        let change = |from: Header, to: Header| {
            record.header.compare_exchange(from.0, to.0, AcqRel, Acquire).is_ok()
        };
        if !change(live, closing) {
            return false;
        }
        let voided = void(Record { found: closing, ..record });
        change(closing, if voided { Header::DEAD } else { live }) && voided
    }
}

#[inline(always)]
fn prefetch<T>(target: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction, and it only hints at a valid address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(target).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = target;
}
