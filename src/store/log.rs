//! A lock-free sliding log: a record's word names a ring, and the ring holds the entries.
//!
//! A request is admitted by the one swap that fills the slot at the tail. The extent follows:
//! whoever next finds it behind moves it on, dropping what had expired by the new entry's time.
//!
//! A ring that is nearly full is sealed at the tail, copied to one of the right size and replaced
//! in the record. Whoever needs a sealed ring copies it too, and the first copy wins.

use super::record::{Pending, Record};
use super::ring::{Extent, Ring, RingId, Rings, Slot};
use super::stop::{Gone, Stop};
use crate::algorithm::sliding_log::{Entry, View};
use crate::algorithm::{MAX_MARK, Receipt, Refusal};
use crate::bounds::MAX_LOG;
use crate::status::Gauge;
use std::cell::Cell;

/// The record's word: a ring and a count of replacements; then the alert mark, the span of one
/// window that it was set in, and the tag.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Handle(u128);

const MARK_SHIFT: u32 = 64;
const SPAN_SHIFT: u32 = MARK_SHIFT + MAX_MARK.count_ones();
pub(super) const TAG_SHIFT: u32 = SPAN_SHIFT + 44;

impl Handle {
    fn ring(self) -> Option<RingId> {
        RingId::from_bits(self.0 as u64)
    }

    fn tag(self) -> u128 {
        self.0 >> TAG_SHIFT
    }

    fn has_ring_of(self, other: Self) -> bool {
        self.0 as u64 == other.0 as u64 && self.tag() == other.tag()
    }

    fn with_ring(self, ring: RingId) -> Self {
        let replacements = (self.0 as u64 >> RingId::BITS) + 1;
        Self(self.0 >> 64 << 64 | u128::from(replacements << RingId::BITS | ring.bits()))
    }

    fn mark(self, span: u64) -> u8 {
        let marked_in = (self.0 % (1 << TAG_SHIFT)) >> SPAN_SHIFT;
        if marked_in >= span.into() { (self.0 >> MARK_SHIFT) as u8 & MAX_MARK } else { 0 }
    }

    fn marked(self, mark: u8, span: u64) -> Self {
        Self(
            self.tag() << TAG_SHIFT
                | u128::from(span) << SPAN_SHIFT
                | u128::from(mark) << MARK_SHIFT
                | u128::from(self.0 as u64),
        )
    }
}

/// One key's log under one limit.
#[derive(Clone, Copy)]
pub(crate) struct Log<'a> {
    record: Record<'a>,
    rings: &'a Rings,
    pub(super) window: u64,
}

/// The log as it stood at one instant.
#[derive(Clone, Copy)]
struct Look<'a> {
    handle: Handle,
    /// The ring, and the slot at its tail: free, or the seal.
    ring: Option<(Ring<'a>, Slot)>,
    extent: Extent,
    newest: u64,
}

impl Look<'_> {
    fn is_sealed(&self) -> bool {
        self.ring.is_some_and(|(_, tail)| tail.position == self.extent.tail)
    }

    /// Stops all appending, unless the log has changed since.
    fn seal(&self) -> bool {
        self.is_sealed()
            || self.ring.is_none_or(|(ring, tail)| ring.swap(tail, Slot::blank(self.extent.tail)))
    }

    /// `moved` is set if an entry was overwritten before it was read, which voids the answer.
    fn view(
        &self,
        window: u64,
        now: u64,
        moved: &Cell<bool>,
    ) -> View<impl DoubleEndedIterator<Item = Entry>> {
        let entries = self.extent.positions().map(move |position| {
            let slot = self.ring.and_then(|(ring, _)| ring.get(position));
            moved.set(moved.get() | slot.is_none());
            slot.map_or(Entry { at: self.newest, units: u32::MAX }, |slot| slot.entry)
        });
        View { entries, sum: self.extent.sum, window, now, newest: self.newest }
    }
}

impl<'a> Log<'a> {
    /// The log whose word is at `first`.
    #[inline]
    pub(crate) fn new(record: Record<'a>, first: usize, rings: &'a Rings, window: u64) -> Self {
        Self { record: record.starting_at(first), rings, window }
    }

    #[inline(always)]
    fn look(self) -> Result<Look<'a>, Gone> {
        'look: loop {
            let handle = Handle(self.record.load(0)?);
            let Some(ring) = handle.ring().map(|id| self.rings.get(id)) else {
                return Ok(Look { handle, ring: None, extent: Extent::default(), newest: 0 });
            };
            let mut extent = ring.extent();
            // The extent is this log's only if the record held the ring on both sides of reading it.
            if !Handle(self.record.load(0)?).has_ring_of(handle) {
                continue;
            }
            let (mut tail, mut newest) = (ring.slot(extent.tail), None);
            while tail.position == extent.tail && tail != Slot::blank(extent.tail) {
                let Some(extended) = self.extend(ring, extent, tail.entry) else { continue 'look };
                (extent, newest) = (extended, Some(tail.entry.at));
                tail = ring.slot(extent.tail);
            }
            let last = || {
                extent
                    .positions()
                    .next_back()
                    .map_or(Some(0), |last| Some(ring.get(last)?.entry.at))
            };
            let is_free = tail.position == extent.tail.wrapping_sub(ring.capacity());
            if let Some(newest) =
                newest.or_else(last).filter(|_| is_free || tail.position == extent.tail)
            {
                return Ok(Look { handle, ring: Some((ring, tail)), extent, newest });
            }
        }
    }

    /// `look`, for the many callers that are not the quick step.
    #[inline(never)]
    fn look_apart(self) -> Result<Look<'a>, Gone> {
        self.look()
    }

    /// Moves the extent over `added`, the entry at its tail, unless another thread does.
    #[inline(always)]
    fn extend(self, ring: Ring<'_>, extent: Extent, added: Entry) -> Option<Extent> {
        let mut next = Extent {
            tail: extent.tail.wrapping_add(1),
            sum: extent.sum + u64::from(added.units),
            ..extent
        };
        while ring.get(next.head)?.entry.has_expired(self.window, added.at) {
            next.sum -= u64::from(ring.freeze(next.head)?.units);
            next.head = next.head.wrapping_add(1);
        }
        ring.set_extent(extent, next).then_some(next)
    }

    /// The swap that appends `cost`, if the ring is open and has room.
    #[inline]
    fn append(self, look: &Look<'a>, now: u64, cost: u64) -> Option<(Pending<'a>, Receipt)> {
        let (ring, tail) = look.ring.filter(|_| !look.is_sealed())?;
        let entry =
            Entry { at: now.max(look.newest), units: u32::try_from(cost).unwrap_or(u32::MAX) };
        // One slot always stays free, for the seal.
        let has_room = look.extent.len() + 1 < ring.capacity()
            || ring.slot(look.extent.head).entry.has_expired(self.window, entry.at);
        let receipt = Receipt(look.handle.tag() << 64 | u128::from(entry.at));
        let filled = Slot { entry, position: look.extent.tail, frozen: false };
        has_room.then(|| (ring.pending(tail, filled), receipt))
    }

    /// The quick step: `cost` fits under `cap` even if nothing more has expired. An unlimited log,
    /// whose cap is above any other's, keeps no entries.
    #[inline]
    pub(crate) fn try_append(
        self,
        cap: u64,
        now: u64,
        cost: u64,
    ) -> Option<(Pending<'a>, Receipt)> {
        let look = self.look().ok()?;
        (cap <= MAX_LOG && look.extent.sum <= cap.checked_sub(cost)?).then_some(())?;
        self.append(&look, now, cost)
    }

    /// Runs `read` until it has seen the log whole.
    fn read<T>(self, read: impl Fn(&Look<'a>, &Cell<bool>) -> T) -> Result<(Look<'a>, T), Gone> {
        loop {
            let (look, moved) = (self.look_apart()?, Cell::new(false));
            let answer = read(&look, &moved);
            if !moved.get() {
                return Ok((look, answer));
            }
        }
    }

    fn verdict(
        self,
        max: u64,
        now: u64,
        cost: u64,
    ) -> Result<(Look<'a>, Result<(), Refusal>), Gone> {
        self.read(|look, moved| look.view(self.window, now, moved).admit(max, cost))
    }

    fn measure(self, max: u64, now: u64) -> Result<(Look<'a>, Gauge), Gone> {
        self.read(|look, moved| look.view(self.window, now, moved).gauge(max))
    }

    pub(super) fn test(self, max: u64, now: u64, cost: u64) -> Result<(), Stop> {
        Ok(self.verdict(max, now, cost)?.1?)
    }

    pub(super) fn gauge(self, max: u64, now: u64) -> Result<Gauge, Gone> {
        Ok(self.measure(max, now)?.1)
    }

    /// Oldest first, the refunded and the expired among them.
    #[cfg(feature = "snapshot")]
    pub(super) fn entries(self) -> Result<Vec<Entry>, Gone> {
        Ok(self.read(|look, moved| look.view(self.window, 0, moved).entries.collect())?.1)
    }

    /// Appends `cost` if it fits under `max`, or whatever the log holds if there is no `max`.
    pub(super) fn charge(self, max: Option<u64>, now: u64, cost: u64) -> Result<Receipt, Stop> {
        loop {
            let (look, verdict) =
                self.verdict(max.unwrap_or(u64::MAX), now, max.map_or(0, |_| cost))?;
            verdict?;
            match self.append(&look, now, cost) {
                Some((pending, receipt)) if pending.commit() => return Ok(receipt),
                Some(_) => {}
                None => self.replace_ring(&look)?,
            }
        }
    }

    /// Tries once to move the log to a ring with room to spare.
    #[cold]
    fn replace_ring(self, look: &Look<'a>) -> Result<(), Stop> {
        if !look.seal() {
            return Ok(());
        }
        let old = look.ring.map(|(ring, _)| ring);
        // Refunded entries are left behind, except the newest, whose time later ones must not precede.
        // An entry can only be missing once another thread's copy has won, and then this one loses.
        let is_kept = |position: u32, entry: &Entry| {
            entry.units > 0 || position.wrapping_add(1) == look.extent.tail
        };
        let kept = |read: fn(Ring<'_>, u32) -> Option<Entry>| {
            look.extent.positions().filter_map(move |position| {
                read(old?, position).filter(|entry| is_kept(position, entry))
            })
        };
        // Units only fall, so this count has room for the entries that are frozen after it.
        let new =
            self.rings.take(kept(|ring, position| Some(ring.get(position)?.entry)).count())?;
        new.fill(kept(|ring, position| ring.freeze(position)));
        let won = self.record.swap(0, look.handle.0, look.handle.with_ring(new.id).0);
        if let Some(spare) = if won { old } else { Some(new) } {
            self.rings.give_back(spare);
        }
        Ok(())
    }

    /// Takes `units` out of the entries made at the receipt's time, which are interchangeable.
    pub(super) fn refund(self, receipt: Receipt, mut units: u64) -> Result<(), Stop> {
        while units > 0 {
            let (look, slot) =
                self.read(|look, moved| Self::find(look, receipt.0 as u64, moved))?;
            let (Some((ring, _)), Some(slot), true) =
                (look.ring, slot, look.handle.tag() == receipt.0 >> 64)
            else {
                break;
            };
            if slot.frozen {
                // Either it has expired, and the next look is past it, or it is being copied.
                if look.is_sealed() {
                    self.replace_ring(&look)?;
                }
                continue;
            }
            let taken = units.min(slot.entry.units.into());
            if ring.swap(
                slot,
                Slot {
                    entry: Entry { units: slot.entry.units - taken as u32, ..slot.entry },
                    ..slot
                },
            ) {
                units -= taken;
                self.lower_sum(ring, look.handle, taken)?;
            }
        }
        Ok(())
    }

    /// The newest entry made at `at` that still has units.
    fn find(look: &Look<'_>, at: u64, moved: &Cell<bool>) -> Option<Slot> {
        let (ring, _) = look.ring?;
        let slot = |index: u32| {
            let slot = ring.get(look.extent.head.wrapping_add(index));
            moved.set(moved.get() | slot.is_none());
            slot
        };
        let (mut low, mut high) = (0, look.extent.len());
        while low < high {
            let middle = low.midpoint(high);
            if slot(middle)?.entry.at <= at { low = middle + 1 } else { high = middle }
        }
        (0..low)
            .rev()
            .map_while(slot)
            .take_while(|slot| slot.entry.at == at)
            .find(|slot| slot.entry.units > 0)
    }

    /// A ring that replaces this one sums its entries afresh, and needs no correction.
    fn lower_sum(self, ring: Ring<'_>, handle: Handle, units: u64) -> Result<(), Gone> {
        loop {
            let extent = ring.extent();
            if !Handle(self.record.load(0)?).has_ring_of(handle)
                || ring.set_extent(extent, Extent { sum: extent.sum - units, ..extent })
            {
                return Ok(());
            }
        }
    }

    /// Raises the alert mark, which lasts to the end of this span of one window. Returns the old one.
    pub(super) fn raise_mark(self, mark: u8, now: u64) -> Result<u8, Gone> {
        let span = now / self.window;
        self.record.try_update(0, |word| {
            let old = Handle(word).mark(span);
            Ok((if mark > old { Handle(word).marked(mark, span).0 } else { word }, old))
        })
    }

    pub(super) fn is_idle(self, now: u64) -> Result<bool, Gone> {
        let (look, gauge) = self.measure(0, now)?;
        Ok(self.has_nothing(&look, gauge, now))
    }

    fn has_nothing(self, look: &Look<'_>, gauge: Gauge, now: u64) -> bool {
        gauge.used == 0 && look.handle.mark(now / self.window) == 0
    }

    /// Tries once to stop all appending to a log that is idle, and to make the word `bumped(word)`.
    /// The entries stay, since they still bind a thread with an older reading if the record lives on.
    pub(super) fn void(
        self,
        idle_at: Option<u64>,
        bumped: impl Fn(u128) -> u128,
    ) -> Result<bool, Gone> {
        let (look, gauge) = self.measure(0, idle_at.unwrap_or(0))?;
        Ok(idle_at.is_none_or(|now| self.has_nothing(&look, gauge, now))
            && look.seal()
            && self.record.swap(0, look.handle.0, bumped(look.handle.0)))
    }

    /// Lets go of the ring, whatever it holds, and makes the word `blank(word)`.
    pub(super) fn clear(self, blank: impl Fn(u128) -> u128) -> Result<(), Gone> {
        loop {
            let look = self.look_apart()?;
            if look.seal() && self.record.swap(0, look.handle.0, blank(look.handle.0)) {
                look.ring.into_iter().for_each(|(ring, _)| self.rings.give_back(ring));
                return Ok(());
            }
        }
    }
}
