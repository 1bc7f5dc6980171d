//! The rules of requests and grants.

use super::meter::{InForce, Meter, after};
use super::model::{Customer, LimitKey, Model, Report};
use super::scenario::{Ask, Count, Ending, KeyId, Name, Rule, Shape, UNITS};
use ratewell::Reason;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Denial {
    pub reason: Reason,
    pub limit: Option<Name>,
    pub max: Option<u64>,
}

/// A request, resolved against a policy. Once it is charged, it is the grant.
#[derive(Clone, Debug)]
pub struct Charges {
    bucket: Name,
    customer: Customer,
    pub costs: BTreeMap<Name, u64>,
    /// Every limit of the bucket.
    items: Vec<Item>,
}

#[derive(Clone, Debug)]
pub struct Item {
    pub rule: Rule,
    /// None if the subject is missing, or not needed.
    limit_key: Option<LimitKey>,
    /// The first subject that it needs and the request lacks.
    missing: Option<Name>,
    cost: u64,
    pub verdict: Result<(), Reason>,
    pub starts_lockout: bool,
    /// What it has been charged, oldest first.
    parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug)]
struct Part {
    place: usize,
    /// The count of resets before it.
    resets: usize,
    units: u128,
}

impl Charges {
    /// The limits that have a cost.
    pub fn items(&self) -> impl DoubleEndedIterator<Item = &Item> {
        self.items.iter().filter(|item| item.cost > 0)
    }

    /// Whether a shadow limit took only some of the cost, which leaves open what settling does.
    pub fn is_partly_charged(&self) -> bool {
        self.items().any(|item| item.verdict.is_err() && !item.parts.is_empty())
    }

    pub fn has_gcra_key(&self) -> bool {
        self.items
            .iter()
            .any(|it| matches!(it.rule.shape, Shape::Gcra { .. }) && it.limit_key.is_some())
    }

    /// The keys that must be stored for it to be charged.
    pub fn keys(&self) -> impl Iterator<Item = (Name, KeyId)> {
        self.items().filter_map(|item| Some((item.rule.per, item.limit_key?.1)))
    }
}

impl Model {
    pub fn charges(&self, ask: &Ask) -> Charges {
        let named = self.terms.buckets.iter().find(|bucket| bucket.name == ask.bucket);
        let bucket = named.unwrap_or(&self.terms.buckets[0]);
        let mut costs = BTreeMap::from([(UNITS[0], 1)]);
        costs.extend(named.filter(|_| ask.by_route).and_then(|bucket| bucket.route_cost));
        costs.extend(ask.costs.iter().copied());
        costs.retain(|_, cost| *cost > 0);
        let customer = self.customer(ask.plan, ask.anchor, ask.key_of(self.terms.plans_by));
        let item = |name: &Name| {
            let rule = self.terms.rule(name).unwrap();
            let key = ask.key_of(rule.per).filter(|_| rule.shape != Shape::Size);
            let cost = costs.get(rule.unit).copied().unwrap_or(0);
            let missing = rule.per.split('+').find(|part| ask.key_of(part).is_none());
            let item = Item {
                rule: rule.clone(),
                limit_key: key.map(|key| self.limit_key(rule, key)),
                missing: missing.filter(|_| rule.shape != Shape::Size),
                cost,
                verdict: Ok(()),
                starts_lockout: false,
                parts: Vec::new(),
            };
            self.decided(item, customer)
        };
        let items = bucket.limits.iter().map(item).collect();
        Charges { bucket: bucket.name, customer, costs, items }
    }

    /// The request that charging more to `grant` amounts to.
    pub fn more(&self, grant: &Charges, costs: &[(Name, u64)]) -> Charges {
        let costs: BTreeMap<_, _> = costs.iter().copied().filter(|&(_, cost)| cost > 0).collect();
        let item = |held: &Item| {
            let cost = costs.get(held.rule.unit).map_or(0, |&cost| match held.rule.shape {
                Shape::Size => cost.saturating_add(held.cost),
                // They take 1 whatever the cost.
                Shape::Interval | Shape::Concurrency if held.cost > 0 => 0,
                _ => cost,
            });
            self.decided(Item { cost, parts: Vec::new(), ..held.clone() }, grant.customer)
        };
        let items = grant.items.iter().map(item).collect();
        Charges { costs, items, ..*grant }
    }

    /// Adds to `grant` what [`more`](Self::more) was admitted and charged for.
    pub fn join(&mut self, grant: &mut Charges, more: Charges) {
        for (unit, cost) in more.costs {
            let total = grant.costs.entry(unit).or_default();
            *total = total.saturating_add(cost);
        }
        for (item, mut more) in grant.items.iter_mut().zip(more.items) {
            item.cost = grant.costs.get(item.rule.unit).copied().unwrap_or(0);
            item.verdict = item.verdict.and(more.verdict);
            if let (Some(&last), Some(new)) = (item.parts.last(), more.parts.last_mut()) {
                let meter = self.meters.get_mut(&item.limit_key.unwrap()).unwrap();
                if last.resets == new.resets && meter.merge(item.rule.shape, last.place, new.place)
                {
                    new.units += last.units;
                    item.parts.pop();
                }
            }
            item.parts.extend(more.parts);
        }
    }

    fn decided(&self, item: Item, customer: Customer) -> Item {
        let (verdict, starts_lockout) = match item.missing {
            _ if item.cost == 0 => (Ok(()), false),
            Some(subject) => (Err(Reason::SubjectMissing(subject)), false),
            None => self.verdict(&item.rule, customer, item.limit_key, item.cost),
        };
        Item { verdict, starts_lockout, ..item }
    }

    /// One limit's answer, and whether a check that gets it starts a lockout.
    fn verdict(
        &self,
        rule: &Rule,
        customer: Customer,
        limit_key: Option<LimitKey>,
        cost: u64,
    ) -> (Result<(), Reason>, bool) {
        let (now, limit) = (self.now, self.in_force(rule, customer, limit_key));
        let mut meter = self.meter(limit_key);
        meter.follow_rate(limit, now);
        let mut own = meter.verdict(limit, cost, now);
        let is_wait = matches!(own, Err(Reason::RetryAfter(_)));
        let lockout = rule.lockout.filter(|_| is_wait && meter.closed_for(now) == 0);
        meter.close(lockout.unwrap_or(0), now);

        if let (Err(Reason::Never), Some((_, Some(until)))) = (own, self.override_of(limit_key)) {
            let on_plan = InForce { allowance: rule.on(customer.plan), ..limit };
            if Meter::default().verdict(on_plan, cost, now) != Err(Reason::Never) {
                own = Err(after(u128::from(until) - now.wall));
            }
        }
        let verdict = match (own, meter.closed_for(now)) {
            (_, 0) | (Err(Reason::Never), _) => own,
            (Err(Reason::RetryAfter(wait)), closed) => Err(after(closed.max(wait.as_nanos()))),
            (_, closed) => Err(after(closed)),
        };
        (verdict, lockout.is_some())
    }

    pub fn answer(&self, charges: &Charges) -> Result<(), Denial> {
        let enforced = charges.items().filter(|item| !item.rule.shadow);
        let denials = enforced.filter_map(|item| Some((item, item.verdict.err()?)));
        // Of equals, `max_by_key` takes the last.
        let worst = denials.rev().max_by_key(|&(item, reason)| match reason {
            Reason::SubjectMissing(_) => (4, None),
            Reason::Never => (3, None),
            Reason::WhenFreed if item.rule.shape == Shape::Stock => (2, None),
            Reason::RetryAfter(wait) => (1, Some(wait)),
            _ => (0, None),
        });
        let Some((item, reason)) = worst else { return Ok(()) };
        if let Reason::SubjectMissing(_) = reason {
            return Err(Denial { reason, limit: None, max: None });
        }
        let limit = self.in_force(&item.rule, charges.customer, item.limit_key);
        let max = match limit.shape {
            // A denial gives the max without a boost's pool.
            Shape::Fixed { .. } => limit.max(self.now).and(Some(limit.allowance.max)),
            _ => limit.max(self.now),
        };
        Err(Denial { reason, limit: Some(item.rule.name), max })
    }

    /// Stores what a check with this answer does. A missing subject is an error, which does nothing.
    pub fn commit(&mut self, charges: &mut Charges, answer: Result<(), Reason>) {
        if let Err(Reason::SubjectMissing(_)) = answer {
            return;
        }
        for item in charges.items.iter_mut().filter(|item| item.cost > 0) {
            let Some(limit_key) = item.limit_key else { continue };
            let limit = self.in_force(&item.rule, charges.customer, item.limit_key);
            let resets = self.resets(limit_key);
            let meter = self.meters.entry(limit_key).or_default();
            meter.follow_rate(limit, self.now);
            if let Some(lockout) = item.rule.lockout.filter(|_| item.starts_lockout) {
                meter.close(lockout, self.now);
            }
            if answer.and(item.verdict).is_ok() {
                let units = limit.takes(item.cost);
                item.parts.push(Part {
                    place: meter.charge(limit, units, self.now),
                    resets,
                    units,
                });
            }
        }
    }

    /// Whether no reload has removed any of the grant's limits, and with it what they remember.
    pub fn has_all_limits(&self, grant: &Charges) -> bool {
        grant.items.iter().filter_map(|item| item.limit_key).all(|((name, brought_in), _)| {
            self.terms.rule(name).is_some() && self.brought_in[name] == brought_in
        })
    }

    pub fn refund_is_uncertain(&self, grant: &Charges) -> bool {
        grant.items().any(|Item { rule, limit_key, parts, .. }| {
            parts.iter().zip(limit_key.iter().cycle()).any(|(part, limit_key)| {
                part.resets == self.resets(*limit_key)
                    && self.meters[limit_key].refund_is_uncertain(rule.shape, part.place, self.now)
            })
        })
    }

    /// Whether the ending is valid.
    pub fn end(&mut self, grant: &Charges, ending: Ending) -> bool {
        for item in grant.items().filter(|item| !item.parts.is_empty()) {
            let (rule, limit_key, now) = (&item.rule, item.limit_key.unwrap(), self.now);
            let usually = if rule.shape == Shape::Stock { Count::Success } else { Count::All };
            let real_cost = match (ending, rule.count.unwrap_or(usually)) {
                _ if rule.shape == Shape::Concurrency => 0,
                (Ending::Refund, _) => 0,
                (Ending::Failure, Count::Success) | (Ending::Success, Count::Failure) => 0,
                (Ending::Settle(unit, cost), _) if unit == rule.unit => cost,
                _ => item.cost,
            };
            let limit = self.in_force(rule, grant.customer, item.limit_key);
            let (taken, owed) = (limit.takes(item.cost), limit.takes(real_cost));
            let resets = self.resets(limit_key);
            let meter = self.meters.entry(limit_key).or_default();
            if owed > taken {
                meter.charge(limit, owed - taken, now);
                continue;
            }
            let mut due = if real_cost == 0 { u128::MAX } else { taken - owed };
            for part in item.parts.iter().rev() {
                let units = due.min(part.units);
                due -= units;
                if part.resets == resets {
                    meter.refund(rule.shape, part.place, units, now);
                }
            }
        }
        !matches!(ending, Ending::Settle(unit, _) if !grant.costs.contains_key(unit))
    }

    pub fn report(&self, charges: &Charges) -> Report {
        let status = |item: &Item| Some(self.status(&item.rule, charges.customer, item.limit_key?));
        let shadows = charges.items().filter(|item| item.rule.shadow && item.verdict.is_err());
        Report {
            bucket: Some(charges.bucket),
            plan: charges.customer.plan,
            statuses: charges.items().filter_map(status).collect(),
            shadow_denials: shadows.map(|item| item.rule.name).collect(),
        }
    }
}
