//! Waking the first caller of each queue when something comes back to one of its keys.
//!
//! Refunds ring these bells, and must not wait. So a ringer that finds a bell locked leaves a flag,
//! and whoever holds the lock rings it on the way out.

use crate::key::KeyBuf;
use ahash::RandomState;
use parking_lot::Mutex;
// Not from `sync`: waiting is not modelled, since it needs wakers and timers.
use std::sync::atomic::{AtomicBool, Ordering::SeqCst, fence};
use std::task::Waker;

/// Keys share bells. A caller who is woken for another key checks once and sleeps again.
const BELLS: usize = 256;

pub(super) struct Bells {
    bells: Box<[Bell]>,
    hasher: RandomState,
}

#[derive(Default)]
struct Bell {
    rung: AtomicBool,
    /// Tickets, and how to wake their holders.
    sleepers: Mutex<Vec<(u64, Waker)>>,
}

impl Bell {
    fn ring(&self) {
        self.rung.store(true, SeqCst);
        self.answer();
    }

    fn answer(&self) {
        loop {
            // SeqCst: pairs with itself. Of a ringer who has set the flag and a holder who has
            // unlocked, at least one sees what the other did.
            fence(SeqCst);
            if !self.rung.load(SeqCst) {
                return;
            }
            let Some(sleepers) = self.sleepers.try_lock() else { return };
            self.rung.store(false, SeqCst);
            sleepers.iter().for_each(|(_, waker)| waker.wake_by_ref());
        }
    }

    fn edit(&self, change: impl FnOnce(&mut Vec<(u64, Waker)>)) {
        change(&mut self.sleepers.lock());
        self.answer();
    }
}

impl Bells {
    pub(super) fn new() -> Self {
        Self { bells: (0..BELLS).map(|_| Bell::default()).collect(), hasher: RandomState::new() }
    }

    fn bell(&self, key: &KeyBuf) -> &Bell {
        &self.bells[self.hasher.hash_one(key) as usize % BELLS]
    }

    /// Rings for one key, or with `None` for all.
    pub(super) fn ring(&self, key: Option<&KeyBuf>) {
        match key {
            Some(key) => self.bell(key).ring(),
            None => self.bells.iter().for_each(Bell::ring),
        }
    }

    pub(super) fn listen(&self, key: &KeyBuf, ticket: u64, waker: &Waker) {
        self.bell(key).edit(|sleepers| sleepers.push((ticket, waker.clone())));
    }

    pub(super) fn stop_listening(&self, key: &KeyBuf, ticket: u64) {
        self.bell(key).edit(|sleepers| sleepers.retain(|(held, _)| *held != ticket));
    }
}
