//! Draws steps, with an eye on the model, so that they land on edges.

use super::charges::Charges;
use super::dice::Dice;
use super::meter::MOST;
use super::model::Model;
use super::scenario::*;
use super::setups::{DAY, MAX_AMOUNT, YEAR, certain_if_capped, gcra_level, max, reload};

/// Draws the next step of a scenario.
pub struct Generator<'a> {
    pub dice: Dice<'a>,
    pub scope: Scope,
    pub setup: &'a Setup,
    pub model: &'a Model,
}

impl Generator<'_> {
    pub fn step(&mut self, held: &[&Charges]) -> Step {
        match self.dice.up_to(35) {
            0..7 => Step::Check(self.ask(), Some(Ending::Dropped)),
            7..9 => {
                let ask = self.ask();
                let ending = self.ending(&self.model.charges(&ask));
                Step::Check(ask, Some(ending))
            }
            9..13 if !held.is_empty() => {
                let place = self.dice.index(held.len());
                Step::End(place, self.ending(held[place]))
            }
            13 | 14 if held.iter().any(|grant| self.model.has_all_limits(grant)) => {
                let places =
                    (0..held.len()).filter(|&place| self.model.has_all_limits(held[place]));
                Step::ChargeMore(self.dice.pick(&places.collect::<Vec<_>>()), self.ask().costs)
            }
            9..18 => Step::Check(self.ask(), None),
            18..20 => Step::Retry(self.ask()),
            20 => Step::Peek(self.ask()),
            21 => Step::Batch((0..self.dice.up_to(4)).map(|_| self.ask()).collect()),
            22 => {
                let subject = self.subject();
                Step::Inspect(subject, self.key_of(subject))
            }
            23 if self.scope.wall_steps && self.dice.one_in(2) => Step::JumpWall(self.delay()),
            23..28 => Step::Advance(self.delay()),
            28 => Step::Change(self.usage_change()),
            29 if self.scope.restarts && self.dice.one_in(2) => {
                let is_new = self.scope.reloads && self.dice.one_in(3);
                let terms = if is_new { self.next_terms() } else { self.model.terms.clone() };
                Step::Restart(terms, if self.dice.one_in(2) { self.delay() } else { 0 })
            }
            30 | 31 => Step::Change(self.key_change()),
            _ if !self.scope.policies => Step::Check(self.ask(), Some(Ending::Dropped)),
            32 if self.scope.reloads => Step::Change(Change::Reload(self.next_terms())),
            33 => Step::Change(self.key_change()),
            _ => Step::Change(self.plan_change()),
        }
    }

    fn next_terms(&mut self) -> Terms {
        let terms = reload(&mut self.dice, self.scope, &self.model.terms);
        certain_if_capped(self.setup.max_keys.is_some(), terms)
    }

    fn key(&mut self) -> KeyId {
        self.setup.first_key + self.dice.up_to(self.setup.keys - 1)
    }

    fn key_of(&mut self, subject: Name) -> KeyId {
        tuple_id(&subject.split('+').map(|_| self.key()).collect::<Vec<_>>())
    }

    fn subject(&mut self) -> Name {
        let subjects = [&SUBJECTS[..], &COMBINATIONS].concat();
        if self.scope.policies { self.dice.pick(&subjects) } else { SUBJECTS[0] }
    }

    /// Often at the end of a month, and not always in whole seconds.
    fn anchor(&mut self) -> u64 {
        const JANUARY_31_2024: u64 = 1_706_659_200 * SECOND;
        let now = self.model.now.wall as u64;
        match self.dice.up_to(5) {
            0 => JANUARY_31_2024,
            1 => JANUARY_31_2024 - self.dice.up_to(2 * DAY),
            2 => JANUARY_31_2024 + 29 * DAY + self.dice.up_to(DAY),
            3 => now,
            4 => now + self.dice.any_size(YEAR),
            _ => self.dice.up_to(200 * YEAR),
        }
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
            anchor: None,
            subjects: vec![(SUBJECTS[0], self.key())],
            costs: vec![(UNITS[0], 1)],
        };
        if self.scope.policies {
            ask.bucket = self.dice.maybe(3, |dice| dice.pick(&BUCKETS)).unwrap_or(BUCKETS[0]);
            ask.by_route = self.dice.one_in(3);
            ask.plan = self.dice.maybe(6, |dice| dice.pick(&PLANS));
            ask.anchor = self.dice.one_in(6).then(|| self.anchor());
            ask.subjects = SUBJECTS.map(|subject| (subject, self.key())).into();
            ask.costs = UNITS.map(|unit| (unit, 1)).into();
        }
        ask
    }

    fn ask(&mut self) -> Ask {
        let mut ask = self.plain_ask();
        let statuses = self.model.report(&self.model.charges(&ask)).statuses;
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
            let mut lacking = ask.clone();
            lacking.subjects.retain(|_| !self.dice.one_in(30));
            // The rules leave open whether a request in error moves a level to a new rate.
            if !self.model.charges(&lacking).has_gcra_key() {
                return lacking;
            }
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

    fn ending(&mut self, grant: &Charges) -> Ending {
        match self.dice.up_to(6) {
            _ if self.model.refund_is_uncertain(grant) => Ending::Dropped,
            0 => Ending::Dropped,
            1 => Ending::Failure,
            2 | 3 => Ending::Refund,
            4 => Ending::Success,
            _ if grant.is_partly_charged() => Ending::Refund,
            _ => {
                let unit = self.rule().unit;
                let cost = grant.costs.get(unit).copied().unwrap_or(0);
                let mut real = self.cost(&[cost, cost, cost.saturating_mul(3)]);
                for item in grant.items() {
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
        let statuses = self.model.report(&self.model.charges(&ask)).statuses;
        let mut edges: Vec<u64> = statuses.iter().filter_map(|(_, it)| it.reset).collect();
        edges.push(match self.rule().shape {
            Shape::Fixed { window, boost: Some(Boost { first, .. }) } => {
                (first + window - self.model.now.wall as u64 % window) % window
            }
            Shape::Gcra { window } | Shape::Log { window } | Shape::Counter { window } => window,
            Shape::FirstRequest { window } => window,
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

    fn usage_change(&mut self) -> Change {
        let rule = self.rule();
        let (limit, key, max) = (rule.name, self.key_of(rule.per), rule.allowances[0].max);
        match self.dice.up_to(if rule.shape == Shape::Stock { 9 } else { 4 }) {
            0..3 => Change::Reset { limit, key },
            3 => {
                let subject = self.subject();
                Change::ResetKey { subject, key: self.key_of(subject) }
            }
            4..8 => Change::Release { limit, key, amount: self.cost(&[max]) },
            _ => Change::SetStock { limit, key, held: self.cost(&[max]) },
        }
    }

    /// Overrides, pauses and anchors.
    fn key_change(&mut self) -> Change {
        let rule = self.rule();
        let (limit, key) = (rule.name, self.key_of(rule.per));
        let is_huge = matches!(rule.shape, Shape::Gcra { .. })
            && (1 << 32..UNLIMITED).contains(&rule.allowances[0].max);
        let is_billed = matches!(rule.shape, Shape::Calendar { billing: true, .. });
        match self.dice.up_to(if is_billed { 15 } else { 7 + u64::from(self.scope.policies) }) {
            0 => Change::RemoveOverride { limit, key },
            1..6 if is_huge => Change::RemoveOverride { limit, key },
            1..6 => {
                let max = max(&mut self.dice, false, rule.shape);
                Change::Override { limit, key, max, until: self.instant() }
            }
            6 | 7 if self.scope.policies => Change::Pause { limit, key, length: self.delay() },
            6 | 7 => Change::PauseKey { key, length: self.delay() },
            _ => {
                let at = Some(self.anchor()).filter(|_| !self.dice.one_in(4));
                Change::Anchor { key: self.key(), at }
            }
        }
    }

    fn plan_change(&mut self) -> Change {
        let key = self.key();
        match self.dice.up_to(5) {
            0..5 => Change::Assign { key, plan: self.dice.pick(&PLANS), from: self.instant() },
            _ => Change::Unassign { key },
        }
    }
}
