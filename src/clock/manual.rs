//! A clock that moves when it is told to.

use super::eras::EraLog;
use super::unix::unix_nanos;
use crate::algorithm::Now;
use crate::bounds::MAX_TIME;
use crate::sync::{Direct, Mutex, Word};
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, SystemTime};

/// A clock that moves only when it is told to, so that tests need not sleep. Clones share one time.
///
/// ```
/// use ratewell::{Limit, Limiter, ManualClock, Options};
/// use std::time::Duration;
///
/// let clock = ManualClock::default();
/// let limits = [Limit::interval(Duration::from_secs(5))];
/// let limiter = Limiter::with_options(limits, Options::new().clock(&clock))?;
///
/// assert!(limiter.check("alice").is_ok());
/// assert!(limiter.check("alice").is_err());
/// clock.advance(Duration::from_secs(5));
/// assert!(limiter.check("alice").is_ok());
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone)]
pub struct ManualClock(Arc<Shared>);

struct Shared {
    /// Elapsed time, wall time and the low two bits of the era, so that one load reads all three.
    reading: Word,
    eras: EraLog,
    /// It is held to move the clock.
    alarms: Mutex<Alarms>,
}

#[derive(Default)]
struct Alarms {
    /// By the elapsed time that each is set for, and then in the order that they were set.
    wakers: BTreeMap<(u64, u64), Waker>,
    count: u64,
}

/// Wakes a waker when a manual clock reaches a time, unless it is dropped first.
pub(crate) struct Alarm {
    clock: ManualClock,
    id: (u64, u64),
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // A waker may own a waiter, so it is dropped after the lock.
        let _waker = self.clock.0.alarms.lock().wakers.remove(&self.id);
    }
}

const TIME_BITS: u32 = MAX_TIME.count_ones();

fn packed(now: Now) -> u128 {
    (u128::from(now.era % 4) << TIME_BITS | u128::from(now.wall)) << TIME_BITS
        | u128::from(now.elapsed)
}

impl ManualClock {
    /// A clock that stands at `wall`. Times before 1970 or after 2262 count as those years.
    pub fn new(wall: SystemTime) -> Self {
        let now = Now { elapsed: Now::ORIGIN, wall: unix_nanos(wall), era: 0 };
        let reading = Word::new(packed(now));
        Self(Arc::new(Shared { reading, eras: EraLog::new(), alarms: Mutex::default() }))
    }

    /// The wall time.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.reading().wall)
    }

    /// Lets time pass: the wall time and the elapsed time both move.
    pub fn advance(&self, by: Duration) {
        let later = |time: u64| (u128::from(time) + by.as_nanos()).min(MAX_TIME.into()) as u64;
        self.update(|now| Now { elapsed: later(now.elapsed), wall: later(now.wall), ..now });
    }

    /// Steps the wall time, forward or back, while no time elapses: what happens when an operator
    /// or NTP sets the system clock.
    pub fn set_wall(&self, wall: SystemTime) {
        let wall = unix_nanos(wall);
        self.update(|now| {
            if wall < now.wall {
                self.0.eras.begin_next(now.elapsed);
            }
            Now { wall, era: self.0.eras.present(), ..now }
        });
    }

    fn update(&self, change: impl FnOnce(Now) -> Now) {
        let mut alarms = self.0.alarms.lock();
        let before = self.reading();
        let now = change(before);
        // Releases: pairs with the load in `reading`, so that a reader sees the era's log.
        self.0.reading.store(packed(now));
        // A step of the wall time moves the end of every window, so all must look again.
        let has_stepped = now.elapsed == before.elapsed && now.wall != before.wall;
        let first_kept = if has_stepped { u64::MAX } else { now.elapsed + 1 };
        let kept = alarms.wakers.split_off(&(first_kept, 0));
        let due = std::mem::replace(&mut alarms.wakers, kept);
        drop(alarms);
        due.into_values().for_each(Waker::wake);
    }

    /// Wakes `waker` at once if the clock has reached `due`, or has been stepped since it read `seen`.
    pub(super) fn alarm(&self, seen: Now, due: u64, waker: &Waker) -> Alarm {
        let mut alarms = self.0.alarms.lock();
        alarms.count += 1;
        let (id, now) = ((due.min(u64::MAX - 1), alarms.count), self.reading());
        let offset = |now: Now| now.wall.wrapping_sub(now.elapsed);
        if now.elapsed < due && offset(now) == offset(seen) {
            alarms.wakers.insert(id, waker.clone());
        } else {
            drop(alarms);
            waker.wake_by_ref();
        }
        Alarm { clock: self.clone(), id }
    }

    // A call that returned it whole would send the system clock's readings through memory too.
    #[inline]
    pub(crate) fn reading(&self) -> Now {
        // The load acquires, here and below: it pairs with the store in `update`.
        self.unpacked(self.0.reading.load())
    }

    #[inline]
    pub(super) fn reading_by(&self, direct: Direct) -> Now {
        self.unpacked(direct.load(&self.0.reading))
    }

    #[inline]
    fn unpacked(&self, word: u128) -> Now {
        Now {
            elapsed: word as u64 & MAX_TIME,
            wall: (word >> TIME_BITS) as u64 & MAX_TIME,
            era: self.era_of(word),
        }
    }

    #[inline]
    fn era_of(&self, word: u128) -> u16 {
        // The log can be a step or so ahead of the word.
        let present = self.0.eras.present();
        let behind = present.wrapping_sub((word >> (2 * TIME_BITS)) as u16) % 4;
        present.wrapping_sub(behind) % Now::ERAS
    }

    pub(super) fn eras(&self) -> &EraLog {
        &self.0.eras
    }
}

/// Stands at Monday 2024-01-01, midnight UTC: the start of a day, a week and a month.
impl Default for ManualClock {
    fn default() -> Self {
        Self::new(SystemTime::UNIX_EPOCH + Duration::from_secs(1_704_067_200))
    }
}

impl fmt::Debug for ManualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ManualClock").field(&self.now()).finish()
    }
}
