//! The records of keys of one width, and the index that finds them.
//!
//! A record is a header, `KEY` words of key and then the state, so a key and a limit or two share
//! a cache line.

#![cfg_attr(ratewell_loom, expect(clippy::modulo_one, reason = "its runs have one record"))]

use super::arena::{Arena, FreeList, Place};
use super::hash::{Hash, Hasher};
use super::index::{Index, Keys};
use super::record::{Header, Record};
use super::shard::Locked;
use super::stop::{Full, Stop};
use crate::key::{KeyBuf, WIDE_WORDS};
use crate::sync::{AcqRel, Acquire, AtomicU32, AtomicU64, Relaxed, Release, Word, prefetch};
use crossbeam_utils::CachePadded;

/// Records are carved in batches, so that new keys rarely meet at the arena's lock.
const BATCH: usize = if cfg!(ratewell_loom) { 1 } else { 32 };
/// The sweep takes so many neighbours before it jumps.
const RUN: u32 = if cfg!(ratewell_loom) { 1 } else { 8 };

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
    /// How many records were carved.
    len: AtomicU32,
    /// How many steps the sweep has taken. It orders nothing, and nor does the next.
    swept: AtomicU32,
    /// The elapsed time at which the sweep last finished a lap.
    lapped_at: AtomicU64,
}

impl<const KEY: usize> Table<KEY> {
    /// `words` is at most `MAX_WORDS`.
    pub(super) fn new(words: usize, hasher: Hasher) -> Self {
        let churn = Churn {
            free: FreeList::new(),
            len: AtomicU32::new(0),
            swept: AtomicU32::new(0),
            lapped_at: AtomicU64::new(0),
        };
        Self { index: Index::new(), records: Arena::new(), hasher, words, churn: churn.into() }
    }

    /// Records begin on a cache line if that wastes little, so that a check loads as few as it can.
    fn stride(&self) -> usize {
        let bytes = size_of::<Head<KEY>>() + self.words * size_of::<Word>();
        let whole_lines = bytes.next_multiple_of(64);
        if 6 * (whole_lines - bytes) <= whole_lines { whole_lines } else { bytes }
    }

    pub(super) fn bytes(&self) -> usize {
        self.index.bytes() + self.records.bytes()
    }

    pub(super) fn reserve(&self, keys: usize) -> Option<()> {
        self.records.reserve(self.stride(), keys.saturating_add(BATCH))?;
        self.index.reserve(keys)
    }

    #[inline]
    fn hash(&self, key: &KeyBuf) -> Hash {
        if KEY == 1 { self.hasher.narrow(key) } else { self.hasher.wide(key) }
    }

    /// `place` comes from this table: its index, its free list, one of its records, or below its `len`.
    #[inline]
    fn at(&self, place: Place) -> (&Head<KEY>, &[Word]) {
        // SAFETY: all of those hold only places that `carve` has filled, and each is read with an
        // Acquire that follows the filling. Both parts are atomics that live as long as the arena.
        unsafe {
            let head = self.records.address(place).cast::<Head<KEY>>();
            (head.as_ref(), std::slice::from_raw_parts(head.add(1).cast().as_ptr(), self.words))
        }
    }

    /// The record of this table that was `found` at `place`.
    #[inline]
    pub(super) fn record(&self, place: Place, found: Header) -> Record<'_> {
        let (head, words) = self.at(place);
        Record { header: &head.header, found, words, place }
    }

    /// The record at `place`, if it is `key`'s. One that is dying matches only if `accept` revives it.
    ///
    /// The key may be read halfway through a reuse. Then the header has changed, and every load
    /// from the record says so.
    #[inline]
    fn matching(
        &self,
        place: Place,
        key: &KeyBuf,
        accept: fn(Header) -> Header,
    ) -> Option<Record<'_>> {
        let (head, words) = self.at(place);
        // Acquire: pairs with the Release in `publish`, which publishes the key and the words.
        let found = accept(Header(head.header.load(Acquire)));
        // Acquire: pairs with the Release stores of a new key, or of a link, over the old key.
        let is_same = |index: usize| head.key[index].load(Acquire) == key.words()[index];
        (found.is_live_with(key.form()) && (0..KEY).all(is_same)).then_some(Record {
            header: &head.header,
            found,
            words,
            place,
        })
    }

    #[inline(always)]
    pub(super) fn try_find(&self, key: &KeyBuf) -> Option<Record<'_>> {
        let (shard, hash) = self.index.shard_of(|| self.hash(key))?;
        self.matching(shard.guess(hash)?, key, |header| header)
    }

    pub(super) fn find(&self, key: &KeyBuf) -> Option<Record<'_>> {
        self.index.search(self.hash(key), |place| self.matching(place, key, Header::revived))
    }

    /// Starts loading the key's index entry.
    #[inline]
    pub(super) fn prefetch_entry(&self, key: &KeyBuf) {
        let hash = self.hash(key);
        if let Some(shard) = self.index.shard(hash) {
            prefetch(shard.home(hash));
        }
    }

    /// Starts loading the key's record.
    #[inline]
    pub(super) fn prefetch_record(&self, key: &KeyBuf) {
        let hash = self.hash(key);
        if let Some(place) =
            self.index.shard(hash).and_then(|shard| shard.search(hash, |entry| Some(entry.place)))
        {
            let (head, words) = self.at(place);
            prefetch(head);
            words.last().inspect(|word| prefetch(*word));
        }
    }

    /// The key and the record at `place`, unless it is dead.
    #[inline]
    fn entry(&self, place: Place) -> Option<(KeyBuf, Record<'_>)> {
        let (head, words) = self.at(place);
        // Acquire, all three: as in `matching`, with the second header vouching for the key.
        let found = Header(head.header.load(Acquire)).revived();
        let mut key = [0; WIDE_WORDS];
        key.iter_mut().zip(&head.key).for_each(|(word, stored)| *word = stored.load(Acquire));
        let is_steady =
            found.is_live() && Header(head.header.load(Acquire)).revived().is_same(found);
        let record = Record { header: &head.header, found, words, place };
        is_steady.then(|| (KeyBuf::from_words(found.form(), key), record))
    }

    fn len(&self) -> u32 {
        // Acquire: pairs with the Release in `carve`, which publishes the records before it.
        self.churn.len.load(Acquire)
    }

    /// The first key from the record with the number `cursor`, which moves past it.
    pub(super) fn next_key(&self, cursor: &mut u32) -> Option<(KeyBuf, Record<'_>)> {
        while *cursor < self.len() {
            *cursor += 1;
            if let Some(entry) = self.entry(Place::nth(*cursor - 1, self.stride())) {
                return Some(entry);
            }
        }
        None
    }

    /// A dead record for a key of `form`. It is the caller's alone, to `publish` or `free`.
    #[inline]
    pub(super) fn take(&self, form: u8) -> Result<Record<'_>, Full> {
        loop {
            if let Some(place) = self.churn.free.pop(|place| &self.at(place).0.key[0]) {
                // Relaxed, both: the free list has ordered this after the last owner's death, which
                // is all that other threads need to see.
                let header = &self.at(place).0.header;
                let found = Header(header.load(Relaxed)).next_generation(form);
                header.store(found.0, Relaxed);
                return Ok(self.record(place, found));
            }
            self.carve()?;
        }
    }

    /// `record` is one of this table's, and is dead.
    pub(super) fn free(&self, record: Record<'_>) {
        self.churn.free.push(record.place, &self.at(record.place).0.key[0]);
    }

    /// The key's shard, locked and with room for it, and its record if it has one.
    #[inline]
    fn lock(&self, key: &KeyBuf, hash: Hash) -> Result<(Locked<'_>, Option<Record<'_>>), Full> {
        let locked = self.index.lock_with_room(hash, self)?;
        let stored =
            locked.shard.search(hash, |entry| self.matching(entry.place, key, Header::revived));
        Ok((locked, stored))
    }

    /// Like `find`. If there is no record, the key's next `publish` sees all that came before this.
    pub(super) fn find_in_turn(&self, key: &KeyBuf) -> Result<Option<Record<'_>>, Full> {
        self.find(key)
            .map_or_else(|| Ok(self.lock(key, self.hash(key))?.1), |record| Ok(Some(record)))
    }

    /// Makes a record from `take` the key's, with what was written to it as of the elapsed time
    /// `now`. It says `Again` if the key has a record, or may have had one since `now`.
    #[inline]
    pub(super) fn publish(
        &self,
        key: &KeyBuf,
        record: Record<'_>,
        now: u64,
        has_exceptions: impl FnOnce() -> bool,
    ) -> Result<Header, Stop> {
        let hash = self.hash(key);
        let (mut locked, stored) = self.lock(key, hash)?;
        if stored.is_some() || locked.counts.reclaimed_at > now {
            return Err(Stop::Again);
        }
        if has_exceptions() {
            record.flag_exceptions()?;
        }
        let head = self.at(record.place).0;
        // Relaxed: only this thread has written it since `take`.
        let live = Header(head.header.load(Relaxed)).live();
        // Release, both: pair with the Acquire loads in `matching` and `entry`.
        head.key.iter().zip(key.words()).for_each(|(stored, &word)| stored.store(word, Release));
        head.header.store(live.0, Release);
        locked.insert(hash, record.place);
        Ok(live)
    }

    #[cold]
    fn carve(&self) -> Result<(), Full> {
        let carved = self.records.carve(self.stride(), BATCH, |place, start| {
            let head = start.cast::<Head<KEY>>();
            // SAFETY: the piece is `stride` bytes, aligned to 16, and no other thread has it yet.
            unsafe {
                head.write(Head {
                    header: AtomicU64::new(0),
                    key: std::array::from_fn(|_| AtomicU64::new(0)),
                });
                (0..self.words).for_each(|index| head.add(1).cast().add(index).write(Word::new(0)));
            }
            // Release: pairs with the Acquire in `len`. The arena's lock makes this the only writer.
            self.churn.len.store(self.churn.len.load(Relaxed) + 1, Release);
            self.churn.free.push(place, &self.at(place).0.key[0]);
        });
        carved.then_some(()).ok_or(Full)
    }

    /// The steps in which the sweep meets every record once.
    pub(super) fn lap(&self) -> u32 {
        match self.len() {
            0 => 0,
            len => len.div_ceil(RUN).next_power_of_two().saturating_mul(RUN),
        }
    }

    pub(super) fn lapped_at(&self) -> u64 {
        self.churn.lapped_at.load(Relaxed)
    }

    /// Takes the sweep's next step, and gives the key that it meets, if any.
    ///
    /// Keys that arrived together lie together, and tend to stay or go idle together. So the sweep
    /// jumps by the golden ratio of the table, and no such group hides the others for long.
    pub(super) fn sweep(&self, now: u64) -> Option<(KeyBuf, Record<'_>)> {
        let (lap, len) = (self.lap(), self.len());
        let step = self.churn.swept.fetch_add(1, Relaxed).checked_rem(lap)?;
        if step == lap - 1 {
            self.churn.lapped_at.store(now, Relaxed);
        }
        let runs = u64::from(lap / RUN);
        let jump = (runs * 0x9e37_79b9) >> 32 | 1;
        let number = (u64::from(step / RUN) * jump % runs) as u32 * RUN + step % RUN;
        (number < len).then(|| self.entry(Place::nth(number, self.stride())))?
    }

    /// Removes an idle key, and returns its dead record for the caller to `free`. `void` bumps the
    /// tags of a record that is still idle at the elapsed time `now`, or says no.
    pub(super) fn reclaim(
        &self,
        key: &KeyBuf,
        record: Record<'_>,
        now: u64,
        void: impl Fn(Record<'_>) -> bool,
    ) -> Option<Record<'_>> {
        let hash = self.hash(key);
        // The lock makes this the record's only reclaimer, and keeps its key from being inserted.
        let mut locked = self.index.lock(hash)?;
        let entry =
            locked.shard.search(hash, |entry| (entry.place == record.place).then_some(entry))?;
        Self::kill(record, void).then_some(())?;
        locked.remove(hash, entry);
        locked.counts.reclaimed_at = locked.counts.reclaimed_at.max(now);
        Some(self.record(record.place, record.found.dead()))
    }

    fn kill(record: Record<'_>, void: impl Fn(Record<'_>) -> bool) -> bool {
        let (live, dying) = (record.found, record.found.dying());
        // AcqRel: pairs with the swap in `Record::change_header`.
        let change = |from: Header, to: Header| {
            record.header.compare_exchange(from.0, to.0, AcqRel, Acquire).is_ok()
        };
        if !change(live, dying) {
            return false;
        }
        let is_voided = void(Record { found: dying, ..record });
        change(dying, if is_voided { live.dead() } else { live }) && is_voided
    }
}

impl<const KEY: usize> Keys for Table<KEY> {
    fn prefetch_at(&self, place: Place) {
        prefetch(self.at(place).0);
    }

    fn hash_at(&self, place: Place) -> Hash {
        // Relaxed, both: the shard's lock has published the record, and keeps it alive.
        let head = self.at(place).0;
        let words =
            std::array::from_fn(|index| head.key.get(index).map_or(0, |word| word.load(Relaxed)));
        self.hash(&KeyBuf::from_words(Header(head.header.load(Relaxed)).form(), words))
    }
}
