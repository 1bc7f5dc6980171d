//! Memory that never moves, and is freed only when its store is dropped.
//!
//! That is why readers need no guard: whatever they reach stays valid and keeps its type, and a
//! generation or a position tells them whether it is still what they were looking for.

use crate::sync::{AcqRel, Acquire, AtomicPtr, AtomicU64, AtomicUsize, Mutex, Relaxed, Release};
use std::alloc::{self, Layout};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

/// Everything is carved in multiples of this many bytes, and aligned to it.
pub(super) const GRAIN: usize = 16;
const OFFSET_BITS: u32 = 17;
const MAX_CHUNKS: usize = (1 << (32 - OFFSET_BITS)) - 1;
const FIRST_CHUNK: usize = 1 << 10;
const HUGE_PAGE: usize = GRAIN << OFFSET_BITS;
const CHUNK_ALIGN: usize = 128;

/// An address in an arena in 32 bits: a chunk, and an offset in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Place(pub(super) u32);

impl Place {
    fn new(chunk: usize, offset: usize) -> Self {
        Self((chunk << OFFSET_BITS) as u32 + (offset / GRAIN) as u32)
    }

    #[inline]
    fn chunk(self) -> usize {
        (self.0 >> OFFSET_BITS) as usize
    }

    #[inline]
    fn offset(self) -> usize {
        self.0 as usize % (1 << OFFSET_BITS) * GRAIN
    }

    /// The carving with this number, where all are `bytes` long and that is at most `FIRST_CHUNK`.
    pub(super) fn nth(mut number: u32, bytes: usize) -> Self {
        let mut chunk = 0;
        loop {
            let fit = chunk_bytes(chunk) as u32 / bytes as u32;
            if number < fit || chunk_bytes(chunk) == HUGE_PAGE {
                return Self::new(chunk + (number / fit) as usize, (number % fit) as usize * bytes);
            }
            (chunk, number) = (chunk + 1, number - fit);
        }
    }
}

/// Chunks double until they are one huge page each.
fn chunk_bytes(chunk: usize) -> usize {
    FIRST_CHUNK << chunk.min((HUGE_PAGE / FIRST_CHUNK).ilog2() as usize)
}

struct Chunk {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: a chunk owns its allocation, and nothing in it is tied to a thread.
unsafe impl Send for Chunk {}

impl Chunk {
    fn new(bytes: usize) -> Option<Self> {
        let align = if bytes >= HUGE_PAGE { HUGE_PAGE } else { CHUNK_ALIGN };
        let layout = Layout::from_size_align(bytes.max(GRAIN), align).ok()?;
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) })?;
        #[cfg(all(target_os = "linux", not(miri)))]
        if bytes >= HUGE_PAGE {
            // SAFETY: the range is this chunk's own, and the advice changes no contents. If it is
            // refused, the chunk only costs more TLB misses.
            unsafe { libc::madvise(start.as_ptr().cast(), bytes, libc::MADV_HUGEPAGE) };
        }
        Some(Self { start, layout })
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it with this layout, and what is carved from it needs no drop.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) };
    }
}

pub(super) struct Arena {
    /// The start of each chunk. An entry is written before any place in its chunk is handed out.
    starts: AtomicPtr<MaybeUninit<NonNull<u8>>>,
    bytes: AtomicUsize,
    supply: Mutex<Supply>,
}

#[derive(Default)]
struct Supply {
    chunks: Vec<Chunk>,
    /// Every array that `starts` has pointed to, since a reader may still be in an old one.
    arrays: Vec<Chunk>,
    chunk: usize,
    offset: usize,
}

impl Arena {
    pub(super) fn new() -> Self {
        Self {
            starts: AtomicPtr::new(ptr::null_mut()),
            bytes: AtomicUsize::new(0),
            supply: Mutex::new(Supply::default()),
        }
    }

    /// The bytes taken from the allocator.
    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// # Safety
    ///
    /// This arena carved `place`, and that happened before this call.
    #[inline]
    pub(super) unsafe fn address(&self, place: Place) -> NonNull<u8> {
        // Acquire: pairs with the Release in `add_chunk`, which publishes the array's contents.
        let starts = self.starts.load(Acquire);
        // SAFETY: the chunk was entered before `place` was carved, in every array since, and the
        // offset lies inside it.
        unsafe { starts.add(place.chunk()).read().assume_init().add(place.offset()) }
    }

    /// Carves up to `count` pieces of `bytes`, a multiple of `GRAIN`, and has `init` fill each one
    /// before another thread can carve. Only the first piece may allocate. Returns false if there
    /// is no memory for it.
    pub(super) fn carve(
        &self,
        bytes: usize,
        count: usize,
        mut init: impl FnMut(Place, NonNull<u8>),
    ) -> bool {
        let mut supply = self.supply.lock();
        let fits = |supply: &Supply| {
            let end = supply.offset + bytes;
            // A chunk made for one large piece has no offsets for more.
            end <= supply.chunks[supply.chunk].layout.size() && supply.offset < HUGE_PAGE
        };
        loop {
            if supply.chunk == supply.chunks.len() && self.add_chunk(&mut supply, bytes).is_none() {
                return false;
            }
            if fits(&supply) {
                break;
            }
            (supply.chunk, supply.offset) = (supply.chunk + 1, 0);
        }
        for _ in 0..count {
            if !fits(&supply) {
                break;
            }
            // SAFETY: `fits` says that the piece lies inside the chunk.
            let start = unsafe { supply.chunks[supply.chunk].start.add(supply.offset) };
            init(Place::new(supply.chunk, supply.offset), start);
            supply.offset += bytes;
        }
        true
    }

    /// Allocates ahead for `count` pieces of `bytes`, without touching the memory.
    pub(super) fn reserve(&self, bytes: usize, count: usize) -> Option<()> {
        let mut supply = self.supply.lock();
        let mut room = 0;
        while room < count {
            room += self.add_chunk(&mut supply, bytes)? / bytes;
        }
        Some(())
    }

    /// Returns the size of the new chunk.
    fn add_chunk(&self, supply: &mut Supply, at_least: usize) -> Option<usize> {
        let index = supply.chunks.len();
        let chunk = Chunk::new(chunk_bytes(index).max(at_least)).filter(|_| index < MAX_CHUNKS)?;
        let entry = size_of::<NonNull<u8>>();
        let mut starts = self.starts.load(Relaxed);
        if supply.arrays.last().is_none_or(|array| array.layout.size() == index * entry) {
            let array = Chunk::new((2 * index).max(16) * entry)?;
            starts = array.start.as_ptr().cast();
            for (index, chunk) in supply.chunks.iter().enumerate() {
                // SAFETY: the new array has room for twice as many, and no reader has it yet.
                unsafe { starts.add(index).write(MaybeUninit::new(chunk.start)) };
            }
            self.bytes.fetch_add(array.layout.size(), Relaxed);
            supply.arrays.push(array);
        }
        // SAFETY: the array has room for `index`, and readers use only the entries before it.
        unsafe { starts.add(index).write(MaybeUninit::new(chunk.start)) };
        // Release: pairs with the Acquire in `address`.
        self.starts.store(starts, Release);
        let bytes = chunk.layout.size();
        self.bytes.fetch_add(bytes, Relaxed);
        supply.chunks.push(chunk);
        Some(bytes)
    }
}

/// A lock-free stack of places that are free for reuse. Each has a word to link it by.
pub(super) struct FreeList {
    /// The top place in the low half, and a count of changes that defeats ABA in the high half.
    top: AtomicU64,
}

/// No chunk has this number.
const EMPTY: u32 = u32::MAX;

impl FreeList {
    pub(super) fn new() -> Self {
        Self { top: AtomicU64::new(EMPTY.into()) }
    }

    fn replace(&self, top: u64, place: u32) -> bool {
        let next = ((top >> 32) + 1) << 32 | u64::from(place);
        // AcqRel: pairs with itself and with the Acquire in `pop`, so that the next owner of a
        // place sees all that the last one did.
        self.top.compare_exchange(top, next, AcqRel, Relaxed).is_ok()
    }

    pub(super) fn push(&self, place: Place, link: &AtomicU64) {
        loop {
            let top = self.top.load(Relaxed);
            // Release: pairs with the Acquire loads of a record's key, whose first word is its
            // link. Whoever reads the link for a key also sees that the record has died.
            link.store(top & u64::from(EMPTY), Release);
            if self.replace(top, place.0) {
                return;
            }
        }
    }

    /// `link_of` is only given places that were pushed.
    pub(super) fn pop<'a>(&self, link_of: impl Fn(Place) -> &'a AtomicU64) -> Option<Place> {
        loop {
            // Acquire: pairs with the AcqRel in `replace`.
            let top = self.top.load(Acquire);
            let place = Some(Place(top as u32)).filter(|place| place.0 != EMPTY)?;
            // If the place has been taken meanwhile its link is junk, and the swap fails.
            if self.replace(top, link_of(place).load(Relaxed) as u32) {
                return Some(place);
            }
        }
    }
}
