//! The queues of one limiter or engine, shared between threads.
//!
//! Waiters take the lock. A refund only tries it: if it is held, the refund leaves a note, and the
//! holder wakes the waiter on its way out. Wakers always run outside the lock.

use super::lateness::Lateness;
use super::needs::{Ids, QueueId};
use super::queues::Queues;
use crate::decide::{Change, Listener, Shared, bits};
use crate::sync::{AcqRel, AtomicU64, Mutex, MutexGuard, Relaxed, SeqCst, fence};
use std::any::Any;
use std::ops::RangeInclusive;
use std::task::Waker;

pub(super) struct Waitlist {
    pub(super) ids: Ids,
    pub(super) lateness: Lateness,
    queues: Mutex<Queues>,
    missed: Missed,
}

/// The queues whose limit changed while the lock was held, as a bit for each of 4,096 ranges of ids.
/// It neither allocates nor fills up. The first waiter of another queue in a range wakes in vain.
struct Missed {
    /// A bit for each of `words` that may have one.
    summary: AtomicU64,
    words: [AtomicU64; 64],
}

impl Missed {
    const RANGE_BITS: u32 = 64 - 12;

    fn insert(&self, QueueId(id): QueueId) {
        let range = id >> Self::RANGE_BITS;
        // AcqRel: both pair with the swaps in `drain`, so that the waiter sees the refund.
        self.words[range as usize / 64].fetch_or(1 << (range % 64), AcqRel);
        self.summary.fetch_or(1 << (range / 64), AcqRel);
    }

    fn drain(&self) -> impl Iterator<Item = RangeInclusive<QueueId>> {
        // AcqRel: both pair with those in `insert`.
        let ranges = bits(self.summary.swap(0, AcqRel)).flat_map(|word| {
            bits(self.words[word].swap(0, AcqRel)).map(move |bit| (64 * word + bit) as u64)
        });
        ranges.map(|range| {
            let first = range << Self::RANGE_BITS;
            QueueId(first)..=QueueId(first | ((1 << Self::RANGE_BITS) - 1))
        })
    }
}

impl Waitlist {
    pub(super) fn of(shared: &Shared) -> &Self {
        let listener: &dyn Any = &**shared.signal.listener.get_or_init(|| Box::new(Self::new()));
        listener.downcast_ref().expect("nothing else listens")
    }

    fn new() -> Self {
        let words = std::array::from_fn(|_| AtomicU64::new(0));
        Self {
            ids: Ids::new(),
            lateness: Lateness::new(),
            queues: Mutex::default(),
            missed: Missed { summary: AtomicU64::new(0), words },
        }
    }

    /// Runs `edit` under the lock, and then wakes whom it has to.
    pub(super) fn with<T>(&self, edit: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.queues.lock();
        let edited = edit(&mut queues);
        unlock_and_wake(queues);
        self.wake_missed();
        edited
    }

    fn wake_missed(&self) {
        loop {
            // SeqCst: pairs with itself. Of a refund that has left a note and a holder who has
            // unlocked, at least one sees what the other did. That orders the load too.
            fence(SeqCst);
            if self.missed.summary.load(Relaxed) == 0 {
                return;
            }
            let Some(mut queues) = self.queues.try_lock() else { return };
            self.missed.drain().for_each(|range| queues.wake_firsts(range));
            unlock_and_wake(queues);
        }
    }
}

fn unlock_and_wake(mut queues: MutexGuard<'_, Queues>) {
    let woken = std::mem::take(&mut queues.woken);
    drop(queues);
    woken.into_iter().for_each(Waker::wake);
}

impl Listener for Waitlist {
    fn changed(&self, change: Change<'_>) {
        match change {
            Change::Limit(limit, key) => {
                let queue = self.ids.of_limit(limit, key);
                match self.queues.try_lock() {
                    Some(mut queues) => {
                        queues.wake_firsts(queue..=queue);
                        unlock_and_wake(queues);
                    }
                    None => self.missed.insert(queue),
                }
                self.wake_missed();
            }
            Change::Admin(limit, key) => self.with(|queues| {
                let queue = self.ids.of_limit(limit, key);
                queues.wake_firsts(queue..=queue);
                queues.wake_earliest(queue);
                queues.wake_watchers(queue);
            }),
            Change::Account(key) => {
                self.with(|queues| queues.wake_watchers(self.ids.of_account(key)))
            }
            Change::Policy => self.with(Queues::wake_all),
        }
    }
}
