//! One key's usage of one limit, kept the plain way: a list of every charge, or an exact level.

use super::periods;
use super::scenario::{Allowance, Boost, Shape, UNLIMITED};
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
    pub anchor: Option<u64>,
}

/// The figures of a status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading {
    pub max: Option<u64>,
    pub used: u64,
    pub remaining: Option<u64>,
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
    /// The elapsed time at which a lockout or pause ends.
    closed_until: u128,
}

#[derive(Clone, Copy, Debug)]
struct Charge {
    at: Time,
    /// When its window ends, on that window's clock.
    ends: u128,
    units: u128,
    /// Taken from a boost's pool, besides `units`.
    pooled: u128,
    /// The meter's, just after the charge.
    level: Level,
    restarts: usize,
    /// Whether the count saturated.
    is_cut: bool,
    /// Whether the rules leave open what a refund of it gives back.
    is_uncertain: bool,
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

pub fn saturated(nanos: u128) -> u64 {
    nanos.try_into().unwrap_or(u64::MAX)
}

pub fn after(wait: u128) -> Reason {
    Reason::RetryAfter(Duration::from_nanos(saturated(wait)))
}

impl InForce {
    /// The reading of the clock that its windows follow.
    fn clock(self, now: Time) -> u128 {
        if matches!(self.shape, Shape::FirstRequest { .. }) { now.elapsed } else { now.wall }
    }

    /// The end of the window that a first charge would go to, for the kinds that have windows.
    fn new_window_end(self, now: Time) -> Option<u128> {
        Some(match (self.shape, self.anchor) {
            (Shape::Fixed { window, .. } | Shape::Counter { window }, _) => {
                (now.wall + 1).next_multiple_of(window.into())
            }
            (Shape::FirstRequest { window }, _) => now.elapsed + u128::from(window),
            (Shape::Calendar { period, billing: true, .. }, Some(anchor)) => {
                periods::billing_end(period, anchor, now.wall)
            }
            (Shape::Calendar { period, zone, .. }, _) => {
                periods::calendar(period, zone, now.wall).1
            }
            _ => return None,
        })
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

    /// A window in use keeps its end.
    fn window_end(&self, limit: InForce, now: Time) -> Option<u128> {
        let in_use = self.charges.iter().rfind(|it| it.units > 0 && it.ends > limit.clock(now));
        in_use.map(|charge| charge.ends).or_else(|| limit.new_window_end(now))
    }

    fn charged_in(&self, window_end: u128) -> u128 {
        self.sum(|charge| (charge.ends == window_end).then_some(charge.units))
    }

    fn pooled(&self, limit: InForce, now: Time) -> u128 {
        let lasts = limit.boost(now).is_some();
        self.sum(|charge| (lasts && charge.ends > now.wall).then_some(charge.pooled))
    }

    /// The time until the newest charge is `age` old.
    fn until_newest_is(&self, age: u64, now: Time) -> u128 {
        let newest = self.charges.iter().rfind(|charge| charge.units > 0);
        newest.map_or(0, |charge| (charge.at.elapsed + u128::from(age)).saturating_sub(now.elapsed))
    }

    fn used(&self, limit: InForce, now: Time) -> u128 {
        let end = self.window_end(limit, now).unwrap_or_default();
        match limit.shape {
            Shape::Gcra { window } => self.level.at(now).div_ceil(window.into()),
            Shape::Log { window } => self.sum(|charge| {
                (charge.at.elapsed + u128::from(window) > now.elapsed).then_some(charge.units)
            }),
            Shape::Counter { window } => {
                let previous = self.charged_in(end - u128::from(window));
                previous * (end - now.wall) / u128::from(window) + self.charged_in(end)
            }
            Shape::Fixed { .. } | Shape::FirstRequest { .. } | Shape::Calendar { .. } => {
                self.charged_in(end) + self.pooled(limit, now)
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
            Shape::FirstRequest { .. } if self.used(limit, now) == 0 => Some(0),
            _ => self.window_end(limit, now).map(|end| end - limit.clock(now)),
        };
        let (max, used) = (limit.max(now), saturated(self.used(limit, now)));
        let closed = self.closed_for(now);
        let remaining = if closed > 0 { Some(0) } else { max.map(|max| max.saturating_sub(used)) };
        Reading { max, used, remaining, reset: reset.map(|reset| saturated(reset.max(closed))) }
    }

    pub fn closed_for(&self, now: Time) -> u128 {
        self.closed_until.saturating_sub(now.elapsed)
    }

    pub fn close(&mut self, length: u64, now: Time) {
        self.closed_until = self.closed_until.max(now.elapsed + u128::from(length));
    }

    /// Has a GCRA level drain at the rate in force from now on, if that is a rate.
    pub fn follow_rate(&mut self, limit: InForce, now: Time) {
        if limit.max(now).is_some_and(|max| max > 0) {
            let rate = limit.allowance.max.into();
            self.level = Level { scaled: self.level.at(now), since: now.elapsed, rate };
        }
    }

    pub fn is_used(&self, limit: InForce, now: Time) -> bool {
        self.used(limit, now) > 0
    }

    /// Whether it is used or closed, or was used in a window that still counts.
    pub fn is_recent(&self, limit: InForce, now: Time) -> bool {
        let grace = if let Shape::Counter { window } = limit.shape { window.into() } else { 0 };
        let counts = |charge: &Charge| charge.ends + grace > limit.clock(now);
        self.is_used(limit, now)
            || self.closed_for(now) > 0
            || self.sum(|it| counts(it).then_some(it.units + it.pooled)) > 0
    }

    fn admits(&self, limit: InForce, cost: u64, now: Time) -> bool {
        limit.max(now).is_none_or(|max| self.used(limit, now) + limit.takes(cost) <= max.into())
    }

    /// The answer of the limit's own rule, closed or not.
    pub fn verdict(&self, limit: InForce, cost: u64, now: Time) -> Result<(), Reason> {
        if self.admits(limit, cost, now) {
            return Ok(());
        }
        let next_window = self.window_end(limit, now).map_or(0, |end| end - limit.clock(now));
        if !Self::default().admits(limit, cost, now.plus(next_window)) {
            return Err(Reason::Never);
        }
        let admits_after = |wait| self.admits(limit, cost, now.plus(wait));
        let wait = match limit.shape {
            Shape::Concurrency | Shape::Stock => return Err(Reason::WhenFreed),
            // Their counts change only when a pool lapses or a window ends.
            Shape::Fixed { window, .. } => {
                let lapse = limit.boost(now).map(|it| next_window - u128::from(window - it.first));
                lapse.filter(|&wait| admits_after(wait)).unwrap_or(next_window)
            }
            Shape::FirstRequest { .. } | Shape::Calendar { .. } => next_window,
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
        Err(after(wait))
    }

    /// Charges `units` whatever the max, and gives the place of the charge.
    pub fn charge(&mut self, limit: InForce, units: u128, now: Time) -> usize {
        let (max, is_unlimited) = (u128::from(limit.allowance.max), limit.max(now).is_none());
        let is_zero = limit.max(now) == Some(0);
        let end = self.window_end(limit, now).unwrap_or_default();
        let (units, pooled) = match limit.shape {
            Shape::Gcra { .. } | Shape::Log { .. } if is_unlimited => (0, 0),
            // A max of 0 has no rate, so a settlement needs a level that is still draining.
            Shape::Gcra { .. } if is_zero && self.level.at(now) == 0 => (0, 0),
            Shape::Gcra { window } => {
                let rate = if is_zero { self.level.rate } else { max };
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
                ((units - pooled).min(MOST - self.charged_in(end)), pooled)
            }
        };
        let Self { level, restarts, .. } = *self;
        let is_cut = self.held == MOST || end > 0 && self.charged_in(end) + units == MOST;
        self.charges.push(Charge {
            at: now,
            ends: end,
            units,
            pooled,
            level,
            restarts,
            is_cut,
            is_uncertain: false,
        });
        self.charges.len() - 1
    }

    /// Makes one grant's earlier charge a part of its later one, where a refund treats them as one.
    pub fn merge(&mut self, shape: Shape, earlier: usize, later: usize) -> bool {
        let [earlier, later] = self.charges.get_disjoint_mut([earlier, later]).unwrap();
        let is_level = matches!(shape, Shape::Gcra { .. } | Shape::Stock);
        let merges = is_level || (earlier.ends > 0 && earlier.ends == later.ends);
        if merges {
            // A level that was empty in between may have been reclaimed, with the earlier charge.
            let may_be_apart =
                earlier.restarts != later.restarts || earlier.units.min(later.units) == 0;
            later.is_uncertain =
                earlier.is_uncertain || earlier.is_cut || later.is_cut || is_level && may_be_apart;
            later.units += std::mem::take(&mut earlier.units);
            later.pooled += std::mem::take(&mut earlier.pooled);
        }
        merges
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
        charge.is_uncertain
            || charge.restarts != self.restarts
                && (shape == Shape::Stock || charge.level.at(now) > 0)
    }

    pub fn change_held(&mut self, change: impl FnOnce(u128) -> u128) {
        self.restarts += usize::from(self.held == 0);
        self.held = change(self.held);
    }
}
