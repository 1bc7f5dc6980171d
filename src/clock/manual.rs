//! A clock that moves when it is told to.

use super::eras::EraLog;
use super::unix_nanos;
use crate::algorithm::Now;
use crate::bounds::MAX_TIME;
use crate::sync::{Acquire, AtomicU128, Mutex, Release};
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
    reading: AtomicU128,
    eras: EraLog,
    /// Those whom the next move wakes. It is held to move the clock.
    sleepers: Mutex<Vec<Waker>>,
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
        let reading = AtomicU128::new(packed(now));
        Self(Arc::new(Shared { reading, eras: EraLog::new(), sleepers: Mutex::new(Vec::new()) }))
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
        let mut sleepers = self.0.sleepers.lock();
        // Release: pairs with the Acquire in `reading`, so that a reader sees the era's log.
        self.0.reading.store(packed(change(self.reading())), Release);
        let woken = std::mem::take(&mut *sleepers);
        drop(sleepers);
        woken.into_iter().for_each(Waker::wake);
    }

    pub(super) fn wake_when_moved(&self, waker: &Waker) {
        let mut sleepers = self.0.sleepers.lock();
        if !sleepers.iter().any(|sleeper| sleeper.will_wake(waker)) {
            sleepers.push(waker.clone());
        }
    }

    pub(crate) fn reading(&self) -> Now {
        // Acquire: pairs with the Release in `update`.
        let word = self.0.reading.load(Acquire);
        // The log can be a step or so ahead of the word.
        let present = self.0.eras.present();
        let behind = present.wrapping_sub((word >> (2 * TIME_BITS)) as u16) % 4;
        Now {
            elapsed: word as u64 & MAX_TIME,
            wall: (word >> TIME_BITS) as u64 & MAX_TIME,
            era: present.wrapping_sub(behind) % Now::ERAS,
        }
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
