//! Draws policies and options, and the policies that reloads bring.

use super::dice::Dice;
use super::meter::MOST;
use super::scenario::*;
use ratewell::Kind;

const MILLISECOND: u64 = 1_000_000;
pub const DAY: u64 = 86_400 * SECOND;
pub const YEAR: u64 = 366 * DAY;
pub const MAX_AMOUNT: u64 = 1_000_000_000_000_000;
/// Scenarios stop the clock here, in 2200.
pub const END_OF_TIME: u64 = 230 * YEAR;

pub const KINDS: [Kind; 9] = [
    Kind::Gcra,
    Kind::SlidingLog,
    Kind::SlidingCounter,
    Kind::Fixed,
    Kind::Calendar,
    Kind::Interval,
    Kind::Concurrency,
    Kind::Stock,
    Kind::Size,
];
const CHEAP_KINDS: [Kind; 6] =
    [Kind::Gcra, Kind::Gcra, Kind::Fixed, Kind::Calendar, Kind::Concurrency, Kind::Stock];
const PERIODS: [Period; 5] =
    [Period::Day, Period::Week, Period::Month, Period::Month, Period::Year];
const ZONES: [Name; 4] =
    ["America/New_York", "Asia/Kathmandu", "America/Havana", "Australia/Lord_Howe"];

pub fn setup(dice: &mut Dice, scope: Scope) -> Setup {
    let max_keys = dice.maybe(4, |dice| 1 + dice.index(6)).filter(|_| scope.caps);
    let wall = match dice.up_to(3) {
        0 => 1_704_067_200 * SECOND,
        1 => dice.any_size(YEAR),
        _ => dice.up_to(130 * YEAR),
    };
    Setup {
        wall,
        max_keys,
        keys: max_keys.map_or(dice.pick(&[1, 1, 2, 2, 3, 40]), |cap| 2 * cap as u64 + 1),
        first_key: dice.up_to(25),
        secret: dice.one_in(8) && !scope.plain,
        alerts: dice.one_in(6) && !scope.plain && max_keys.is_none(),
        statistics: dice.one_in(4),
        terms: {
            let most = if scope.plain { 4 } else { dice.pick(&[1, 2, 3, 4, 8]) };
            let names = &LIMITS[..=dice.index(most)];
            let rules = names.iter().map(|name| rule(dice, scope, name)).collect();
            let plans_by = if scope.policies && !scope.plain {
                dice.pick(&["key", "key", "user"])
            } else {
                "key"
            };
            certain_if_capped(max_keys.is_some(), terms(dice, scope, rules, plans_by))
        },
    }
}

/// A full table passes over a shadow limit, and keeps no lockout for a new key (only a boost denies
/// one with a wait). The model cannot tell when that is.
pub fn certain_if_capped(is_capped: bool, mut terms: Terms) -> Terms {
    for rule in terms.rules.iter_mut().filter(|_| is_capped) {
        rule.shadow = false;
        rule.lockout.take_if(|_| matches!(rule.shape, Shape::Fixed { boost: Some(_), .. }));
    }
    terms
}

fn terms(dice: &mut Dice, scope: Scope, rules: Vec<Rule>, plans_by: Name) -> Terms {
    let names: Vec<Name> = rules.iter().map(|rule| rule.name).collect();
    let mut plans = vec![PLANS[0]];
    let mut buckets = vec![Bucket { name: BUCKETS[0], limits: names.clone(), route_cost: None }];
    if scope.policies {
        plans.extend(&PLANS[1..2 + dice.index(2)]);
        plans.rotate_left(dice.index(2));
        for &name in &BUCKETS[1..=dice.index(3)] {
            let mut limits: Vec<Name> = names.iter().copied().filter(|_| !dice.one_in(3)).collect();
            if dice.one_in(2) {
                limits.reverse();
            }
            let route_cost = dice.maybe(2, |dice| (dice.pick(&rules).unit, dice.up_to(3)));
            buckets.push(Bucket { name, limits, route_cost });
        }
    }
    Terms { plans, plans_by, rules, buckets }
}

fn window(dice: &mut Dice) -> u64 {
    match dice.up_to(3) {
        0 | 1 => dice.pick(&[SECOND, 10 * SECOND, 60 * SECOND]),
        2 => dice.pick(&[MILLISECOND, MILLISECOND + 1, 7 * SECOND - 1, DAY, YEAR - 1, YEAR]),
        _ => MILLISECOND + dice.any_size(YEAR - MILLISECOND),
    }
}

/// The units that come to 2^`bits` when multiplied by `window`. GCRA is exact up to 2^95.
pub fn gcra_level(window: u64, bits: u32) -> u64 {
    ((1_u128 << bits) / u128::from(window)).try_into().unwrap_or(u64::MAX)
}

/// A max or burst.
fn amount(dice: &mut Dice, shape: Shape) -> u64 {
    let most = match shape {
        Shape::Gcra { window } => gcra_level(window, 94).min(MAX_AMOUNT),
        Shape::Log { .. } => 1_000_000,
        Shape::Concurrency => 1_000_000_000,
        Shape::Fixed { boost: Some(Boost { times: 1_000, .. }), .. } => MOST as u64 / 999,
        _ => MAX_AMOUNT,
    };
    match dice.up_to(23) {
        0..10 => 1 + dice.up_to(5),
        10..16 => 1 + dice.up_to(99),
        16..20 => dice.any_size(most),
        20 => most,
        21 => 0,
        _ => UNLIMITED,
    }
}

/// GCRA keeps these rates exactly, and those above 2^32 only if they never change. Its
/// own tests hold the others to the bound on rounding.
pub fn max(dice: &mut Dice, is_constant: bool, shape: Shape) -> u64 {
    match (shape, amount(dice, shape)) {
        (Shape::Interval, _) => 1,
        (Shape::Gcra { window }, max @ 131_072..=MAX_AMOUNT) => {
            let may_be_huge = window % MILLISECOND == 0 && is_constant;
            let max = if may_be_huge { max } else { max.min(1 << 32) };
            max - max % 10_u64.pow(max.ilog10() - 4)
        }
        (_, max) => max,
    }
}

fn allowances(dice: &mut Dice, scope: Scope, shape: Shape, every: [u64; 3]) -> [Allowance; 3] {
    let has_burst = shape.kind() == Kind::Gcra && dice.one_in(2);
    every.map(|every| Allowance {
        max: max(dice, !scope.policies, shape),
        burst: has_burst.then(|| amount(dice, shape)),
        every,
    })
}

fn count(dice: &mut Dice, shape: Shape) -> Option<Count> {
    let can_count_failures = !matches!(shape, Shape::Stock | Shape::Concurrency | Shape::Size);
    let counts =
        &[Count::All, Count::Success, Count::Failure][..2 + usize::from(can_count_failures)];
    dice.maybe(2, |dice| dice.pick(counts))
}

fn lockout(dice: &mut Dice, shape: Shape) -> Option<u64> {
    let fits = !matches!(shape, Shape::Interval | Shape::Stock | Shape::Concurrency | Shape::Size);
    dice.maybe(4, window).filter(|_| fits)
}

fn rule(dice: &mut Dice, scope: Scope, name: Name) -> Rule {
    let window = window(dice);
    let kinds: &[Kind] = if scope.plain && !dice.one_in(8) { &CHEAP_KINDS } else { &KINDS };
    let shape = match scope.only.unwrap_or_else(|| dice.pick(kinds)) {
        Kind::Gcra => Shape::Gcra { window },
        Kind::SlidingLog => Shape::Log { window },
        Kind::SlidingCounter => Shape::Counter { window },
        Kind::Fixed if dice.one_in(3) => Shape::FirstRequest { window },
        Kind::Fixed => Shape::Fixed {
            window,
            boost: dice.maybe(2, |dice| Boost {
                first: dice.pick(&[window / 2, window / 2, window / 6, window - 1, window, 1]),
                times: dice.pick(&[2, 2, 3, 1, 1_000]),
            }),
        },
        Kind::Calendar => {
            let zone = dice.maybe(4, |dice| dice.pick(&ZONES));
            let billing = zone.is_none() && dice.one_in(2);
            Shape::Calendar { period: dice.pick(&PERIODS), zone, billing }
        }
        Kind::Interval => Shape::Interval,
        Kind::Concurrency => Shape::Concurrency,
        Kind::Stock => Shape::Stock,
        _ => Shape::Size,
    };
    let (subjects, units) = if scope.policies { (3, 3) } else { (1, 1) };
    let per = if dice.one_in(2) { dice.pick(&SUBJECTS[..subjects]) } else { SUBJECTS[0] };
    let per = if scope.policies && dice.one_in(6) { dice.pick(&COMBINATIONS) } else { per };
    // The plan that a reload may remove never has the longest interval. If it had, what is
    // remembered when it comes back would depend on when keys are reclaimed.
    let every = [window, if dice.one_in(2) { self::window(dice) } else { window }, window];
    let lockout = lockout(dice, shape).filter(|_| !scope.plain);
    let rule = Rule {
        name,
        shape,
        per: if dice.one_in(12) { GLOBAL } else { per },
        unit: if dice.one_in(3) { dice.pick(&UNITS[..units]) } else { UNITS[0] },
        allowances: allowances(dice, scope, shape, every),
        count: count(dice, shape),
        lockout,
        shadow: lockout.is_none() && dice.one_in(8),
    };
    if scope.plain {
        Rule { per: SUBJECTS[0], unit: UNITS[0], shadow: false, ..rule }
    } else {
        rule
    }
}

pub fn reload(dice: &mut Dice, scope: Scope, old: &Terms) -> Terms {
    let mut rules = Vec::new();
    for name in LIMITS {
        let kept = old.rule(name).cloned();
        rules.extend(match (kept, dice.up_to(9)) {
            (None, 9) => Some(rule(dice, scope, name)),
            (None, _) | (_, 9) => None,
            (Some(kept), 8) => {
                // The same name for something else.
                let other = rule(dice, scope, name);
                let differs = other.per != kept.per || other.shape.kind() != kept.shape.kind();
                Some(if differs { other } else { kept })
            }
            (Some(kept), 7) => {
                let (lockout, count) = (lockout(dice, kept.shape), count(dice, kept.shape));
                let shadow = !kept.shadow && lockout.is_none();
                Some(Rule { shadow, lockout, count, unit: dice.pick(&UNITS), ..kept })
            }
            (Some(mut kept), 6) => {
                match &mut kept.shape {
                    Shape::Fixed { boost: Some(Boost { times: times @ ..10, .. }), .. } => {
                        *times = 2 + dice.up_to(2);
                    }
                    Shape::Gcra { window } | Shape::Log { window } | Shape::Counter { window } => {
                        *window = self::window(dice);
                        kept.allowances = allowances(dice, scope, kept.shape, [0; 3]);
                    }
                    Shape::Calendar { zone: None, billing, .. } => *billing = true,
                    &mut Shape::FirstRequest { window } => {
                        kept.shape = Shape::Fixed { window, boost: None };
                    }
                    _ => {}
                }
                Some(kept)
            }
            (Some(kept), 3..6) => {
                let every = kept.allowances.map(|allowance| allowance.every);
                Some(Rule { allowances: allowances(dice, scope, kept.shape, every), ..kept })
            }
            (kept, _) => kept,
        });
    }
    if rules.is_empty() {
        rules = old.rules.clone();
    }
    let turn = dice.index(rules.len());
    rules.rotate_left(turn);
    let plans_by = if dice.one_in(8) { dice.pick(&SUBJECTS) } else { old.plans_by };
    terms(dice, scope, rules, plans_by)
}
