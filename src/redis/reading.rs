//! What the script says of each limit, turned into waits and statuses.

use super::health::unavailable;
use crate::algorithm::boost::Boosted;
use crate::algorithm::gcra::{self, Gcra, Level};
use crate::algorithm::window::{Schedule, Tally};
use crate::algorithm::{Eras, Now, Refusal, sliding_counter};
use crate::bounds::{MAX_AMOUNT, MAX_COUNT, MAX_TIME, UNLIMITED};
use crate::decide::Account;
use crate::error::Error;
use crate::policy::{Allowance, Boost, Shape, Spec};
use crate::status::Gauge;

pub(super) const SECOND: u64 = 1_000_000_000;

/// All that a refund needs to know of a charge.
#[derive(Clone, Copy, Default)]
pub(super) struct Receipt {
    /// Each reset raises it.
    pub(super) life: u64,
    /// What the count took, and what a boost's pool took.
    pub(super) added: u64,
    pub(super) pooled: u64,
    /// The server's wall time.
    pub(super) at: u64,
    /// The end of the window. For an interval, the time of the request before.
    pub(super) till: u64,
    /// The rate of a level. For an interval, 1 if there was a request before.
    pub(super) rate: u64,
    pub(super) level: u128,
}

impl Receipt {
    /// Whether both went to one window, level or stock.
    pub(super) fn is_beside(&self, other: &Self) -> bool {
        (self.life, self.till) == (other.life, other.till)
    }
}

/// One limit's line of a reply.
#[derive(Clone, Default)]
pub(super) struct Reading {
    pub(super) is_charged: bool,
    /// What was asked, or what a lease took.
    pub(super) cost: u64,
    pub(super) refusal: Option<Refusal>,
    /// Whether the limit's own rule refused, whatever a closing adds.
    pub(super) is_over: bool,
    /// The max that a denial reports.
    pub(super) max: u64,
    pub(super) gauge: Option<Gauge>,
    /// Nanoseconds until a closed limit opens, or 0.
    pub(super) closed_for: u64,
    /// The key's own max, and the wall time at which that ends.
    pub(super) own_max: Option<(u64, u64)>,
    pub(super) receipt: Receipt,
    state: [u128; 6],
}

/// The server has one clock, and repairs windows that a step back leaves ahead.
struct NoSteps;

impl Eras for NoSteps {
    fn ended(&self, _: u16) -> Option<u64> {
        None
    }
}

fn unreadable() -> Error {
    unavailable("Redis gave a reply that makes no sense")
}

/// Missing numbers are 0, and -1 is the largest.
fn numbers<const N: usize>(line: &str) -> Result<[u128; N], Error> {
    let mut numbers = [0; N];
    for (number, text) in numbers.iter_mut().zip(line.split_ascii_whitespace()) {
        *number = if text == "-1" { u128::MAX } else { text.parse().map_err(|_| unreadable())? };
    }
    Ok(numbers)
}

fn time(seconds: u128, nanos: u128) -> u64 {
    let nanos = seconds.saturating_mul(SECOND.into()).saturating_add(nanos);
    nanos.min((MAX_TIME + (1 << 56)).into()) as u64
}

fn count(number: u128) -> u64 {
    number.min(MAX_COUNT.into()) as u64
}

/// The wall time, and the plan and anchor that the script found, from a reply's first line.
pub(super) fn head(line: Option<&str>) -> Result<(u64, Account), Error> {
    let [seconds, nanos, plan, anchor] = numbers(line.ok_or_else(unreadable)?)?;
    let plan = (plan as usize).checked_sub(1).ok_or_else(unreadable)?;
    Ok((time(seconds, nanos).min(MAX_TIME), Account { plan, anchor: anchor.try_into().ok() }))
}

/// The max that denials report, and the most that one request can ever take.
fn bounds(spec: &Spec, Allowance { max, burst, .. }: Allowance) -> (u64, u64) {
    match spec.shape {
        Shape::Gcra { .. } if !matches!(max, 0 | UNLIMITED) => [burst.unwrap_or(max); 2].into(),
        Shape::Fixed { boost: Some(boost), .. } => (max, max.saturating_mul(boost.times)),
        Shape::Interval => (1, UNLIMITED),
        Shape::Concurrency { .. } if max > 0 => (max, UNLIMITED),
        _ => (max, max),
    }
}

impl Reading {
    /// A size limit needs nothing from Redis.
    pub(super) fn of_size(spec: &Spec, plan: usize, cost: u64) -> Self {
        let max = spec.allowances[plan].max;
        Self { cost, max, refusal: (cost > max).then_some(Refusal::Never), ..Self::default() }
    }

    /// `asked` is the cost that was sent.
    pub(super) fn parse(
        line: Option<&str>,
        spec: &Spec,
        plan: usize,
        asked: u64,
        wall: u64,
    ) -> Result<Self, Error> {
        let line = line.ok_or_else(unreadable)?;
        let (line, ends) = line.split_once('|').unwrap_or((line, ""));
        let [verdict, life, cost, added, pooled, state @ ..] = numbers::<11>(line)?;
        let [closed_s, closed_ns, max, own_s, own_ns] = numbers(ends)?;
        let max = if max == u128::MAX { UNLIMITED } else { count(max).min(MAX_AMOUNT) };
        let [a, b, _, d, e, f] = state;
        let (rate, till, level) = match spec.shape {
            Shape::Gcra { .. } => (count(a), 0, if added == 0 && verdict == 1 { 0 } else { d }),
            Shape::Interval => (count(f), time(d, e), 0),
            Shape::SlidingCounter { .. } | Shape::Fixed { .. } | Shape::Calendar { .. } => {
                (0, time(a, b), 0)
            }
            _ => (0, 0, 0),
        };
        let (life, added, pooled) = (count(life), count(added), count(pooled));
        let mut reading = Self {
            is_charged: verdict == 1,
            cost: if asked > MAX_COUNT { asked } else { count(cost) },
            is_over: verdict == 2,
            closed_for: time(closed_s, closed_ns).saturating_sub(wall),
            own_max: Some((max, time(own_s, own_ns))).filter(|&(_, till)| till > 0),
            receipt: Receipt { life, added, pooled, at: wall, till, rate, level },
            state,
            ..Self::default()
        };
        let allowance = reading.allowance(spec, plan);
        let (gauge, tested) = reading.judge(spec, allowance, asked);
        // The script's verdict stands. It differs only for a cost too large for its numbers.
        let own = reading.is_over.then(|| tested.unwrap_or(Refusal::Never));
        reading.refusal = reading.with_ends(spec, plan, asked, own);
        reading.max = bounds(spec, allowance).0;
        let reset = |gauge: Gauge| gauge.reset.map(|reset| reset.max(reading.closed_for));
        reading.gauge = gauge.map(|gauge| Gauge { reset: reset(gauge), ..gauge });
        Ok(reading)
    }

    /// What a request of another cost would have been told. Only for the kinds that can be leased.
    pub(super) fn refusal_of(&self, spec: &Spec, plan: usize, cost: u64) -> Option<Refusal> {
        self.with_ends(spec, plan, cost, self.judge(spec, self.allowance(spec, plan), cost).1)
    }

    /// Makes a peek's answer that of a check, which would have started the lockout.
    pub(super) fn foresee_lockout(&mut self, spec: &Spec, plan: usize) {
        let fits = self.cost <= bounds(spec, self.allowance(spec, plan)).1;
        if let (Some(lockout), Some(Refusal::After(wait))) = (spec.lockout, &mut self.refusal)
            && self.is_over
            && fits
            && self.closed_for == 0
        {
            *wait = lockout.max(*wait);
        }
    }

    fn allowance(&self, spec: &Spec, plan: usize) -> Allowance {
        let of_plan = spec.allowances[plan];
        Allowance { max: self.own_max.map_or(of_plan.max, |(max, _)| max), ..of_plan }
    }

    /// The answer of the limit's `own` rule, once the ends of an override and a closing count.
    fn with_ends(
        &self,
        spec: &Spec,
        plan: usize,
        cost: u64,
        own: Option<Refusal>,
    ) -> Option<Refusal> {
        let own = match (own, self.own_max) {
            (Some(Refusal::Never), Some((_, till)))
                if till < MAX_TIME && cost <= bounds(spec, spec.allowances[plan]).1 =>
            {
                Some(Refusal::After(till.saturating_sub(self.receipt.at)))
            }
            _ => own,
        };
        match own {
            _ if self.closed_for == 0 => own,
            Some(Refusal::Never) => own,
            Some(Refusal::After(wait)) => Some(Refusal::After(wait.max(self.closed_for))),
            Some(Refusal::WhenFreed) | None => Some(Refusal::After(self.closed_for)),
        }
    }

    /// Where the key stands, and what the limit's own rule says of `cost`.
    fn judge(
        &self,
        spec: &Spec,
        allowance: Allowance,
        cost: u64,
    ) -> (Option<Gauge>, Option<Refusal>) {
        let ([a, b, c, d, e, _], wall, max) = (self.state, self.receipt.at, allowance.max);
        let now = Now { elapsed: Now::ORIGIN, wall, era: 0 };
        let word = |step: u64, before: u64, units: u128| {
            let end = (time(a, b) / step).saturating_sub(before);
            Tally { end, count: count(units), ..Tally::default() }.word()
        };
        let counted = |used: u64, cost: u64, reset: Option<u64>, full: Refusal| {
            let refusal = match max.checked_sub(cost) {
                None => Some(Refusal::Never),
                Some(most) => (max != UNLIMITED && used > most).then_some(full),
            };
            (Gauge { max, used, reset }, refusal)
        };
        let (gauge, refusal) = match spec.shape {
            Shape::Size => return (None, (cost > max).then_some(Refusal::Never)),
            Shape::Gcra { window } => {
                let level = Level {
                    rate: count(a).clamp(1, MAX_AMOUNT),
                    units: u64::try_from(d / u128::from(window)).unwrap_or(u64::MAX),
                    fraction: (d % u128::from(window)) as u64,
                };
                let rate = Gcra::new(max, allowance.burst, window);
                let word = gcra::import(0, window, level, 0, now.elapsed);
                (rate.gauge(word, now.elapsed), rate.charge(word, now.elapsed, cost).err())
            }
            Shape::Fixed { window, boost: Some(Boost { first, times }) } => {
                let boosted = Boosted { schedule: Schedule::every(window), first, times };
                let view =
                    boosted.view([c, d].map(|units| word(window, 0, units)), max, now, &NoSteps);
                (view.gauge(), view.charge(cost).err())
            }
            Shape::Fixed { .. } | Shape::Calendar { .. } => {
                let is_unopened = spec.opens_on_first_request() && c == 0;
                let left = if is_unopened { 0 } else { time(a, b).saturating_sub(wall) };
                counted(count(c), cost, Some(left), Refusal::After(left))
            }
            Shape::SlidingCounter { window } => {
                let mut words = [word(window, 0, c), word(window, 1, d)];
                words.rotate_left(sliding_counter::side(time(a, b) / window));
                let view = sliding_counter::View::new(words, window, now, &NoSteps);
                (view.gauge(max), view.charge(max, cost).err())
            }
            Shape::SlidingLog { window } => {
                let left = |seconds, nanos| (time(seconds, nanos) + window).saturating_sub(wall);
                let reset = if a == 0 { 0 } else { left(b, c) };
                counted(count(a), cost, Some(reset), Refusal::After(left(d, e)))
            }
            Shape::Interval => {
                let age = if c == 0 { u64::MAX } else { wall.saturating_sub(time(a, b)) };
                let left = allowance.every.saturating_sub(age);
                counted(left.min(1), 1, Some(left), Refusal::After(left))
            }
            Shape::Concurrency { .. } => counted(count(a), 1, None, Refusal::WhenFreed),
            Shape::Stock => counted(count(a), cost, None, Refusal::WhenFreed),
        };
        (Some(gauge), refusal)
    }
}
