//! One shard of an index: a small hash table of places, read without a lock and written under one.

#![cfg_attr(ratewell_loom, expect(clippy::modulo_one, reason = "its shards have one group"))]

use super::arena::Place;
use super::hash::Hash;
use crate::sync::{Acquire, AtomicU32, AtomicU64, Mutex, MutexGuard, Release};

/// Tests use tiny shards, which overflow and split all the time.
pub(super) const GROUPS: usize = if cfg!(ratewell_loom) {
    1
} else if cfg!(test) {
    4
} else {
    256
};
const SLOTS: usize = 6;
/// A shard splits at this many keys. Fuller groups would send too many keys to their neighbours.
pub(super) const MAX_LEN: usize = if cfg!(ratewell_loom) { 2 } else { GROUPS * 17 / 4 };

const LOW_BITS: u64 = 0x0000_0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;
const ONE_OVERFLOW: u64 = 1 << (8 * SLOTS);

impl Hash {
    #[inline]
    fn home(self) -> usize {
        usize::from(self.within_shard().0) % GROUPS
    }

    /// The groups that the key tries, in order. The second is in the cache line of the first.
    #[inline]
    fn groups(self) -> impl Iterator<Item = usize> {
        (0..GROUPS).map(move |step| self.home() ^ step)
    }

    #[inline]
    fn tag(self) -> u8 {
        // Never 1, which `Tags::matching` could take a free slot for.
        self.within_shard().1.max(2)
    }
}

/// A byte for each slot of a group, 0 if it is free, and above them the number of keys that found
/// the group full and went on. That count ends a search without any tombstones.
#[derive(Clone, Copy)]
struct Tags(u64);

impl Tags {
    /// The slots that may hold `tag`. The first is exact; a later one can hold `tag ^ 1`.
    #[inline]
    fn matching(self, tag: u8) -> impl Iterator<Item = usize> {
        let differences = self.0 ^ (LOW_BITS * u64::from(tag));
        let mut matches = differences.wrapping_sub(LOW_BITS) & !differences & HIGH_BITS;
        std::iter::from_fn(move || {
            let slot = (matches != 0).then(|| matches.trailing_zeros() as usize / 8)?;
            matches &= matches - 1;
            Some(slot)
        })
    }

    fn at(self, slot: usize) -> u8 {
        (self.0 >> (8 * slot)) as u8
    }

    fn with(self, slot: usize, tag: u8) -> Self {
        Self(self.0 & !(0xff << (8 * slot)) | u64::from(tag) << (8 * slot))
    }

    #[inline]
    fn overflowed(self) -> bool {
        self.0 >= ONE_OVERFLOW
    }
}

#[repr(C, align(32))]
pub(super) struct Group {
    tags: AtomicU64,
    places: [AtomicU32; SLOTS],
}

impl Group {
    #[inline]
    fn tags(&self) -> Tags {
        // Acquire: pairs with the Release in `set_tags`, which publishes the slot's place.
        Tags(self.tags.load(Acquire))
    }

    fn set_tags(&self, tags: Tags) {
        // Release: pairs with the Acquire in `tags`.
        self.tags.store(tags.0, Release);
    }

    #[inline]
    fn place(&self, slot: usize) -> Place {
        // Acquire: pairs with the Release in `Locked::insert`. The slot may have been refilled
        // since its tag was read, and the new record must be visible too.
        Place(self.places[slot].load(Acquire))
    }
}

/// Which hashes a shard holds.
#[derive(Clone, Copy)]
pub(super) struct Span(u64);

impl Span {
    pub(super) const ALL: Self = Self(0);

    pub(super) fn depth(self) -> u32 {
        u32::from((self.0 >> 32) as u8)
    }

    /// The low `depth` bits of every hash in the shard.
    pub(super) fn prefix(self) -> usize {
        self.0 as u32 as usize
    }

    pub(super) fn holds(self, hash: Hash) -> bool {
        hash.0 as usize % (1 << self.depth()) == self.prefix()
    }

    pub(super) fn halves(self) -> (Self, Self) {
        let lower = self.0 + (1 << 32);
        (Self(lower), Self(lower | 1 << self.depth()))
    }
}

#[repr(C, align(64))]
pub(super) struct Shard {
    groups: [Group; GROUPS],
    span: AtomicU64,
    counts: Mutex<Counts>,
}

#[derive(Default)]
pub(super) struct Counts {
    len: usize,
    /// The latest elapsed time at which one of the shard's keys was reclaimed.
    pub(super) reclaimed_at: u64,
}

/// An entry, and where it is.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    group: u16,
    slot: u8,
    pub(super) place: Place,
}

impl Shard {
    pub(super) fn new(span: Span) -> Self {
        let group = |_| Group {
            tags: AtomicU64::new(0),
            places: std::array::from_fn(|_| AtomicU32::new(0)),
        };
        Self {
            groups: std::array::from_fn(group),
            span: AtomicU64::new(span.0),
            counts: Mutex::new(Counts::default()),
        }
    }

    pub(super) fn span(&self) -> Span {
        // Acquire: pairs with the Release in `Locked::set_span`, so that a reader who is sent away
        // finds the directory already changed.
        Span(self.span.load(Acquire))
    }

    #[inline]
    pub(super) fn home(&self, hash: Hash) -> &Group {
        &self.groups[hash.home()]
    }

    /// The place that nearly always is the key's, if the key is here.
    #[inline]
    pub(super) fn guess(&self, hash: Hash) -> Option<Place> {
        let group = self.home(hash);
        Some(group.place(group.tags().matching(hash.tag()).next()?))
    }

    /// Offers `accept` each entry that may be the key's, some of them twice. A miss is certain if the
    /// shard's span still holds the hash afterwards.
    #[inline]
    pub(super) fn search<T>(
        &self,
        hash: Hash,
        mut accept: impl FnMut(Entry) -> Option<T>,
    ) -> Option<T> {
        let (mut step, mut is_last) = (0, false);
        loop {
            let index = (hash.home() ^ step) % GROUPS;
            let (group, tags) = (&self.groups[index], self.groups[index].tags());
            for slot in tags.matching(hash.tag()) {
                let entry =
                    Entry { group: index as u16, slot: slot as u8, place: group.place(slot) };
                if let found @ Some(_) = accept(entry) {
                    return found;
                }
            }
            if is_last || (step == 0 && !tags.overflowed()) {
                return None;
            }
            // The search ends where it began, since `bring_home` may have moved the entry there.
            is_last = !tags.overflowed() || step == GROUPS - 1;
            step = if is_last { 0 } else { step + 1 };
        }
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { shard: self, counts: self.counts.lock() }
    }
}

/// The right to write a shard.
pub(super) struct Locked<'a> {
    pub(super) shard: &'a Shard,
    pub(super) counts: MutexGuard<'a, Counts>,
}

impl Locked<'_> {
    pub(super) fn is_full(&self) -> bool {
        self.counts.len >= MAX_LEN
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.shard.groups.iter().enumerate().flat_map(|(index, group)| {
            let tags = group.tags();
            let taken = (0..SLOTS).filter(move |&slot| tags.at(slot) != 0);
            taken.map(move |slot| Entry {
                group: index as u16,
                slot: slot as u8,
                place: group.place(slot),
            })
        })
    }

    /// There is always a free slot, since `MAX_LEN` is well below the number of slots.
    pub(super) fn insert(&mut self, hash: Hash, place: Place) {
        for index in hash.groups() {
            let group = &self.shard.groups[index];
            let tags = group.tags();
            if let Some(slot) = tags.matching(0).next() {
                // Release: pairs with the Acquire in `Group::place`.
                group.places[slot].store(place.0, Release);
                group.set_tags(tags.with(slot, hash.tag()));
                self.counts.len += 1;
                return;
            }
            group.set_tags(Tags(tags.0 + ONE_OVERFLOW));
        }
    }

    pub(super) fn remove(&mut self, hash: Hash, entry: Entry) {
        let group = &self.shard.groups[usize::from(entry.group)];
        group.set_tags(group.tags().with(entry.slot.into(), 0));
        for passed in hash.groups().take_while(|&index| index != usize::from(entry.group)) {
            let group = &self.shard.groups[passed];
            group.set_tags(Tags(group.tags().0 - ONE_OVERFLOW));
        }
        self.counts.len -= 1;
    }

    /// Moves an entry that overflowed back to its own group, if that has room now.
    #[inline]
    pub(super) fn bring_home(&mut self, hash: Hash, entry: Entry) {
        if usize::from(entry.group) != hash.home()
            && self.shard.home(hash).tags().matching(0).next().is_some()
        {
            self.insert(hash, entry.place);
            self.remove(hash, entry);
        }
    }

    /// Call this before removing the entries that live on in another shard.
    pub(super) fn set_span(&mut self, span: Span) {
        // Release: pairs with the Acquire in `Shard::span`.
        self.shard.span.store(span.0, Release);
    }
}

#[cfg(all(test, not(ratewell_loom)))]
mod tests {
    use super::*;
    use crate::sync::stepping;
    use std::cell::Cell;
    use std::rc::Rc;

    #[test]
    fn a_search_finds_an_entry_that_goes_home_at_any_step_of_it() {
        let neighbours = (0..).map(Hash).filter(|hash| hash.home() == 0);
        let hashes: Vec<Hash> = neighbours.take(2 * SLOTS + 1).collect();
        let (first, last, place) = (hashes[0], hashes[2 * SLOTS], Place(2 * SLOTS as u32));
        let find = |shard: &Shard, hash, place| {
            shard.search(hash, |entry| (entry.place == place).then_some(entry))
        };
        let moves_at = |&at: &usize| {
            let (shard, has_moved) = (Rc::new(Shard::new(Span::ALL)), Rc::new(Cell::new(false)));
            hashes
                .iter()
                .zip(0..)
                .for_each(|(&hash, place)| shard.lock().insert(hash, Place(place)));
            let (other, moved, mut steps) = (Rc::clone(&shard), Rc::clone(&has_moved), 0..);
            let hook = move |_| {
                if steps.next() == Some(at) {
                    let shard = &*other;
                    let go_home = || {
                        shard.lock().remove(first, find(shard, first, Place(0)).unwrap());
                        shard.lock().bring_home(last, find(shard, last, place).unwrap());
                        assert_eq!(find(shard, last, place).unwrap().group, 0);
                    };
                    std::thread::scope(|scope| scope.spawn(go_home).join().unwrap());
                    moved.set(true);
                }
            };
            assert!(stepping(hook, || find(&shard, last, place)).is_some(), "at step {at}");
            has_moved.get()
        };
        assert!((0..).take_while(moves_at).count() > 3);
    }
}
