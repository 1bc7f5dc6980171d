//! One key's usage of one limit, kept the plain way: a list of every charge, or an exact level.

use super::scenario::{Allowance, Boost, Period, Shape, UNLIMITED};
use jiff::{Timestamp, ToSpan, tz::TimeZone};
use ratewell::Reason;
use std::time::Duration;

/// Where counts saturate.
pub const MOST: u128 = (1 << 53) - 1;
const MOST_IN_ENTRY: u128 = u32::MAX as u128;

#[derive(Clone, Copy, Debug)]
pub struct Time {
    pub elapsed: u128,
    pub wall: u128,
}

impl Time {
    pub fn plus(self, nanos: u128) -> Self {
        Self { elapsed: self.elapsed + nanos, wall: self.wall + nanos }
    }
}

/// A limit as it applies to one key at one instant.
#[derive(Clone, Copy, Debug)]
pub struct InForce {
    pub shape: Shape,
    pub allowance: Allowance,
}

/// The figures of a status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub max: Option<u64>,
    pub used: u64,
    pub reset: Option<u64>,
}

#[derive(Clone, Debug, Default)]
pub struct Meter {
    /// Every charge, by the order in which they came. None is ever removed.
    charges: Vec<Charge>,
    /// For GCRA.
    level: Level,
    /// For stock, which a release takes from whichever charge put it there.
    held: u128,
    /// How often GCRA or stock has started again from nothing.
    restarts: usize,
}

#[derive(Clone, Copy, Debug)]
struct Charge {
    at: Time,
    units: u128,
    /// Taken from a boost's pool, besides `units`.
    pooled: u128,
    /// The meter's, just after the charge.
    level: Level,
    restarts: usize,
}

/// Units times the window, so that it drains by exactly `rate` each nanosecond.
#[derive(Clone, Copy, Debug, Default)]
struct Level {
    scaled: u128,
    since: u128,
    rate: u128,
}

impl Level {
    fn at(self, now: Time) -> u128 {
        self.scaled.saturating_sub(self.rate * (now.elapsed - self.since))
    }
}

fn saturated(nanos: u128) -> u64 {
    nanos.try_into().unwrap_or(u64::MAX)
}

/// The start and end of the calendar period that holds `wall`.
pub fn period_around(period: Period, zone: Option<&str>, wall: u128) -> (u128, u128) {
    let zone = zone.map_or(TimeZone::UTC, |name| TimeZone::get(name).unwrap());
    let today =
        Timestamp::from_nanosecond(wall as i128).unwrap().to_zoned_datetime(zone.clone()).date();
    let (first, length) = match period {
        Period::Day => (today, 1.day()),
        Period::Week => (today - today.weekday().to_monday_zero_offset().days(), 7.days()),
        Period::Month => (today.first_of_month(), 1.month()),
    };
    let [start, end] = [first, first + length].map(|date| {
        let start = date.to_zoned_datetime(zone.clone()).unwrap().start_of_day().unwrap();
        start.timestamp().as_nanosecond().max(0) as u128
    });
    (start, end)
}

impl InForce {
    /// The start and end of the wall-clock window that holds `now`, for the kinds that have one.
    fn window(self, now: Time) -> Option<(u128, u128)> {
        match self.shape {
            Shape::Fixed { window, .. } | Shape::Counter { window } => {
                let start = now.wall - now.wall % u128::from(window);
                Some((start, start + u128::from(window)))
            }
            Shape::Calendar { period, zone } => Some(period_around(period, zone, now.wall)),
            _ => None,
        }
    }

    fn boost(self, now: Time) -> Option<Boost> {
        let Shape::Fixed { window, boost } = self.shape else { return None };
        boost.filter(|boost| now.wall % u128::from(window) < boost.first.into())
    }

    /// The max as it is reported, or none if unlimited.
    pub fn max(self, now: Time) -> Option<u64> {
        let Allowance { max, burst, .. } = self.allowance;
        match max {
            0 => Some(0),
            UNLIMITED => None,
            _ if burst == Some(UNLIMITED) => None,
            _ => Some(burst.unwrap_or(max) * self.boost(now).map_or(1, |boost| boost.times)),
        }
    }

    /// What a request of `cost` takes.
    pub fn takes(self, cost: u64) -> u128 {
        match self.shape {
            Shape::Interval | Shape::Concurrency => cost.min(1).into(),
            _ => cost.into(),
        }
    }
}

impl Meter {
    fn sum(&self, units: impl Fn(&Charge) -> Option<u128>) -> u128 {
        self.charges.iter().filter_map(units).sum()
    }

    fn charged_in(&self, start: u128, end: u128) -> u128 {
        self.sum(|charge| (start..end).contains(&charge.at.wall).then_some(charge.units))
    }

    fn pooled(&self, limit: InForce, now: Time) -> u128 {
        let Some((_, (start, _))) = limit.boost(now).zip(limit.window(now)) else { return 0 };
        self.sum(|charge| (charge.at.wall >= start).then_some(charge.pooled))
    }

    /// The time until the newest charge is `age` old.
    fn until_newest_is(&self, age: u64, now: Time) -> u128 {
        let newest = self.charges.iter().rfind(|charge| charge.units > 0);
        newest.map_or(0, |charge| (charge.at.elapsed + u128::from(age)).saturating_sub(now.elapsed))
    }

    fn used(&self, limit: InForce, now: Time) -> u128 {
        let (start, end) = limit.window(now).unwrap_or_default();
        match limit.shape {
            Shape::Gcra { window } => self.level.at(now).div_ceil(window.into()),
            Shape::Log { window } => self.sum(|charge| {
                (charge.at.elapsed + u128::from(window) > now.elapsed).then_some(charge.units)
            }),
            Shape::Counter { window } => {
                let previous = self.charged_in(start.saturating_sub(window.into()), start);
                previous * (end - now.wall) / u128::from(window) + self.charged_in(start, end)
            }
            Shape::Fixed { .. } | Shape::Calendar { .. } => {
                self.charged_in(start, end) + self.pooled(limit, now)
            }
            Shape::Interval => self.until_newest_is(limit.allowance.every, now).min(1),
            Shape::Concurrency => self.sum(|charge| Some(charge.units)),
            Shape::Stock => self.held,
            Shape::Size => 0,
        }
    }

    pub fn read(&self, limit: InForce, now: Time) -> Reading {
        let reset = match limit.shape {
            Shape::Gcra { .. } => Some(self.level.at(now).div_ceil(self.level.rate.max(1))),
            Shape::Log { window } => Some(self.until_newest_is(window, now)),
            Shape::Interval => Some(self.until_newest_is(limit.allowance.every, now)),
            _ => limit.window(now).map(|(_, end)| end - now.wall),
        };
        let used = saturated(self.used(limit, now));
        Reading { max: limit.max(now), used, reset: reset.map(saturated) }
    }

    pub fn is_used(&self, limit: InForce, now: Time) -> bool {
        self.used(limit, now) > 0
    }

    /// Whether it is used, or was in a window that still counts.
    pub fn is_recent(&self, limit: InForce, now: Time) -> bool {
        let since = match (limit.shape, limit.window(now)) {
            (Shape::Counter { window }, Some((start, _))) => start.saturating_sub(window.into()),
            (_, Some((start, _))) => start,
            (_, None) => return self.is_used(limit, now),
        };
        self.sum(|charge| (charge.at.wall >= since).then_some(charge.units + charge.pooled)) > 0
    }

    fn admits(&self, limit: InForce, cost: u64, now: Time) -> bool {
        limit.max(now).is_none_or(|max| self.used(limit, now) + limit.takes(cost) <= max.into())
    }

    pub fn verdict(&self, limit: InForce, cost: u64, now: Time) -> Result<(), Reason> {
        if self.admits(limit, cost, now) {
            return Ok(());
        }
        let window = limit.window(now);
        let next_window = window.map_or(0, |(_, end)| end - now.wall);
        if !Self::default().admits(limit, cost, now.plus(next_window)) {
            return Err(Reason::Never);
        }
        let admits_after = |wait| self.admits(limit, cost, now.plus(wait));
        let wait = match limit.shape {
            Shape::Concurrency | Shape::Stock => return Err(Reason::WhenFreed),
            // Their counts change only when a pool lapses or a window ends.
            Shape::Fixed { .. } | Shape::Calendar { .. } => {
                let (start, _) = window.unwrap();
                let lapse = limit.boost(now).map(|it| start + u128::from(it.first) - now.wall);
                lapse.filter(|&wait| admits_after(wait)).unwrap_or(next_window)
            }
            // The others only ever fall.
            _ => {
                let (mut denied, mut admitted) = (0, u64::MAX.into());
                while admitted - denied > 1 {
                    let middle = u128::midpoint(denied, admitted);
                    *if admits_after(middle) { &mut admitted } else { &mut denied } = middle;
                }
                admitted
            }
        };
        Err(Reason::RetryAfter(Duration::from_nanos(saturated(wait))))
    }

    /// Charges `units` whatever the max, and gives the place of the charge.
    pub fn charge(&mut self, limit: InForce, units: u128, now: Time) -> usize {
        let (max, is_unlimited) = (u128::from(limit.allowance.max), limit.max(now).is_none());
        let is_closed = limit.max(now) == Some(0);
        let (start, end) = limit.window(now).unwrap_or((0, u128::MAX));
        let (units, pooled) = match limit.shape {
            Shape::Gcra { .. } | Shape::Log { .. } if is_unlimited => (0, 0),
            // A max of 0 has no rate, so a settlement needs a level that is still draining.
            Shape::Gcra { .. } if is_closed && self.level.at(now) == 0 => (0, 0),
            Shape::Gcra { window } => {
                let rate = if is_closed { self.level.rate } else { max };
                self.restarts += usize::from(self.level.at(now) == 0);
                let scaled = self.level.at(now) + units * u128::from(window);
                self.level = Level { scaled, since: now.elapsed, rate };
                (units, 0)
            }
            Shape::Log { .. } => (units.min(MOST_IN_ENTRY), 0),
            Shape::Stock => {
                let added = units.min(MOST - self.held);
                self.change_held(|held| held + added);
                (added, 0)
            }
            _ => {
                let boost = limit.boost(now).filter(|_| !is_unlimited);
                let pool = boost.map_or(0, |boost| u128::from(boost.times - 1) * max);
                let pooled = units.min(pool.saturating_sub(self.pooled(limit, now)));
                ((units - pooled).min(MOST - self.charged_in(start, end)), pooled)
            }
        };
        let Self { level, restarts, .. } = *self;
        self.charges.push(Charge { at: now, units, pooled, level, restarts });
        self.charges.len() - 1
    }

    /// Gives back `units` of the charge at `place`.
    pub fn refund(&mut self, shape: Shape, place: usize, units: u128, now: Time) {
        let is_replaced = self.charges[place + 1..].iter().any(|later| later.units > 0);
        if shape == Shape::Interval && is_replaced {
            return;
        }
        let charge = &mut self.charges[place];
        let sustained = units.min(charge.units);
        charge.units -= sustained;
        charge.pooled = charge.pooled.saturating_sub(units - sustained);
        self.held = self.held.saturating_sub(sustained);
        if let Shape::Gcra { window } = shape {
            let rate = charge.level.rate.max(self.level.rate);
            let back = (sustained * u128::from(window)).min(Level { rate, ..charge.level }.at(now));
            let scaled = self.level.at(now).saturating_sub(back);
            self.level = Level { scaled, since: now.elapsed, ..self.level };
        }
    }

    /// Whether a refund of the charge at `place` would take from later charges alone, the meter
    /// having been empty since. It is then lost if the key was reclaimed, and not otherwise.
    pub fn refund_is_uncertain(&self, shape: Shape, place: usize, now: Time) -> bool {
        let charge = self.charges[place];
        charge.restarts != self.restarts && (shape == Shape::Stock || charge.level.at(now) > 0)
    }

    pub fn change_held(&mut self, change: impl FnOnce(u128) -> u128) {
        self.restarts += usize::from(self.held == 0);
        self.held = change(self.held);
    }
}
