//! Bytes held, as the allocator is asked for them.

use crate::cold::contestants;
use crate::support::load::{Load, admits, texts};
use crate::support::rows::{Rate, limits};
use governor::RateLimiter;
use ratewell::Limiter;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

struct Counting;

thread_local!(static HELD: Cell<usize> = const { Cell::new(0) });

// SAFETY: it passes every call on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get().wrapping_add(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get().wrapping_add(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        HELD.set(HELD.get().wrapping_sub(layout.size()).wrapping_add(size));
        // SAFETY: the caller's promises are the same.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get().wrapping_sub(layout.size()));
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The bytes that a limiter holds once it has admitted `keys` keys, for each key, or in all.
fn held<Decide: Fn(usize) -> bool>(keys: usize, new: impl FnOnce() -> Decide) -> f64 {
    let before = HELD.get();
    let decide = new();
    assert!((0..keys).all(&decide));
    HELD.get().wrapping_sub(before) as f64 / keys.max(1) as f64
}

pub(crate) fn report() {
    println!("| bytes | ratewell | governor |\n|---|--:|--:|");
    let [(_, ratewell), (_, governor), _] = contestants();
    for (name, keys) in [
        ("an empty limiter", 0),
        ("per key: 1M u64 keys, one limit", 1_000_000),
        ("per key: 10M u64 keys, one limit", 10_000_000),
    ] {
        println!("| {name} | {:.1} | {:.1} |", held(keys, ratewell), held(keys, governor));
    }
    for (name, count) in [("1M", 1_000_000), ("10M", 10_000_000)] {
        let (load, keys) = (Load::of(count, 1), &texts(count));
        let ratewell = held(count, || {
            let limiter = Limiter::new(limits(&load, 3)).unwrap();
            move |key: usize| admits(limiter.check(&keys[key]))
        });
        let governor = held(count, || {
            let governors = [(); 3].map(|()| RateLimiter::keyed(Rate::of(&load).quota()));
            move |key: usize| governors.iter().all(|one| admits(one.check_key(&keys[key])))
        });
        println!("| per key: {name} 32-byte keys, three limits | {ratewell:.1} | {governor:.1} |");
    }
}
