//! The bounds that the docs promise, checked on the history of answers alone. Nothing here keeps a
//! level or a count, so a mistake that the library and the model share still shows.

use crate::harness::dice::Dice;
use crate::harness::scenario::{PLANS, SECOND, instant};
use jiff::{Timestamp, tz::TimeZone};
use ratewell::{Engine, Limit, ManualClock, Options, OwnedGrant, Policy, Request};
use std::time::Duration;

const WINDOW: u64 = 20 * SECOND;
const LENGTH: Duration = Duration::from_nanos(WINDOW);
const DAY: u64 = 86_400 * SECOND;
const START: u64 = 1_706_659_200 * SECOND;
/// Of each plan.
const MAXES: [u64; 3] = [20, 7, 50];

#[derive(Clone, Copy, Debug)]
enum What {
    /// Units that a check admitted, or that a settlement added.
    Charged(u64),
    Denied,
    /// Units of the charge at this place in the history.
    Refunded(usize, u64),
    Assigned,
}

#[derive(Clone, Copy, Debug)]
struct Event {
    at: u64,
    /// That of the plan in force after it, or of the grant that it settles if that is more.
    max: u64,
    is_check: bool,
    what: What,
}

/// All that one key asked of one limit, and the answers.
struct History {
    engine: Engine,
    clock: ManualClock,
    now: u64,
    max: u64,
    events: Vec<Event>,
}

/// A grant, the place of its charge in the history, and its cost.
struct Held(OwnedGrant, usize, u64);

impl History {
    fn new(limit: Limit) -> Self {
        let clock = ManualClock::new(instant(START));
        let policy = Policy::builder().plans(PLANS).limit(limit).build().unwrap();
        let engine = Engine::with_options(policy, Options::new().clock(&clock)).unwrap();
        Self { engine, clock, now: START, max: MAXES[0], events: Vec::new() }
    }

    fn note(&mut self, is_check: bool, what: What) {
        self.events.push(Event { at: self.now, max: self.max, is_check, what });
    }

    fn take(&mut self, cost: u64) -> Option<Held> {
        let request = Request::new(self.engine.bucket("default").unwrap())
            .subject(self.engine.subject("key").unwrap(), "ann")
            .cost(self.engine.unit("requests").unwrap(), cost);
        let grant = self.engine.check(request).map(|grant| grant.into_owned()).ok();
        self.note(true, if grant.is_some() { What::Charged(cost) } else { What::Denied });
        Some(Held(grant?, self.events.len() - 1, cost))
    }

    /// Takes units one by one until a denial, and gives their number.
    fn take_all(&mut self) -> usize {
        std::iter::from_fn(|| self.take(1)).take(200).count()
    }

    fn settle(&mut self, Held(grant, place, cost): Held, real: u64) {
        match real {
            0 => grant.refund(),
            _ => grant.settle(real).unwrap(),
        }
        let refunded = What::Refunded(place, cost.saturating_sub(real));
        let what = if real > cost { What::Charged(real - cost) } else { refunded };
        let max = if real > cost { self.max.max(self.events[place].max) } else { self.max };
        self.events.push(Event { at: self.now, max, is_check: false, what });
    }

    fn assign(&mut self, plan: usize) {
        self.engine.assign("ann", self.engine.plan(PLANS[plan]).unwrap()).unwrap();
        self.max = MAXES[plan];
        self.note(false, What::Assigned);
    }

    fn wait(&mut self, nanos: u64) {
        self.clock.advance(Duration::from_nanos(nanos));
        self.now += nanos;
    }

    /// One random step. If `is_single`, each request takes 1 and each grant is refunded or held.
    fn step(&mut self, dice: &mut Dice, held: &mut Vec<Held>, window: u64, is_single: bool) {
        match dice.up_to(15) {
            0..3 => held.extend(self.take(1)),
            3..7 if is_single => held.extend(self.take(1)),
            3..6 => held.extend(self.take(1 + dice.up_to(self.max / 2))),
            6 => drop(self.take_all()),
            7..11 if !held.is_empty() => {
                let grant = held.swap_remove(dice.index(held.len()));
                let real = if is_single || dice.one_in(2) { 0 } else { dice.up_to(grant.2 + 3) };
                self.settle(grant, real);
            }
            11 => self.assign(dice.index(PLANS.len())),
            12 => self.wait(window - self.now % window - dice.up_to(1)),
            13 => self.wait(window / 20 * dice.up_to(21)),
            _ => self.wait(dice.any_size(window / 2)),
        }
    }
}

/// The units of the charges that `counts` picks by place and time, less all refunds of them.
fn kept(events: &[Event], counts: impl Fn(usize, u64) -> bool) -> u64 {
    events.iter().enumerate().fold(0, |kept, (place, event)| match event.what {
        What::Charged(units) if counts(place, event.at) => kept + units,
        What::Refunded(of, units) if counts(of, events[of].at) => kept - units,
        _ => kept,
    })
}

/// For spans that end with the last event: an amount, and the most that it may be.
type Bound = fn(&[Event], Event) -> Vec<(u64, u64)>;

/// Holds each admission of random histories to `bound`, which some must reach exactly.
fn holds(limit: Limit, window: u64, is_single: bool, bound: Bound) {
    holds_in(|| History::new(limit.clone()), window, is_single, bound);
}

fn holds_in(new: impl Fn() -> History, window: u64, is_single: bool, bound: Bound) {
    let mut reached = 0;
    for seed in 0..40_u8 {
        let mut history = new();
        let (seeds, mut held) = ([seed], Vec::new());
        let mut dice = Dice::new(&seeds);
        while history.events.len() < 300 {
            history.step(&mut dice, &mut held, window, is_single);
        }
        reached += usize::from(assert_within(&history.events, bound));
    }
    assert!(reached >= 10, "only {reached} histories reached the bound");
}

/// Whether an admission reached the bound.
fn assert_within(events: &[Event], bound: Bound) -> bool {
    let mut reached = false;
    for (place, &last) in events.iter().enumerate() {
        if last.is_check && matches!(last.what, What::Charged(_)) {
            for (amount, most) in bound(&events[..=place], last) {
                assert!(amount <= most, "{amount} is over {most} after {:?}", &events[..=place]);
                reached |= amount == most;
            }
        }
    }
    reached
}

fn by_plan(limit: impl Fn(u64) -> Limit) -> Limit {
    PLANS
        .into_iter()
        .zip(MAXES)
        .fold(limit(MAXES[0]), |limit, (plan, max)| limit.max_for(plan, max))
}

/// In every span: the burst, what drains in it, and what is refunded in it of earlier charges.
/// Amounts are multiplied by the window, to keep them whole.
fn gcra_bound(events: &[Event], last: Event) -> Vec<(u64, u64)> {
    // Until the next check, the level may drain at the rate of any plan since the last.
    let mut rate = 0;
    let rates = events.iter().map(|event| {
        rate = if event.is_check { event.max } else { event.max.max(rate) };
        rate
    });
    let rates: Vec<u64> = rates.collect();
    // What is refunded of a charge within the span is not kept, so all refunds count alike.
    let (mut charged, mut allowed, mut until) = (0, last.max * WINDOW, last.at);
    let span_from = |(event, rate): (&Event, u64)| {
        allowed += rate * (until - event.at);
        until = event.at;
        match event.what {
            What::Charged(units) => charged += units * WINDOW,
            What::Refunded(_, units) => allowed += units * WINDOW,
            What::Denied | What::Assigned => {}
        }
        (charged, allowed)
    };
    events.iter().zip(rates).rev().map(span_from).collect()
}

fn trailing_window(events: &[Event], last: Event) -> u64 {
    kept(events, |_, at| last.at - at < WINDOW)
}

fn aligned_window(events: &[Event], last: Event) -> Vec<(u64, u64)> {
    vec![(kept(events, |_, at| at / WINDOW == last.at / WINDOW), last.max)]
}

fn ever(events: &[Event], last: Event) -> Vec<(u64, u64)> {
    vec![(kept(events, |_, _| true), last.max)]
}

#[test]
fn gcra() {
    holds(by_plan(|max| Limit::gcra(max, LENGTH)), WINDOW, false, gcra_bound);
}

#[test]
fn a_late_refund_adds_to_the_burst_of_a_gcra_and_not_to_a_log() {
    let play = |limit, wait| {
        let mut history = History::new(limit);
        let [first, second] = [10, 10].map(|cost| history.take(cost).unwrap());
        history.settle(first, 0);
        history.wait(wait);
        let before = history.take_all();
        history.settle(second, 0);
        ([before, history.take_all()], history.events)
    };
    let (taken, events) = play(Limit::gcra(20, LENGTH), 10 * SECOND);
    assert_eq!(taken, [20, 10]);
    assert!(assert_within(&events, gcra_bound));
    assert_eq!(play(Limit::sliding_log(20, LENGTH), 10 * SECOND).0, [10, 10]);
    assert_eq!(play(Limit::sliding_log(20, LENGTH), WINDOW).0, [20, 0]);
}

#[test]
fn sliding_log() {
    let bound: Bound = |events, last| vec![(trailing_window(events, last), last.max)];
    holds(by_plan(|max| Limit::sliding_log(max, LENGTH)), WINDOW, false, bound);
}

#[test]
fn sliding_counter() {
    holds(by_plan(|max| Limit::sliding_counter(max, LENGTH)), WINDOW, false, aligned_window);
}

#[test]
fn fixed() {
    holds(by_plan(|max| Limit::fixed(max, LENGTH)), WINDOW, false, aligned_window);
}

#[test]
fn fixed_with_a_boost() {
    let limit = |max| Limit::fixed(max, LENGTH).boost(LENGTH / 4, 3);
    holds(by_plan(limit), WINDOW, false, |events, last| {
        let start = last.at - last.at % WINDOW;
        let boost_ends = start + WINDOW / 4;
        // The pool was spent under whichever plans were in force while it lasted.
        let plans = events.iter().filter(|event| (start..boost_ends).contains(&event.at));
        let pool = 2 * plans.map(|event| event.max).max().unwrap_or(0);
        vec![
            (kept(events, |_, at| at >= start), pool + last.max),
            (kept(events, |_, at| at >= boost_ends), last.max),
        ]
    });
}

#[test]
fn fixed_from_the_first_request() {
    let limit = |max| Limit::fixed(max, LENGTH).anchor_first_request();
    holds(by_plan(limit), WINDOW, false, |events, last| {
        let mut opened = None;
        for (place, event) in events.iter().enumerate() {
            let is_open = |first: usize| {
                event.at - events[first].at < WINDOW
                    && kept(&events[..place], |place, _| place >= first) > 0
            };
            if matches!(event.what, What::Charged(_)) && !opened.is_some_and(is_open) {
                opened = Some(place);
            }
        }
        vec![(kept(events, |place, _| Some(place) >= opened), last.max)]
    });
}

#[test]
fn calendar() {
    holds(by_plan(Limit::monthly), 30 * DAY, false, |events, last| {
        let month = |at: u64| {
            let time = Timestamp::from_nanosecond(at.into()).unwrap();
            TimeZone::UTC.to_datetime(time).date().first_of_month()
        };
        let this_month = month(last.at);
        vec![(kept(events, |_, at| last.at - at < 31 * DAY && month(at) == this_month), last.max)]
    });
}

#[test]
fn billing_period() {
    const OFFSET: u64 = 5_000 * SECOND;
    let anchored = || {
        let history = History::new(by_plan(|max| Limit::daily(max).anchor_billing()));
        history.engine.set_anchor("ann", instant(START - 400 * DAY + OFFSET)).unwrap();
        history
    };
    holds_in(anchored, DAY, false, |events, last| {
        vec![(kept(events, |_, at| (at - OFFSET) / DAY == (last.at - OFFSET) / DAY), last.max)]
    });
}

#[test]
fn moving_a_billing_anchor_forgives_nothing() {
    for seed in 0..40_u8 {
        let (seeds, mut history) = ([seed], History::new(Limit::monthly(5).anchor_billing()));
        let mut dice = Dice::new(&seeds);
        let mut move_anchor = |history: &History| {
            let anchor = instant(START - 40 * DAY + dice.up_to(80 * DAY));
            history.engine.set_anchor("ann", anchor).unwrap();
        };
        for _ in 0..4 {
            move_anchor(&history);
            assert_eq!(history.take_all(), 5);
            let usage = history.engine.usage(history.engine.subject("key").unwrap(), "ann");
            let mut left = usage[0].reset_after().unwrap().as_nanos() as u64;
            while left > 1 {
                move_anchor(&history);
                history.wait(left / 2);
                left -= left / 2;
                assert_eq!(history.take_all(), 0);
            }
            history.wait(left);
        }
    }
}

#[test]
fn interval() {
    let bound: Bound = |events, last| vec![(trailing_window(events, last), 1)];
    holds(Limit::interval(LENGTH), WINDOW, true, bound);
}

#[test]
fn concurrency() {
    holds(by_plan(Limit::concurrent), WINDOW, true, ever);
}

#[test]
fn stock() {
    holds(by_plan(Limit::stock), WINDOW, false, ever);
}
