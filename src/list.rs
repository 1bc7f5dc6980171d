//! A short list of plain values, kept in place until it outgrows its room.
//!
//! Unlike a `SmallVec`, making one and pushing to it compile to a few plain stores. With that, the
//! copies of a request and a grant took a fifth of a check's time.

#![allow(unsafe_code)]

use std::fmt;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

const SPILLED: &str = "`push` has made the heap";

#[derive(Clone)]
pub(crate) struct List<T: Copy, const N: usize> {
    /// So many are initialized at the start of `in_place` or, if that is too small, of `heap`.
    len: usize,
    in_place: [MaybeUninit<T>; N],
    #[expect(clippy::box_collection, reason = "it is nearly always absent, and one word")]
    heap: Option<Box<Vec<MaybeUninit<T>>>>,
}

impl<T: Copy, const N: usize> List<T, N> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self { len: 0, in_place: [const { MaybeUninit::uninit() }; N], heap: None }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, item: T) {
        let free = if self.len < N { &mut self.in_place[self.len] } else { self.free_in_heap() };
        free.write(item);
        self.len += 1;
    }

    #[cold]
    fn free_in_heap(&mut self) -> &mut MaybeUninit<T> {
        let heap = self.heap.get_or_insert_default();
        heap.resize(self.len + 1, MaybeUninit::uninit());
        if self.len == N {
            heap[..N].copy_from_slice(&self.in_place);
        }
        &mut heap[self.len]
    }

    /// Makes it `len` times `item`.
    #[inline(always)]
    pub(crate) fn fill(&mut self, len: usize, item: T) {
        (self.in_place, self.len) = ([MaybeUninit::new(item); N], len);
        if len > N {
            self.len = N;
            (N..len).for_each(|_| self.push(item));
        }
    }

    /// It keeps what it has allocated.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }

    #[inline]
    pub(crate) fn has_allocated(&self) -> bool {
        self.heap.is_some()
    }
}

impl<T: Copy, const N: usize> Default for List<T, N> {
    #[inline(always)]
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Copy, const N: usize> Deref for List<T, N> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        let items = if self.len <= N {
            &self.in_place[..self.len]
        } else {
            &self.heap.as_ref().expect(SPILLED)[..self.len]
        };
        // SAFETY: these are initialized, and a `MaybeUninit<T>` is laid out as a `T`.
        unsafe { &*(std::ptr::from_ref(items) as *const [T]) }
    }
}

impl<T: Copy, const N: usize> DerefMut for List<T, N> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        let items = if self.len <= N {
            &mut self.in_place[..self.len]
        } else {
            &mut self.heap.as_mut().expect(SPILLED)[..self.len]
        };
        // SAFETY: as in `deref`.
        unsafe { &mut *(std::ptr::from_mut(items) as *mut [T]) }
    }
}

impl<T: Copy + fmt::Debug, const N: usize> fmt::Debug for List<T, N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

/// Returns what `make` puts in the slot. The compiler has it work in the caller's own place for the
/// result, where a value that `make` returned after changing it would be copied.
#[inline(always)]
pub(crate) fn in_place<T>(make: impl FnOnce(&mut MaybeUninit<T>) -> &mut T) -> T {
    #[inline(never)]
    fn fill<T>(slot: &mut MaybeUninit<T>, make: impl FnOnce(&mut MaybeUninit<T>) -> &mut T) {
        assert!(std::ptr::from_mut(make(slot)) == slot.as_mut_ptr());
    }
    let mut slot = MaybeUninit::uninit();
    fill(&mut slot, make);
    // SAFETY: there was a `&mut T` to the slot, so it is initialized.
    unsafe { slot.assume_init() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_what_a_vec_would_across_its_edge_and_after_clearing() {
        let mut list = List::<u64, 3>::new();
        for len in [2, 7, 3, 4, 0] {
            list.clear();
            (0..len).for_each(|item| list.push(item));
            list.iter_mut().for_each(|item| *item += len);
            assert_eq!(*list.clone(), Vec::from_iter(len..2 * len));
        }
        for len in [5, 1] {
            list.fill(len, 9);
            assert_eq!(*list, vec![9; len]);
        }
        assert!(list.has_allocated());
    }
}
