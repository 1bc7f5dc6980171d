//! One bucket of each page, as a team would write it for that page alone: a `DashMap` of plain
//! structs. There are no reloads, refunds, reclaiming or statistics, and a denial gives no wait.
//!
//! Time is in milliseconds since the Unix epoch. A plan is its place in the policy's list.

use ahash::RandomState;
use dashmap::DashMap;
use governor::clock::DefaultClock;
use governor::state::keyed::DashMapStateStore;
use governor::{Quota, RateLimiter};
use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::UNIX_EPOCH;

const MINUTE: u64 = 60_000;
const DAY: u64 = 86_400_000;
const UNLIMITED: u32 = u32::MAX;

type Map<State> = DashMap<String, State, RandomState>;
/// The error is the name of the limit that denies.
type Answer<T = ()> = Result<T, &'static str>;

fn map_of<State>(keys: &[String], state: impl Fn() -> State) -> Map<State> {
    // The default of four shards for each core has two threads meet at a lock too often.
    let mut map = Map::with_hasher_and_shard_amount(RandomState::new(), 64);
    map.extend(keys.iter().map(|key| (key.clone(), state())));
    map
}

fn require(fits: bool, limit: &'static str) -> Answer {
    if fits { Ok(()) } else { Err(limit) }
}

struct Clock {
    counter: quanta::Clock,
    started: u64,
    started_at: u64,
}

impl Clock {
    fn new() -> Self {
        let counter = quanta::Clock::new();
        let started_at = UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        Self { started: counter.raw(), started_at, counter }
    }

    fn now(&self) -> u64 {
        self.started_at + self.counter.delta_as_nanos(self.started, self.counter.raw()) / 1_000_000
    }
}

/// A count that starts again with each period.
#[derive(Default)]
struct Period {
    ends: u64,
    count: u64,
}

impl Period {
    fn used(&mut self, now: u64, end_of: impl Fn(u64) -> u64) -> u64 {
        if now >= self.ends {
            *self = Self { ends: end_of(now), count: 0 };
        }
        self.count
    }
}

fn end_of_day(now: u64) -> u64 {
    (now / DAY + 1) * DAY
}

/// Years are counted from March, which puts the leap day last. Good until 2100.
#[cold]
fn end_of_month(now: u64) -> u64 {
    const MARCH_1968: u64 = 671;
    let day = now / DAY + MARCH_1968;
    let year = (4 * day + 3) / 1_461;
    let month = (5 * (day - 1_461 * year / 4) + 2) / 153;
    let next = (1_461 * year / 4 + (153 * (month + 1) + 2) / 5).min(1_461 * (year + 1) / 4);
    (next - MARCH_1968) * DAY
}

#[derive(Default)]
struct SlidingCounter<const WINDOW: u64> {
    ends: u64,
    previous: u32,
    current: u32,
}

impl<const WINDOW: u64> SlidingCounter<WINDOW> {
    fn used(&mut self, now: u64) -> u32 {
        if now >= self.ends {
            let previous = if now < self.ends + WINDOW { self.current } else { 0 };
            *self = Self { ends: (now / WINDOW + 1) * WINDOW, previous, current: 0 };
        }
        (u64::from(self.previous) * (self.ends - now) / WINDOW) as u32 + self.current
    }
}

/// Returns a permit when it drops.
pub(crate) struct Permit<F: Fn()>(F);

impl<F: Fn()> Drop for Permit<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

pub(crate) struct Speech {
    clock: Clock,
    keys: Map<SpeechKey>,
}

#[derive(Default)]
struct SpeechKey {
    plan: u8,
    permits: u32,
    day: Period,
    month: Period,
}

impl Speech {
    pub(crate) fn new(keys: &[String], plan: u8) -> Self {
        let keys = map_of(keys, || SpeechKey { plan, ..Default::default() });
        Self { clock: Clock::new(), keys }
    }

    pub(crate) fn check(&self, key: &str, characters: u64) -> Answer<Permit<impl Fn()>> {
        const PLANS: [(u32, u32, u32, u32); 3] = [
            (100, 3_000, 1, 5_000),
            (1_000, 30_000, 5, 20_000),
            (UNLIMITED, UNLIMITED, 50, UNLIMITED),
        ];
        let now = self.clock.now();
        let state = &mut *self.keys.get_mut(key).ok_or("key")?;
        let (daily, monthly, concurrent, length) = PLANS[usize::from(state.plan)];
        require(characters <= length.into(), "memo-length")?;
        require(state.month.used(now, end_of_month) < monthly.into(), "monthly")?;
        require(state.day.used(now, end_of_day) < daily.into(), "daily")?;
        require(state.permits < concurrent, "concurrent")?;
        state.day.count += 1;
        state.month.count += 1;
        state.permits += 1;
        Ok(Permit(move || self.keys.get_mut(key).unwrap().permits -= 1))
    }
}

pub(crate) struct Memory {
    clock: Clock,
    keys: Map<MemoryKey>,
}

#[derive(Default)]
struct MemoryKey {
    plan: u8,
    starts: u64,
    sustained: u32,
    boosted: u32,
}

impl Memory {
    pub(crate) fn new(keys: &[String], plan: u8) -> Self {
        let keys = map_of(keys, || MemoryKey { plan, ..Default::default() });
        Self { clock: Clock::new(), keys }
    }

    pub(crate) fn check(&self, key: &str) -> Answer {
        const PLANS: [u32; 4] = [10, 30, 60, 200];
        const BOOST: u64 = 10_000;
        let now = self.clock.now();
        let state = &mut *self.keys.get_mut(key).ok_or("key")?;
        let max = PLANS[usize::from(state.plan)];
        if now >= state.starts + MINUTE {
            (state.starts, state.sustained, state.boosted) = (now - now % MINUTE, 0, 0);
        }
        if now < state.starts + BOOST && state.boosted < max {
            state.boosted += 1;
        } else {
            require(state.sustained < max, "search")?;
            state.sustained += 1;
        }
        Ok(())
    }
}

pub(crate) struct Audio {
    clock: Clock,
    addresses: RateLimiter<IpAddr, DashMapStateStore<IpAddr, RandomState>, DefaultClock>,
    users: Map<AudioUser>,
}

#[derive(Default)]
struct AudioUser {
    plan: u8,
    permits: u32,
    day: Period,
    minute: VecDeque<u64>,
}

impl Audio {
    pub(crate) fn new(users: &[String], plan: u8) -> Self {
        let quota = Quota::per_minute(3_000.try_into().unwrap());
        Self {
            clock: Clock::new(),
            addresses: RateLimiter::dashmap_with_hasher(quota, RandomState::new()),
            users: map_of(users, || AudioUser { plan, ..Default::default() }),
        }
    }

    pub(crate) fn check(&self, user: &str, address: IpAddr) -> Answer<Permit<impl Fn()>> {
        const PLANS: [(usize, u64, u32); 4] =
            [(60, 1_000, 2), (300, 10_000, 5), (1_200, 100_000, 20), (1_200, 100_000, 20)];
        require(self.addresses.check_key(&address).is_ok(), "address")?;
        let now = self.clock.now();
        let state = &mut *self.users.get_mut(user).ok_or("user")?;
        let (minute, daily, concurrent) = PLANS[usize::from(state.plan)];
        // Old entries matter only to a log that is full, so most checks read none.
        if state.minute.len() >= minute.min(state.minute.capacity()) {
            while state.minute.front().is_some_and(|&at| at + MINUTE <= now) {
                state.minute.pop_front();
            }
        }
        require(state.day.used(now, end_of_day) < daily, "daily")?;
        require(state.minute.len() < minute, "minute")?;
        require(state.permits < concurrent, "concurrent")?;
        state.minute.push_back(now);
        state.day.count += 1;
        state.permits += 1;
        Ok(Permit(move || self.users.get_mut(user).unwrap().permits -= 1))
    }
}

pub(crate) struct Payments {
    clock: Clock,
    plans: Map<u8>,
    keys: Map<SlidingCounter<MINUTE>>,
}

impl Payments {
    pub(crate) fn new(accounts: &[String], plan: u8) -> Self {
        Self {
            clock: Clock::new(),
            plans: map_of(accounts, || plan),
            keys: map_of(&[], Default::default),
        }
    }

    pub(crate) fn check(&self, key: &str, account: &str) -> Answer {
        const PLANS: [u32; 2] = [60, 600];
        let now = self.clock.now();
        let max = PLANS[usize::from(self.plans.get(account).map_or(0, |plan| *plan))];
        let known = self.keys.get_mut(key);
        let counter = &mut *known.unwrap_or_else(|| self.keys.entry(key.into()).or_default());
        require(counter.used(now) < max, "general")?;
        counter.current += 1;
        Ok(())
    }
}

pub(crate) struct Events {
    clock: Clock,
    keys: Map<EventsKey>,
}

#[derive(Default)]
struct EventsKey {
    plan: u8,
    minute: SlidingCounter<MINUTE>,
    day: SlidingCounter<DAY>,
    month: Period,
}

impl Events {
    pub(crate) fn new(keys: &[String], plan: u8) -> Self {
        let keys = map_of(keys, || EventsKey { plan, ..Default::default() });
        Self { clock: Clock::new(), keys }
    }

    pub(crate) fn check(&self, key: &str, events: u64) -> Answer {
        const PLANS: [(u32, u32, u64); 4] = [
            (100, 5_000, 10_000),
            (1_000, 50_000, 500_000),
            (5_000, 250_000, 5_000_000),
            (50_000, UNLIMITED, u64::MAX),
        ];
        require(events <= 100, "batch")?;
        let now = self.clock.now();
        let state = &mut *self.keys.get_mut(key).ok_or("key")?;
        let (minute, day, month) = PLANS[usize::from(state.plan)];
        require(state.month.used(now, end_of_month) + events <= month, "events")?;
        require(state.day.used(now) < day, "day")?;
        require(state.minute.used(now) < minute, "minute")?;
        state.minute.current += 1;
        state.day.current += 1;
        state.month.count += events;
        Ok(())
    }
}
