//! From a hash to a record's place: extendible hashing over shards of one size.
//!
//! A full shard splits in two, so growth takes one shard's lock for a few microseconds and frees
//! nothing that a reader might hold. Records never move; only their 5-byte entries do.

use super::arena::{Arena, GRAIN, Place};
use super::hash::Hash;
use super::shard::{Entry, Locked, MAX_LEN, Shard, Span};
use super::stop::Full;
use crate::sync::{Acquire, AtomicPtr, AtomicUsize, Mutex, Relaxed, Release};
use arrayvec::ArrayVec;
use std::ptr::{self, NonNull};

/// Far more shards than an arena has records for, so that only colliding hashes could get here.
const MAX_DEPTH: u32 = 26;

pub(super) struct Index {
    /// 2^depth shards, by the low bits of a hash. Null until the first key.
    directory: AtomicPtr<AtomicPtr<Shard>>,
    /// One less than the directory's length. It follows the directory, so it is never too large.
    mask: AtomicUsize,
    /// Held to change the directory, after the lock of the shard that splits.
    growing: Mutex<()>,
    shards: Arena,
    directories: Arena,
}

/// The keys of the records in an index. It is only given places of a shard that is locked.
pub(super) trait Keys {
    fn prefetch_at(&self, place: Place);
    fn hash_at(&self, place: Place) -> Hash;
}

fn directory_bytes(depth: u32) -> usize {
    (size_of::<AtomicPtr<Shard>>() << depth).next_multiple_of(GRAIN)
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            directory: AtomicPtr::new(ptr::null_mut()),
            mask: AtomicUsize::new(0),
            growing: Mutex::new(()),
            shards: Arena::new(),
            directories: Arena::new(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.shards.bytes() + self.directories.bytes()
    }

    pub(super) fn reserve(&self, keys: usize) -> Option<()> {
        // A shard is about half full just after it splits, and they do not split evenly.
        let shards = 3 * keys.div_ceil(MAX_LEN);
        self.shards.reserve(size_of::<Shard>(), shards)?;
        // All the directories up to one depth take as much as one of the next.
        self.directories.reserve(directory_bytes(shards.ilog2() + 4), 1)
    }

    #[inline]
    fn directory(&self) -> Option<&[AtomicPtr<Shard>]> {
        // Acquire, both: pair with the Release stores in `replace_directory`.
        let mask = self.mask.load(Acquire);
        let start = NonNull::new(self.directory.load(Acquire))?;
        // SAFETY: the directory is at least as new as the mask, so `replace_directory` filled at
        // least so many entries here, and the arena keeps them.
        unsafe {
            std::hint::assert_unchecked(mask < 1 << MAX_DEPTH);
            Some(std::slice::from_raw_parts(start.as_ptr(), mask + 1))
        }
    }

    /// The shard that held `hash` a moment ago.
    #[inline]
    pub(super) fn shard(&self, hash: Hash) -> Option<&Shard> {
        Some(self.shard_of(|| hash)?.0)
    }

    /// The same, and the hash. Worked out before the directory is read, that would take all the
    /// registers.
    #[inline]
    pub(super) fn shard_of(&self, hash: impl FnOnce() -> Hash) -> Option<(&Shard, Hash)> {
        let (directory, hash) = (self.directory()?, hash());
        // Acquire: pairs with the Release in `publish`, which publishes the shard's entries.
        let shard = directory[hash.0 as usize & (directory.len() - 1)].load(Acquire);
        // SAFETY: every entry points to a shard that `new_shard` wrote, and the arena keeps it.
        unsafe {
            std::hint::assert_unchecked(!shard.is_null());
            Some((&*shard, hash))
        }
    }

    /// Offers `accept` each place that may be the key's. A miss is certain, and it never waits: it
    /// looks again only because a writer has made progress.
    #[inline]
    pub(super) fn search<T>(
        &self,
        hash: Hash,
        mut accept: impl FnMut(Place) -> Option<T>,
    ) -> Option<T> {
        loop {
            let shard = self.shard(hash)?;
            let found = shard.search(hash, |entry| accept(entry.place));
            if found.is_some() || shard.span().holds(hash) {
                return found;
            }
        }
    }

    /// Locks the shard that holds `hash`, with room for one more key.
    pub(super) fn lock_with_room(&self, hash: Hash, keys: &impl Keys) -> Result<Locked<'_>, Full> {
        loop {
            let Some(mut locked) = self.lock(hash) else {
                self.start()?;
                continue;
            };
            if !locked.is_full() {
                return Ok(locked);
            }
            self.split(&mut locked, keys)?;
        }
    }

    /// Locks the shard that holds `hash`, if there is one yet.
    pub(super) fn lock(&self, hash: Hash) -> Option<Locked<'_>> {
        loop {
            let locked = self.shard(hash)?.lock();
            if locked.shard.span().holds(hash) {
                return Some(locked);
            }
        }
    }

    #[cold]
    fn start(&self) -> Result<(), Full> {
        let _growing = self.growing.lock();
        if self.directory().is_none() {
            let shard = ptr::from_ref(self.new_shard(Span::ALL)?).cast_mut();
            self.replace_directory(0, |_| shard)?;
        }
        Ok(())
    }

    #[cold]
    fn split(&self, locked: &mut Locked<'_>, keys: &impl Keys) -> Result<(), Full> {
        let (lower, upper) = locked.shard.span().halves();
        if upper.depth() > MAX_DEPTH {
            return Err(Full);
        }
        // The records lie all over the table, so their loads had better overlap.
        locked.entries().for_each(|entry| keys.prefetch_at(entry.place));
        let mut entries = ArrayVec::<(Hash, Entry), MAX_LEN>::new();
        locked.entries().for_each(|entry| entries.push((keys.hash_at(entry.place), entry)));
        let leaving = || entries.iter().filter(|(hash, _)| upper.holds(*hash));

        let sibling = self.new_shard(upper)?;
        let mut filling = sibling.lock();
        filling.counts.reclaimed_at = locked.counts.reclaimed_at;
        leaving().for_each(|&(hash, entry)| filling.insert(hash, entry.place));
        drop(filling);
        self.publish(sibling, upper)?;

        locked.set_span(lower);
        leaving().for_each(|&(hash, entry)| locked.remove(hash, entry));
        for &(hash, entry) in entries.iter().filter(|(hash, _)| lower.holds(*hash)) {
            locked.bring_home(hash, entry);
        }
        Ok(())
    }

    fn new_shard(&self, span: Span) -> Result<&Shard, Full> {
        let mut carved = None;
        self.shards.carve(size_of::<Shard>(), 1, |_, start| carved = Some(start.cast::<Shard>()));
        let shard = carved.ok_or(Full)?;
        // SAFETY: the piece is this thread's alone, and aligned because the arena holds only shards.
        unsafe {
            shard.write(Shard::new(span));
            Ok(shard.as_ref())
        }
    }

    /// Points every hash of `span` to `shard`.
    fn publish(&self, shard: &Shard, span: Span) -> Result<(), Full> {
        let _growing = self.growing.lock();
        let old = self.directory().ok_or(Full)?;
        if old.len() < 1 << span.depth() {
            self.replace_directory(span.depth(), |index| old[index % old.len()].load(Relaxed))?;
        }
        for entry in
            self.directory().ok_or(Full)?[span.prefix()..].iter().step_by(1 << span.depth())
        {
            // Release: pairs with the Acquire in `shard`.
            entry.store(ptr::from_ref(shard).cast_mut(), Release);
        }
        Ok(())
    }

    fn replace_directory(
        &self,
        depth: u32,
        shard_at: impl Fn(usize) -> *mut Shard,
    ) -> Result<(), Full> {
        let mut carved = None;
        self.directories.carve(directory_bytes(depth), 1, |_, start| {
            carved = Some(start.cast::<AtomicPtr<Shard>>())
        });
        let start = carved.ok_or(Full)?;
        for index in 0..1 << depth {
            // SAFETY: the piece has room for 2^depth entries, and is this thread's alone.
            unsafe { start.add(index).write(AtomicPtr::new(shard_at(index))) };
        }
        // Release, both: pair with the Acquire loads in `directory`.
        self.directory.store(start.as_ptr(), Release);
        self.mask.store((1 << depth) - 1, Release);
        Ok(())
    }
}
