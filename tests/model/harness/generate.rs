//! Draws setups and steps. A step is drawn with an eye on the model, so that it lands on edges.

use super::dice::Dice;
use super::meter::MOST;
use super::model::{Bill, Model};
use super::scenario::*;
use ratewell::Kind;

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1_000 * MILLISECOND;
const DAY: u64 = 86_400 * SECOND;
const YEAR: u64 = 366 * DAY;
const MAX_AMOUNT: u64 = 1_000_000_000_000_000;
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
        keys: max_keys.map_or(dice.pick(&[1, 1, 2, 2, 3, 40]), |cap| 2 * cap as u16 + 1),
        first_key: dice.up_to(19) as KeyId,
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
            without_shadows_if(max_keys.is_some(), terms(dice, scope, rules, plans_by))
        },
    }
}

/// A shadow limit with no room for a key is passed over, and the model cannot tell when that is.
fn without_shadows_if(is_capped: bool, mut terms: Terms) -> Terms {
    terms.rules.iter_mut().for_each(|rule| rule.shadow &= !is_capped);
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
fn gcra_level(window: u64, bits: u32) -> u64 {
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

/// GCRA keeps these rates exactly. Its own tests hold the others to the bound on rounding.
fn max(dice: &mut Dice, scope: Scope, shape: Shape) -> u64 {
    match (shape, amount(dice, shape)) {
        (Shape::Interval, _) => 1,
        (Shape::Gcra { window }, max @ 131_072..=MAX_AMOUNT) => {
            let may_be_huge = window % MILLISECOND == 0 && !scope.policies;
            let max = if may_be_huge { max } else { max.min(1 << 32) };
            max - max % 10_u64.pow(max.ilog10() - 4)
        }
        (_, max) => max,
    }
}

fn allowances(dice: &mut Dice, scope: Scope, shape: Shape, every: [u64; 3]) -> [Allowance; 3] {
    let has_burst = shape.kind() == Kind::Gcra && dice.one_in(2);
    every.map(|every| Allowance {
        max: max(dice, scope, shape),
        burst: has_burst.then(|| amount(dice, shape)),
        every,
    })
}

fn rule(dice: &mut Dice, scope: Scope, name: Name) -> Rule {
    let window = window(dice);
    let kinds: &[Kind] = if scope.plain && !dice.one_in(8) { &CHEAP_KINDS } else { &KINDS };
    let shape = match scope.only.unwrap_or_else(|| dice.pick(kinds)) {
        Kind::Gcra => Shape::Gcra { window },
        Kind::SlidingLog => Shape::Log { window },
        Kind::SlidingCounter => Shape::Counter { window },
        Kind::Fixed => Shape::Fixed {
            window,
            boost: dice.maybe(2, |dice| Boost {
                first: dice.pick(&[window / 2, window / 2, window / 6, window - 1, window, 1]),
                times: dice.pick(&[2, 2, 3, 1, 1_000]),
            }),
        },
        Kind::Calendar => Shape::Calendar {
            period: dice.pick(&[Period::Day, Period::Week, Period::Month]),
            zone: dice.maybe(3, |dice| dice.pick(&ZONES)),
        },
        Kind::Interval => Shape::Interval,
        Kind::Concurrency => Shape::Concurrency,
        Kind::Stock => Shape::Stock,
        _ => Shape::Size,
    };
    let (subjects, units) = if scope.policies { (3, 3) } else { (1, 1) };
    let per = if dice.one_in(2) { dice.pick(&SUBJECTS[..subjects]) } else { SUBJECTS[0] };
    // The plan that a reload may remove never has the longest interval. If it had, what is
    // remembered when it comes back would depend on when keys are reclaimed.
    let every = [window, if dice.one_in(2) { self::window(dice) } else { window }, window];
    let rule = Rule {
        name,
        shape,
        per: if dice.one_in(12) { GLOBAL } else { per },
        unit: if dice.one_in(3) { dice.pick(&UNITS[..units]) } else { UNITS[0] },
        allowances: allowances(dice, scope, shape, every),
        count_success: dice.maybe(3, |dice| dice.one_in(2)),
        shadow: dice.one_in(10),
    };
    if scope.plain {
        Rule { per: SUBJECTS[0], unit: UNITS[0], shadow: false, ..rule }
    } else {
        rule
    }
}

fn reload(dice: &mut Dice, scope: Scope, old: &Terms) -> Terms {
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
            (Some(kept), 7) => Some(Rule { shadow: !kept.shadow, unit: dice.pick(&UNITS), ..kept }),
            (Some(mut kept), 6) => {
                match &mut kept.shape {
                    Shape::Fixed { boost: Some(Boost { times: times @ ..10, .. }), .. } => {
                        *times = 2 + dice.up_to(2);
                    }
                    Shape::Gcra { window } | Shape::Log { window } | Shape::Counter { window } => {
                        *window = self::window(dice);
                        kept.allowances = allowances(dice, scope, kept.shape, [0; 3]);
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

/// Draws the next step of a scenario.
pub struct Author<'a> {
    pub dice: Dice<'a>,
    pub scope: Scope,
    pub setup: &'a Setup,
    pub model: &'a Model,
}

impl Author<'_> {
    pub fn step(&mut self, held: &[&Bill]) -> Step {
        match self.dice.up_to(31) {
            0..7 => Step::Check(self.ask(), Some(Ending::Success)),
            7..9 => {
                let ask = self.ask();
                let ending = self.ending(&self.model.bill(&ask));
                Step::Check(ask, Some(ending))
            }
            9..13 if !held.is_empty() => {
                let place = self.dice.index(held.len());
                Step::End(place, self.ending(held[place]))
            }
            9..17 => Step::Check(self.ask(), None),
            17..19 => Step::Retry(self.ask()),
            19 => Step::Peek(self.ask()),
            20 => Step::Batch((0..self.dice.up_to(4)).map(|_| self.ask()).collect()),
            21 => Step::Inspect(self.subject(), self.key()),
            22 if self.scope.wall_steps && self.dice.one_in(2) => Step::JumpWall(self.delay()),
            22..27 => Step::Advance(self.delay()),
            27 => Step::Change(self.account_change()),
            _ if !self.scope.policies => Step::Check(self.ask(), Some(Ending::Success)),
            28 if self.scope.reloads => {
                let terms = reload(&mut self.dice, self.scope, &self.model.terms);
                let terms = without_shadows_if(self.setup.max_keys.is_some(), terms);
                Step::Change(Change::Reload(terms))
            }
            _ => Step::Change(self.plan_change()),
        }
    }

    fn key(&mut self) -> KeyId {
        self.setup.first_key + self.dice.index(self.setup.keys.into()) as KeyId
    }

    fn subject(&mut self) -> Name {
        if self.scope.policies { self.dice.pick(&SUBJECTS) } else { SUBJECTS[0] }
    }

    fn rule(&mut self) -> Rule {
        self.dice.pick(&self.model.terms.rules)
    }

    /// A request with a cost of 1 in every unit.
    fn plain_ask(&mut self) -> Ask {
        let mut ask = Ask {
            bucket: BUCKETS[0],
            by_route: false,
            plan: None,
            subjects: vec![(SUBJECTS[0], self.key())],
            costs: vec![(UNITS[0], 1)],
        };
        if self.scope.policies {
            ask.bucket = self.dice.maybe(3, |dice| dice.pick(&BUCKETS)).unwrap_or(BUCKETS[0]);
            ask.by_route = self.dice.one_in(3);
            ask.plan = self.dice.maybe(6, |dice| dice.pick(&PLANS));
            ask.subjects = SUBJECTS.map(|subject| (subject, self.key())).into();
            ask.costs = UNITS.map(|unit| (unit, 1)).into();
        }
        ask
    }

    fn ask(&mut self) -> Ask {
        let mut ask = self.plain_ask();
        let statuses = self.model.report(&self.model.bill(&ask)).statuses;
        for (unit, cost) in &mut ask.costs {
            let edges: Vec<u64> = (self.model.terms.rules.iter().filter(|rule| rule.unit == *unit))
                .flat_map(|rule| match statuses.iter().find(|(name, _)| *name == rule.name) {
                    Some((_, it)) => it.max.map(|max| [max, max.saturating_sub(it.used)]),
                    None => Some([rule.allowances[0].max; 2]),
                })
                .flatten()
                .collect();
            *cost = self.cost(&edges);
        }
        if self.scope.policies {
            ask.costs.retain(|_| !self.dice.one_in(5));
            ask.subjects.retain(|_| !self.dice.one_in(30));
        }
        ask
    }

    fn cost(&mut self, edges: &[u64]) -> u64 {
        let edge = if edges.is_empty() { 5 } else { self.dice.pick(edges) };
        match self.dice.up_to(23) {
            0..9 => 1,
            9..12 => self.dice.up_to(3),
            12..16 => self.dice.up_to(edge),
            16..19 => edge,
            19 => edge.saturating_add(1),
            20 => edge.saturating_sub(1),
            21 => edge / 3,
            22 => self.dice.any_size(u64::MAX),
            _ => self.dice.pick(&[u64::MAX, MAX_AMOUNT, MOST as u64, 1 << 32, 1 << 63, 0]),
        }
    }

    fn ending(&mut self, grant: &Bill) -> Ending {
        match self.dice.up_to(5) {
            _ if self.model.refund_is_uncertain(grant) => Ending::Success,
            0 => Ending::Success,
            1 => Ending::Failure,
            2 | 3 => Ending::Refund,
            _ => {
                let unit = self.rule().unit;
                let cost = grant.costs.get(unit).copied().unwrap_or(0);
                let mut real = self.cost(&[cost, cost, cost.saturating_mul(3)]);
                for item in &grant.items {
                    if let Shape::Gcra { window } = item.rule.shape {
                        real = real.min(gcra_level(window, 84));
                    }
                }
                Ending::Settle(unit, real)
            }
        }
    }

    fn delay(&mut self) -> u64 {
        let ask = self.plain_ask();
        let statuses = self.model.report(&self.model.bill(&ask)).statuses;
        let mut edges: Vec<u64> = statuses.iter().filter_map(|(_, it)| it.reset).collect();
        edges.push(match self.rule().shape {
            Shape::Fixed { window, boost: Some(Boost { first, .. }) } => {
                (first + window - self.model.now.wall as u64 % window) % window
            }
            Shape::Gcra { window } | Shape::Log { window } | Shape::Counter { window } => window,
            _ => SECOND,
        });
        let edge = self.dice.pick(&edges).min(3 * YEAR);
        match self.dice.up_to(11) {
            0..3 => self.dice.up_to(edge / 4),
            3..5 => self.dice.up_to(edge),
            5 | 6 => edge,
            7 | 8 => edge.saturating_sub(1),
            9 => self.dice.up_to(3 * edge),
            10 => self.dice.up_to(2),
            _ => self.dice.any_size(3 * YEAR),
        }
    }

    fn instant(&mut self) -> Option<u64> {
        let now = self.model.now.wall as u64;
        match self.dice.up_to(4) {
            0 | 1 => None,
            2 => Some(now.saturating_sub(self.dice.up_to(1))),
            _ => Some(now + self.delay()),
        }
    }

    fn account_change(&mut self) -> Change {
        let (rule, key) = (self.rule(), self.key());
        let (limit, max) = (rule.name, rule.allowances[0].max);
        match self.dice.up_to(if rule.shape == Shape::Stock { 9 } else { 4 }) {
            0..3 => Change::Reset { limit, key },
            3 => Change::ResetKey { subject: self.subject(), key },
            4..8 => Change::Release { limit, key, amount: self.cost(&[max]) },
            _ => Change::SetStock { limit, key, held: self.cost(&[max]) },
        }
    }

    fn plan_change(&mut self) -> Change {
        let (rule, key) = (self.rule(), self.key());
        match self.dice.up_to(9) {
            0..5 => Change::Assign { key, plan: self.dice.pick(&PLANS), from: self.instant() },
            5 => Change::Unassign { key },
            6 => Change::RemoveOverride { limit: rule.name, key },
            _ => {
                let max = max(&mut self.dice, self.scope, rule.shape);
                Change::Override { limit: rule.name, key, max, until: self.instant() }
            }
        }
    }
}
