//! The shipped atomics and locks, with a step before each operation at which a test can freeze the
//! thread. Only unit tests are built on these.

use std::cell::RefCell;
use std::sync::atomic::Ordering;

pub(crate) use super::native::{Backoff, MutexGuard, fence};

/// What a thread is about to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Atomic,
    /// It would wait, if another thread held the lock.
    Lock,
}

type Hook = Box<dyn FnMut(Step)>;

thread_local!(static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) });

/// Runs `work`, with `hook` called before each of its steps.
pub(crate) fn stepping<T>(hook: impl FnMut(Step) + 'static, work: impl FnOnce() -> T) -> T {
    HOOK.set(Some(Box::new(hook)));
    let result = work();
    HOOK.set(None);
    result
}

fn step(step: Step) {
    HOOK.with_borrow_mut(|hook| hook.iter_mut().for_each(|hook| hook(step)));
}

macro_rules! stepped {
    ($($name:ident $(<$param:ident>)?: $value:ty { $($method:ident),* })*) => {$(
        #[derive(Debug)]
        #[repr(transparent)]
        pub(crate) struct $name$(<$param>)?(super::native::$name$(<$param>)?);

        #[allow(dead_code, reason = "not every type is used in every way")]
        impl$(<$param>)? $name$(<$param>)? {
            pub(crate) fn new(value: $value) -> Self {
                Self(super::native::$name::new(value))
            }

            pub(crate) fn load(&self, order: Ordering) -> $value {
                step(Step::Atomic);
                self.0.load(order)
            }

            pub(crate) fn store(&self, value: $value, order: Ordering) {
                step(Step::Atomic);
                self.0.store(value, order);
            }

            pub(crate) fn compare_exchange(&self, old: $value, new: $value, success: Ordering, failure: Ordering) -> Result<$value, $value> {
                step(Step::Atomic);
                self.0.compare_exchange(old, new, success, failure)
            }

            pub(crate) fn fetch_update(&self, set: Ordering, fetch: Ordering, change: impl FnMut($value) -> Option<$value>) -> Result<$value, $value> {
                step(Step::Atomic);
                self.0.fetch_update(set, fetch, change)
            }

            $(pub(crate) fn $method(&self, value: $value, order: Ordering) -> $value {
                step(Step::Atomic);
                self.0.$method(value, order)
            })*
        }
    )*};
}

stepped! {
    AtomicBool: bool {}
    AtomicPtr<T>: *mut T {}
    AtomicU32: u32 { fetch_add }
    AtomicU64: u64 { fetch_add, fetch_or, swap }
    AtomicU128: u128 {}
    AtomicUsize: usize { fetch_add, fetch_sub }
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T: ?Sized>(super::native::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(super::native::Mutex::new(value))
    }
}

impl<T: ?Sized> Mutex<T> {
    pub(crate) fn lock(&self) -> parking_lot::MutexGuard<'_, T> {
        step(Step::Lock);
        self.0.lock()
    }

    pub(crate) fn try_lock(&self) -> Option<parking_lot::MutexGuard<'_, T>> {
        step(Step::Atomic);
        self.0.try_lock()
    }
}
