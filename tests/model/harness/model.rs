//! The rules of requests, grants, plans and reloads, on plain maps.

use super::meter::{InForce, MOST, Meter, Reading, Time};
use super::scenario::{
    Allowance, Ask, Change, Ending, GLOBAL, KeyId, Name, Rule, Setup, Shape, Terms, UNITS,
};
use ratewell::Reason;
use std::collections::{BTreeMap, BTreeSet};

/// A limit's name and the number of the policy that brought it in, and a key.
type Account = ((Name, usize), KeyId);

#[derive(Debug)]
pub struct Model {
    pub terms: Terms,
    pub now: Time,
    pub reloads: usize,
    brought_in: BTreeMap<Name, usize>,
    meters: BTreeMap<Account, Meter>,
    resets: BTreeMap<Account, usize>,
    overrides: BTreeMap<Account, (u64, Option<u64>)>,
    /// Each plan with its start. Only the last can be pending.
    assignments: BTreeMap<KeyId, Vec<(Name, u128)>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Denial {
    pub reason: Reason,
    pub limit: Option<Name>,
    pub max: Option<u64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub bucket: Option<Name>,
    pub plan: Name,
    pub statuses: Vec<(Name, Reading)>,
    pub shadow_denials: Vec<Name>,
}

/// A request, resolved against a policy. Once it is charged, it is the grant.
#[derive(Clone, Debug)]
pub struct Bill {
    bucket: Name,
    plan: Name,
    pub costs: BTreeMap<Name, u64>,
    /// The limits that have a cost.
    pub items: Vec<Item>,
}

#[derive(Clone, Debug)]
pub struct Item {
    pub rule: Rule,
    /// None if the subject is missing, or not needed.
    account: Option<Account>,
    cost: u64,
    verdict: Result<(), Reason>,
    /// The place of the charge, and the count of resets before it.
    charge: Option<(usize, usize)>,
}

impl Bill {
    /// The keys that must be stored for it to be charged.
    pub fn keys(&self) -> impl Iterator<Item = (Name, KeyId)> {
        self.items.iter().filter_map(|item| Some((item.rule.per, item.account?.1)))
    }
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
        }
    }

    fn account(&self, rule: &Rule, key: KeyId) -> Account {
        ((rule.name, self.brought_in[rule.name]), if rule.per == GLOBAL { 0 } else { key })
    }

    fn meter(&self, account: Option<Account>) -> Meter {
        account.and_then(|account| self.meters.get(&account)).cloned().unwrap_or_default()
    }

    fn resets(&self, account: Account) -> usize {
        self.resets.get(&account).copied().unwrap_or(0)
    }

    fn override_of(&self, account: Account) -> Option<u64> {
        let &(max, until) = self.overrides.get(&account)?;
        until.is_none_or(|until| self.now.wall < until.into()).then_some(max)
    }

    fn in_force(&self, rule: &Rule, plan: Name, account: Option<Account>) -> InForce {
        let allowance = rule.on(plan);
        let max = account.and_then(|account| self.override_of(account)).unwrap_or(allowance.max);
        InForce { shape: rule.shape, allowance: Allowance { max, ..allowance } }
    }

    fn plan(&self, named: Option<Name>, key: Option<KeyId>) -> Name {
        let mut assignments = key.and_then(|key| self.assignments.get(&key)).into_iter().flatten();
        let assigned = assignments.rfind(|&&(_, from)| from <= self.now.wall);
        let mut choices = [named, assigned.map(|&(plan, _)| plan)].into_iter().flatten();
        choices.find(|plan| self.terms.plans.contains(plan)).unwrap_or(self.terms.plans[0])
    }

    pub fn bill(&self, ask: &Ask) -> Bill {
        let named = self.terms.buckets.iter().find(|bucket| bucket.name == ask.bucket);
        let bucket = named.unwrap_or(&self.terms.buckets[0]);
        let mut costs = BTreeMap::from([(UNITS[0], 1)]);
        costs.extend(named.filter(|_| ask.by_route).and_then(|bucket| bucket.route_cost));
        costs.extend(ask.costs.iter().copied());
        costs.retain(|_, cost| *cost > 0);
        let plan = self.plan(ask.plan, ask.key_of(self.terms.plans_by));
        let item = |name: &Name| {
            let rule = self.terms.rule(name).unwrap().clone();
            let cost = *costs.get(rule.unit)?;
            let is_stateless = rule.shape == Shape::Size;
            let key = ask.key_of(rule.per).filter(|_| !is_stateless);
            let account = key.map(|key| self.account(&rule, key));
            let verdict = if account.is_some() || is_stateless {
                self.meter(account).verdict(self.in_force(&rule, plan, account), cost, self.now)
            } else {
                Err(Reason::SubjectMissing(rule.per))
            };
            Some(Item { rule, account, cost, verdict, charge: None })
        };
        let items = bucket.limits.iter().filter_map(item).collect();
        Bill { bucket: bucket.name, plan, costs, items }
    }

    pub fn answer(&self, bill: &Bill) -> Result<(), Denial> {
        let enforced = bill.items.iter().filter(|item| !item.rule.shadow);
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
        let limit = self.in_force(&item.rule, bill.plan, item.account);
        let max = match limit.shape {
            // A denial gives the max without a boost's pool.
            Shape::Fixed { .. } => Some(limit.allowance.max),
            _ => limit.max(self.now),
        };
        Err(Denial { reason, limit: Some(item.rule.name), max })
    }

    pub fn charge(&mut self, bill: &mut Bill) {
        for item in bill.items.iter_mut().filter(|item| item.verdict.is_ok()) {
            let Some(account) = item.account else { continue };
            let limit = self.in_force(&item.rule, bill.plan, item.account);
            let meter = self.meters.entry(account).or_default();
            let place = meter.charge(limit, limit.takes(item.cost), self.now);
            item.charge = Some((place, self.resets(account)));
        }
    }

    pub fn refund_is_uncertain(&self, grant: &Bill) -> bool {
        grant.items.iter().any(|item| {
            item.account.zip(item.charge).is_some_and(|(account, (place, resets))| {
                resets == self.resets(account)
                    && self.meters[&account].refund_is_uncertain(item.rule.shape, place, self.now)
            })
        })
    }

    /// Whether the ending is valid.
    pub fn end(&mut self, grant: &Bill, ending: Ending) -> bool {
        for item in &grant.items {
            let Some((account, (place, resets))) = item.account.zip(item.charge) else { continue };
            let (rule, now) = (&item.rule, self.now);
            let counts_success = rule.count_success.unwrap_or(rule.shape == Shape::Stock);
            let real_cost = match ending {
                _ if rule.shape == Shape::Concurrency => 0,
                Ending::Refund => 0,
                Ending::Failure if counts_success => 0,
                Ending::Settle(unit, cost) if unit == rule.unit => cost,
                _ => item.cost,
            };
            let limit = self.in_force(rule, grant.plan, item.account);
            let (taken, owed) = (limit.takes(item.cost), limit.takes(real_cost));
            let is_void = resets != self.resets(account);
            let meter = self.meters.entry(account).or_default();
            if owed > taken {
                meter.charge(limit, owed - taken, now);
            } else if !is_void {
                meter.refund(rule.shape, place, taken - owed, now);
            }
        }
        !matches!(ending, Ending::Settle(unit, _) if !grant.costs.contains_key(unit))
    }

    fn status(&self, rule: &Rule, plan: Name, account: Account) -> (Name, Reading) {
        let limit = self.in_force(rule, plan, Some(account));
        (rule.name, self.meter(Some(account)).read(limit, self.now))
    }

    pub fn report(&self, bill: &Bill) -> Report {
        let status = |item: &Item| Some(self.status(&item.rule, bill.plan, item.account?));
        let shadows = bill.items.iter().filter(|item| item.rule.shadow && item.verdict.is_err());
        Report {
            bucket: Some(bill.bucket),
            plan: bill.plan,
            statuses: bill.items.iter().filter_map(status).collect(),
            shadow_denials: shadows.map(|item| item.rule.name).collect(),
        }
    }

    fn rules_per(&self, subject: Name) -> impl Iterator<Item = &Rule> {
        self.terms.rules.iter().filter(move |rule| rule.per == subject && rule.shape != Shape::Size)
    }

    pub fn usage(&self, subject: Name, key: KeyId) -> Report {
        let plan = self.plan(None, Some(key).filter(|_| subject == self.terms.plans_by));
        let status = |rule| self.status(rule, plan, self.account(rule, key));
        let statuses = self.rules_per(subject).map(status).collect();
        Report { bucket: None, plan, statuses, shadow_denials: Vec::new() }
    }

    /// The keys that must be remembered.
    pub fn live_keys(&self, subject: Name) -> BTreeSet<KeyId> {
        self.keys_where(subject, Meter::is_used)
    }

    /// The keys that may be remembered.
    pub fn recent_keys(&self, subject: Name) -> BTreeSet<KeyId> {
        self.keys_where(subject, Meter::is_recent)
    }

    /// The keys of `subject` that have an assignment, or a meter that `counts` on some plan.
    fn keys_where(
        &self,
        subject: Name,
        counts: fn(&Meter, InForce, Time) -> bool,
    ) -> BTreeSet<KeyId> {
        let matters = |&account: &Account, meter: &Meter| {
            self.rules_per(subject).filter(|rule| self.account(rule, account.1) == account).any(
                |rule| {
                    let limit = |plan: &Name| self.in_force(rule, plan, Some(account));
                    self.terms.plans.iter().any(|plan| counts(meter, limit(plan), self.now))
                },
            )
        };
        let using = self.meters.iter().filter(|(account, meter)| matters(account, meter));
        let assigned = self.assignments.keys().filter(|_| subject == self.terms.plans_by);
        using.map(|(account, _)| account.1).chain(assigned.copied()).collect()
    }

    /// Whether the change is valid.
    pub fn change(&mut self, change: &Change) -> bool {
        self.try_change(change).is_some()
    }

    fn account_if(&self, limit: Name, key: KeyId, fits: fn(Shape) -> bool) -> Option<Account> {
        let rule = self.terms.rule(limit).filter(|rule| rule.shape != Shape::Size)?;
        fits(rule.shape).then(|| self.account(rule, key))
    }

    fn try_change(&mut self, change: &Change) -> Option<()> {
        let (now, is_stock) = (self.now, |shape| shape == Shape::Stock);
        match *change {
            Change::Release { limit, key, amount } => {
                let meter = self.meters.entry(self.account_if(limit, key, is_stock)?).or_default();
                meter.change_held(|held| held.saturating_sub(amount.into()));
            }
            Change::SetStock { limit, key, held } => {
                let held = Some(u128::from(held)).filter(|&held| held <= MOST)?;
                let meter = self.meters.entry(self.account_if(limit, key, is_stock)?).or_default();
                meter.change_held(|_| held);
            }
            Change::Reset { limit, key } => self.reset(self.account_if(limit, key, |_| true)?),
            Change::ResetKey { subject, key } => {
                let accounts = self.rules_per(subject).map(|rule| self.account(rule, key));
                accounts.collect::<Vec<_>>().into_iter().for_each(|account| self.reset(account));
            }
            Change::Assign { key, plan, from } => {
                self.terms.plans.contains(&plan).then_some(())?;
                let plans = self.assignments.entry(key).or_default();
                plans.retain(|&(_, from)| from <= now.wall);
                plans.push((plan, from.unwrap_or(0).into()));
            }
            Change::Unassign { key } => drop(self.assignments.remove(&key)),
            Change::Override { limit, key, max, until } => {
                let account = self.account_if(limit, key, |shape| shape != Shape::Interval)?;
                self.overrides.insert(account, (max, until));
            }
            Change::RemoveOverride { limit, key } => {
                self.overrides.remove(&self.account_if(limit, key, |_| true)?);
            }
            Change::Reload(ref terms) => self.reload(terms.clone()),
        }
        Some(())
    }

    fn reset(&mut self, account: Account) {
        self.meters.remove(&account);
        *self.resets.entry(account).or_default() += 1;
    }

    fn reload(&mut self, terms: Terms) {
        let identity = |rule: &Rule| match rule.shape {
            Shape::Fixed { window, .. } => (rule.per, Shape::Fixed { window, boost: None }),
            shape => (rule.per, shape),
        };
        self.reloads += 1;
        for rule in &terms.rules {
            if self.terms.rule(rule.name).map(identity) != Some(identity(rule)) {
                self.brought_in.insert(rule.name, self.reloads);
            }
        }
        if terms.plans_by != self.terms.plans_by {
            self.assignments.clear();
        }
        self.terms = terms;
    }
}
