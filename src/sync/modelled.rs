//! The same atomics and locks, for loom.

pub(crate) use loom::sync::MutexGuard;
pub(crate) use loom::sync::atomic::{
    AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence,
};
use std::sync::atomic::Ordering;

/// loom has no 128-bit atomic, so this one holds the number of a value in a table. Equal values
/// have equal numbers, so compare-and-swap succeeds exactly when the real one would.
#[derive(Debug)]
#[repr(align(16))]
pub(crate) struct AtomicU128(AtomicUsize);

thread_local! {
    // loom runs all the threads of a model on one real thread.
    static VALUES: std::cell::RefCell<Vec<u128>> = const { std::cell::RefCell::new(Vec::new()) };
}

fn number_of(value: u128) -> usize {
    VALUES.with_borrow_mut(|values| {
        values.iter().position(|&known| known == value).unwrap_or_else(|| {
            values.push(value);
            values.len() - 1
        })
    })
}

fn value_of(number: usize) -> u128 {
    VALUES.with_borrow(|values| values[number])
}

impl AtomicU128 {
    pub(crate) fn new(value: u128) -> Self {
        Self(AtomicUsize::new(number_of(value)))
    }

    pub(crate) fn load(&self, order: Ordering) -> u128 {
        value_of(self.0.load(order))
    }

    pub(crate) fn store(&self, value: u128, order: Ordering) {
        self.0.store(number_of(value), order);
    }

    pub(crate) fn compare_exchange(
        &self,
        old: u128,
        new: u128,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u128, u128> {
        let result = self.0.compare_exchange(number_of(old), number_of(new), success, failure);
        result.map(value_of).map_err(value_of)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().expect("a model that panicked has already failed")
    }

    pub(crate) fn try_lock(&self) -> Option<loom::sync::MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

#[derive(Default)]
pub(crate) struct Backoff(());

impl Backoff {
    pub(crate) fn pause(&mut self) {}
}
