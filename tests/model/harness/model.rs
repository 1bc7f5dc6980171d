//! All that is remembered, on plain maps, and the limits that it puts in force.

use super::meter::{InForce, Meter, Reading, Time};
use super::scenario::{Allowance, GLOBAL, KeyId, Name, Rule, Setup, Shape, Terms};
use std::collections::{BTreeMap, BTreeSet};

/// A limit's name and the number of the policy that brought it in, and a key.
pub type LimitKey = ((Name, usize), KeyId);

#[derive(Debug)]
pub struct Model {
    pub terms: Terms,
    pub now: Time,
    pub reloads: usize,
    pub brought_in: BTreeMap<Name, usize>,
    pub meters: BTreeMap<LimitKey, Meter>,
    pub resets: BTreeMap<LimitKey, usize>,
    pub overrides: BTreeMap<LimitKey, (u64, Option<u64>)>,
    /// Each plan with its start. Only the last can be pending.
    pub assignments: BTreeMap<KeyId, Vec<(Name, u128)>>,
    /// By the number of the policy that last changed `plans_by`, and a key.
    pub anchors: BTreeMap<(usize, KeyId), u64>,
    pub plans_by_since: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Customer {
    pub plan: Name,
    /// The anchor that the request names.
    anchor: Option<u64>,
    /// Where to look for a stored one.
    stored: Option<(usize, KeyId)>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub bucket: Option<Name>,
    pub plan: Name,
    pub statuses: Vec<(Name, Reading)>,
    pub shadow_denials: Vec<Name>,
}

impl Model {
    pub fn new(setup: &Setup) -> Self {
        Self {
            terms: setup.terms.clone(),
            now: Time { elapsed: 0, wall: setup.wall.into() },
            reloads: 0,
            brought_in: setup.terms.rules.iter().map(|rule| (rule.name, 0)).collect(),
            meters: BTreeMap::new(),
            resets: BTreeMap::new(),
            overrides: BTreeMap::new(),
            assignments: BTreeMap::new(),
            anchors: BTreeMap::new(),
            plans_by_since: 0,
        }
    }

    pub fn limit_key(&self, rule: &Rule, key: KeyId) -> LimitKey {
        ((rule.name, self.brought_in[rule.name]), if rule.per == GLOBAL { 0 } else { key })
    }

    pub fn meter(&self, limit_key: Option<LimitKey>) -> Meter {
        limit_key.and_then(|limit_key| self.meters.get(&limit_key)).cloned().unwrap_or_default()
    }

    pub fn resets(&self, limit_key: LimitKey) -> usize {
        self.resets.get(&limit_key).copied().unwrap_or(0)
    }

    /// The max of an override that has not ended, and its end.
    pub fn override_of(&self, limit_key: Option<LimitKey>) -> Option<(u64, Option<u64>)> {
        let own = self.overrides.get(&limit_key?).copied();
        own.filter(|(_, until)| until.is_none_or(|until| self.now.wall < until.into()))
    }

    pub fn in_force(
        &self,
        rule: &Rule,
        customer: Customer,
        limit_key: Option<LimitKey>,
    ) -> InForce {
        let allowance = rule.on(customer.plan);
        let max = self.override_of(limit_key).map_or(allowance.max, |(max, _)| max);
        let anchor = customer.anchor.or_else(|| self.anchors.get(&customer.stored?).copied());
        InForce { shape: rule.shape, allowance: Allowance { max, ..allowance }, anchor }
    }

    /// What a request names comes before what is stored for the `key` that plans go by.
    pub fn customer(
        &self,
        plan: Option<Name>,
        anchor: Option<u64>,
        key: Option<KeyId>,
    ) -> Customer {
        let mut assignments = key.and_then(|key| self.assignments.get(&key)).into_iter().flatten();
        let assigned = assignments.rfind(|&&(_, from)| from <= self.now.wall);
        let mut plans = [plan, assigned.map(|&(plan, _)| plan)].into_iter().flatten();
        Customer {
            plan: plans.find(|plan| self.terms.plans.contains(plan)).unwrap_or(self.terms.plans[0]),
            anchor,
            stored: key.map(|key| (self.plans_by_since, key)),
        }
    }

    pub fn status(&self, rule: &Rule, customer: Customer, limit_key: LimitKey) -> (Name, Reading) {
        let limit = self.in_force(rule, customer, Some(limit_key));
        (rule.name, self.meter(Some(limit_key)).read(limit, self.now))
    }

    pub fn rules_per(&self, subject: Name) -> impl Iterator<Item = &Rule> {
        self.terms.rules.iter().filter(move |rule| rule.per == subject && rule.shape != Shape::Size)
    }

    pub fn usage(&self, subject: Name, key: KeyId) -> Report {
        let customer =
            self.customer(None, None, Some(key).filter(|_| subject == self.terms.plans_by));
        let status = |rule| self.status(rule, customer, self.limit_key(rule, key));
        let statuses = self.rules_per(subject).map(status).collect();
        Report { bucket: None, plan: customer.plan, statuses, shadow_denials: Vec::new() }
    }

    /// The keys that must be remembered.
    pub fn live_keys(&self, subject: Name) -> BTreeSet<KeyId> {
        self.keys_where(subject, Meter::is_used)
    }

    /// Whether the key's limits must have it stored. An anchor may be kept apart from them.
    pub fn is_known(&self, subject: Name, key: KeyId) -> bool {
        self.unanchored_keys(subject, Meter::is_used).contains(&key)
    }

    /// The keys that may be remembered.
    pub fn recent_keys(&self, subject: Name) -> BTreeSet<KeyId> {
        self.keys_where(subject, Meter::is_recent)
    }

    fn keys_where(
        &self,
        subject: Name,
        counts: fn(&Meter, InForce, Time) -> bool,
    ) -> BTreeSet<KeyId> {
        let anchored = self.anchors.range((self.plans_by_since, 0)..).map(|(&(_, key), _)| key);
        let mut keys = self.unanchored_keys(subject, counts);
        keys.extend(anchored.filter(|_| subject == self.terms.plans_by));
        keys
    }

    /// The keys of `subject` that have an assignment, or a meter that `counts` on some plan.
    fn unanchored_keys(
        &self,
        subject: Name,
        counts: fn(&Meter, InForce, Time) -> bool,
    ) -> BTreeSet<KeyId> {
        let matters = |&limit_key: &LimitKey, meter: &Meter| {
            self.rules_per(subject)
                .filter(|rule| self.limit_key(rule, limit_key.1) == limit_key)
                .any(|rule| {
                    let limit = |&plan: &Name| {
                        self.in_force(
                            rule,
                            Customer { plan, anchor: None, stored: None },
                            Some(limit_key),
                        )
                    };
                    self.terms.plans.iter().any(|plan| counts(meter, limit(plan), self.now))
                })
        };
        let using = self.meters.iter().filter(|(limit_key, meter)| matters(limit_key, meter));
        let assigned = self.assignments.keys().filter(|_| subject == self.terms.plans_by);
        using.map(|(limit_key, _)| limit_key.1).chain(assigned.copied()).collect()
    }
}
