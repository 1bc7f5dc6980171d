//! The memory of sliding logs: rings of entries, pooled by size.
//!
//! Each slot carries its position, and a ring's positions only move forward, from one key to the
//! next too. So a thread that slept can always tell that a slot is no longer the one it wanted.

use super::arena::{Arena, FreeList, Place};
use super::record::Pending;
use super::stop::Full;
use crate::algorithm::sliding_log::Entry;
use crate::bounds::MAX_TIME;
use crate::sync::{AtomicU64, Word};

/// A ring of class `c` has 2^c slots.
const MIN_CLASS: u32 = 2;
const MAX_CLASS: u32 = 26;

/// What one slot holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot {
    pub(super) entry: Entry,
    pub(super) position: u32,
    /// Its units are being dropped or copied, so no refund may change them.
    pub(super) frozen: bool,
}

impl Slot {
    /// A slot that holds no entry. At the tail, it seals the ring.
    pub(super) fn blank(position: u32) -> Self {
        Self { entry: Entry { at: 0, units: 0 }, position, frozen: true }
    }

    fn of(word: u128) -> Self {
        let entry = Entry { at: word as u64 & MAX_TIME, units: (word >> 64) as u32 };
        Self { entry, position: (word >> 96) as u32, frozen: word as u64 > MAX_TIME }
    }

    fn word(self) -> u128 {
        u128::from(self.position) << 96
            | u128::from(self.entry.units) << 64
            | u128::from(self.frozen) << 63
            | u128::from(self.entry.at)
    }
}

/// The entries are at positions `head..tail`, wrapping, and `sum` is their units.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Extent {
    pub(super) head: u32,
    pub(super) tail: u32,
    pub(super) sum: u64,
}

impl Extent {
    fn of(word: u128) -> Self {
        Self { head: (word >> 96) as u32, tail: (word >> 64) as u32, sum: word as u64 }
    }

    fn word(self) -> u128 {
        u128::from(self.head) << 96 | u128::from(self.tail) << 64 | u128::from(self.sum)
    }

    pub(super) fn len(self) -> u32 {
        self.tail.wrapping_sub(self.head)
    }

    pub(super) fn positions(self) -> impl DoubleEndedIterator<Item = u32> + Clone {
        (0..self.len()).map(move |index| self.head.wrapping_add(index))
    }
}

/// Names a ring in 37 bits, which are never all 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RingId(u64);

impl RingId {
    pub(super) const BITS: u32 = 37;

    /// `bits` are those of an id from the store's own `Rings`, or have 0 for a class.
    pub(super) fn from_bits(bits: u64) -> Option<Self> {
        Some(Self(bits % (1 << Self::BITS))).filter(|id| id.class() != 0)
    }

    pub(super) fn bits(self) -> u64 {
        self.0
    }

    fn new(class: u32, place: Place) -> Self {
        Self(u64::from(class) << 32 | u64::from(place.0))
    }

    fn class(self) -> u32 {
        (self.0 >> 32) as u32
    }

    fn place(self) -> Place {
        Place(self.0 as u32)
    }
}

#[repr(C, align(16))]
struct Head {
    extent: Word,
    link: AtomicU64,
}

#[derive(Clone, Copy)]
pub(super) struct Ring<'a> {
    pub(super) id: RingId,
    head: &'a Head,
    slots: &'a [Word],
}

impl<'a> Ring<'a> {
    #[inline]
    pub(super) fn capacity(self) -> u32 {
        self.slots.len() as u32
    }

    #[inline]
    fn word_at(&self, position: u32) -> &'a Word {
        &self.slots[position as usize & (self.slots.len() - 1)]
    }

    #[inline]
    pub(super) fn extent(self) -> Extent {
        // Slots that are read after it are at least as new.
        Extent::of(self.head.extent.load())
    }

    #[inline]
    pub(super) fn set_extent(self, old: Extent, new: Extent) -> bool {
        self.head.extent.swap(old.word(), new.word())
    }

    /// Whatever is in the slot of `position` now.
    #[inline]
    pub(super) fn slot(self, position: u32) -> Slot {
        Slot::of(self.word_at(position).load())
    }

    /// The slot of `position`, unless the ring has moved past it.
    #[inline]
    pub(super) fn get(self, position: u32) -> Option<Slot> {
        Some(self.slot(position)).filter(|slot| slot.position == position)
    }

    #[inline]
    pub(super) fn pending(self, old: Slot, new: Slot) -> Pending<'a> {
        Pending::Whole { word: self.word_at(new.position), old: old.word(), new: new.word() }
    }

    #[inline]
    pub(super) fn swap(self, old: Slot, new: Slot) -> bool {
        self.word_at(new.position).swap(old.word(), new.word())
    }

    /// Fixes the units of the entry at `position` for good, and returns it.
    #[inline]
    pub(super) fn freeze(self, position: u32) -> Option<Entry> {
        loop {
            let slot = self.get(position)?;
            if slot.frozen
                || slot.entry.units == 0
                || self.swap(slot, Slot { frozen: true, ..slot })
            {
                return Some(slot.entry);
            }
        }
    }

    /// Starts a ring that was just taken with `entries`, fewer than its capacity.
    pub(super) fn fill(self, mut entries: impl Iterator<Item = Entry>) {
        // Past every position that the last owner used, a lap of free slots included.
        let head = self.extent().tail.wrapping_add(3 * self.capacity());
        let mut extent = Extent { head, tail: head, sum: 0 };
        for position in (0..self.capacity()).map(|index| head.wrapping_add(index)) {
            let slot = entries.next().map_or(
                Slot::blank(position.wrapping_sub(self.capacity())),
                |entry| {
                    extent = Extent {
                        head,
                        tail: position.wrapping_add(1),
                        sum: extent.sum + u64::from(entry.units),
                    };
                    Slot { entry, position, frozen: false }
                },
            );
            // A reader of the last owner who sees this also sees that its record has let go.
            self.word_at(position).store(slot.word());
        }
        self.head.extent.store(extent.word());
    }
}

/// The rings of one store.
pub(crate) struct Rings {
    arena: Arena,
    free: [FreeList; (MAX_CLASS - MIN_CLASS + 1) as usize],
}

fn ring_bytes(class: u32) -> usize {
    size_of::<Head>() + (size_of::<Word>() << class)
}

impl Rings {
    pub(super) fn new() -> Self {
        Self { arena: Arena::new(), free: std::array::from_fn(|_| FreeList::new()) }
    }

    pub(super) fn bytes(&self) -> usize {
        self.arena.bytes()
    }

    pub(super) fn reserve(&self, logs: usize) -> Option<()> {
        self.arena.reserve(ring_bytes(MIN_CLASS), logs)
    }

    #[inline]
    pub(super) fn get(&self, id: RingId) -> Ring<'_> {
        // SAFETY: ids come only from `take`, which has filled a head and 2^class slots there, and
        // travel by Release and Acquire. All are atomics that live as long as the arena.
        unsafe {
            let head = self.arena.address(id.place()).cast::<Head>();
            let slots = std::slice::from_raw_parts(head.add(1).cast().as_ptr(), 1 << id.class());
            Ring { id, head: head.as_ref(), slots }
        }
    }

    fn free_list(&self, class: u32) -> &FreeList {
        &self.free[(class - MIN_CLASS) as usize]
    }

    /// A ring that `entries` and one more leave at least half empty. Fill it before use.
    pub(super) fn take(&self, entries: usize) -> Result<Ring<'_>, Full> {
        let class = (2 * (entries + 1)).next_power_of_two().ilog2().max(MIN_CLASS);
        if class > MAX_CLASS {
            return Err(Full);
        }
        let mut place =
            self.free_list(class).pop(|place| &self.get(RingId::new(class, place)).head.link);
        if place.is_none() {
            self.arena.carve(ring_bytes(class), 1, |carved, start| {
                let head = start.cast::<Head>();
                // SAFETY: the piece has room for this, is aligned to 16, and no other thread has it.
                unsafe {
                    head.write(Head { extent: Word::new(0), link: AtomicU64::new(0) });
                    (0..1 << class)
                        .for_each(|index| head.add(1).cast().add(index).write(Word::new(0)));
                }
                place = Some(carved);
            });
        }
        Ok(self.get(RingId::new(class, place.ok_or(Full)?)))
    }

    pub(super) fn give_back(&self, ring: Ring<'_>) {
        self.free_list(ring.id.class()).push(ring.id.place(), &ring.head.link);
    }
}
