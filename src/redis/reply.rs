//! What the deciding script says of each limit, worked out by the in-process algorithms.

use super::call::SECOND;
use super::connection::failed;
use crate::algorithm::gcra::{self, Level};
use crate::algorithm::window::Tally;
use crate::algorithm::{Eras, Now, Refusal, Rule, count::Count, interval, sliding_counter};
use crate::bounds::{MAX_AMOUNT, MAX_COUNT, MAX_TIME, UNLIMITED};
use crate::decide::rule_of;
use crate::error::Error;
use crate::policy::{Allowance, Spec};
use crate::status::Gauge;

/// One limit's line of a reply.
#[derive(Clone)]
pub(super) struct Reading {
    pub(super) rule: Rule,
    pub(super) wall: u64,
    pub(super) charged: bool,
    /// What was asked, or what a lease took.
    pub(super) cost: u64,
    pub(super) refusal: Option<Refusal>,
    pub(super) gauge: Option<Gauge>,
    /// All that a refund needs, as the script wrote it.
    pub(super) receipt: String,
}

/// The server has one clock, and repairs windows that a step back leaves ahead.
struct NoSteps;

impl Eras for NoSteps {
    fn ended(&self, _: u16) -> Option<u64> {
        None
    }
}

fn unreadable() -> Error {
    failed("a script's reply makes no sense")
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
    seconds.saturating_mul(SECOND.into()).saturating_add(nanos).min((MAX_TIME + (1 << 56)).into())
        as u64
}

fn count(number: u128) -> u64 {
    number.min(MAX_COUNT.into()) as u64
}

/// The time and the place of the plan, from a reply's first line.
pub(super) fn head(line: &str) -> Result<(u64, usize), Error> {
    let [seconds, nanos, plan] = numbers(line)?;
    Ok((time(seconds, nanos).min(MAX_TIME), (plan as usize).checked_sub(1).ok_or_else(unreadable)?))
}

impl Reading {
    pub(super) fn of(
        line: Option<&str>,
        spec: &Spec,
        plan: usize,
        wall: u64,
    ) -> Result<Self, Error> {
        let line = line.ok_or_else(unreadable)?;
        let [verdict, max, _life, cost, _added, _pooled, state @ ..] = numbers::<11>(line)?;
        let max = if max == u128::MAX { UNLIMITED } else { count(max).min(MAX_AMOUNT) };
        let rule =
            rule_of(spec, Allowance { max, ..*spec.allowances.get(plan).ok_or_else(unreadable)? });
        let cost = u64::try_from(cost).unwrap_or(UNLIMITED);
        let (gauge, tested) = judge(&rule, state, wall, cost);
        // The script's verdict stands. It differs only for a cost too large for its numbers.
        let refusal = (verdict == 2).then(|| tested.err().unwrap_or(Refusal::Never));
        let receipt = line.splitn(3, ' ').nth(2).unwrap_or_default().replace('-', "");
        Ok(Self { rule, wall, charged: verdict == 1, cost, refusal, gauge, receipt })
    }
}

fn judge(
    rule: &Rule,
    [a, b, c, d, e]: [u128; 5],
    wall: u64,
    cost: u64,
) -> (Option<Gauge>, Result<(), Refusal>) {
    let now = Now { elapsed: Now::ORIGIN, wall, era: 0 };
    let window = |step: u64, before: u64, units: u128| {
        Tally {
            end: (time(a, b) / step).saturating_sub(before),
            count: count(units),
            ..Tally::default()
        }
        .word()
    };
    let held = |max, cost| {
        (
            Gauge { max, used: count(a), reset: None },
            Count::of(0).holding(count(a)).charge(max, cost).map(drop),
        )
    };
    let (gauge, tested) = match *rule {
        Rule::Size { max } => return (None, if cost > max { Err(Refusal::Never) } else { Ok(()) }),
        Rule::Gcra(ref rate) => {
            let (units, fraction) =
                (d / u128::from(rate.window()), (d % u128::from(rate.window())) as u64);
            let level = Level {
                rate: count(a).clamp(1, MAX_AMOUNT),
                units: u64::try_from(units).unwrap_or(u64::MAX),
                fraction,
            };
            let word = gcra::import(0, rate.window(), level, 0, now.elapsed);
            (rate.gauge(word, now.elapsed), rate.charge(word, now.elapsed, cost).map(drop))
        }
        Rule::FirstRequest { window: step, max } => {
            let open = crate::algorithm::window::Schedule::every(step).open(
                window(step, 0, c),
                now,
                &NoSteps,
            );
            (open.gauge(max), open.charge(max, cost).map(drop))
        }
        Rule::Window { ref schedule, max } | Rule::Billing { ref schedule, max } => {
            let open = schedule.open(window(schedule.step(), 0, c), now, &NoSteps);
            (open.gauge(max), open.charge(max, cost).map(drop))
        }
        Rule::Boosted { ref boosted, max } => {
            let view = boosted.view(
                [c, d].map(|units| window(boosted.schedule.step(), 0, units)),
                max,
                now,
                &NoSteps,
            );
            (view.gauge(), view.charge(cost).map(drop))
        }
        Rule::SlidingCounter { window: step, max } => {
            let mut words = [window(step, 0, c), window(step, 1, d)];
            words.rotate_left(sliding_counter::side(time(a, b) / step));
            let view = sliding_counter::View::new(words, step, now, &NoSteps);
            (view.gauge(max), view.charge(max, cost).map(drop))
        }
        Rule::SlidingLog { window, max } => {
            let expires_in = |seconds, nanos| (time(seconds, nanos) + window).saturating_sub(wall);
            let gauge = Gauge {
                max,
                used: count(a),
                reset: Some(if a == 0 { 0 } else { expires_in(b, c) }),
            };
            (gauge, Err(if cost > max { Refusal::Never } else { Refusal::After(expires_in(d, e)) }))
        }
        Rule::Interval { every } => {
            let age = wall.saturating_sub(time(a, b));
            let word =
                interval::with_last(0, if c == 0 { 0 } else { now.elapsed.saturating_sub(age) });
            (
                interval::gauge(word, every, now.elapsed),
                interval::charge(word, every, now.elapsed).map(drop),
            )
        }
        Rule::Permits { max } => held(max, 1),
        Rule::Stock { max } => held(max, cost),
    };
    (Some(gauge), tested)
}
