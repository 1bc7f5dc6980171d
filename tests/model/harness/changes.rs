//! The rules of all that an operator changes: usage, plans, overrides, anchors and the policy.

use super::meter::MOST;
use super::model::{LimitKey, Model};
use super::scenario::{Change, GLOBAL, KeyId, Name, Rule, Shape, Terms};

impl Model {
    /// Whether the change is valid.
    pub fn change(&mut self, change: &Change) -> bool {
        self.try_change(change).is_some()
    }

    fn limit_key_if(&self, limit: Name, key: KeyId, fits: fn(Shape) -> bool) -> Option<LimitKey> {
        let rule = self.terms.rule(limit).filter(|rule| rule.shape != Shape::Size)?;
        fits(rule.shape).then(|| self.limit_key(rule, key))
    }

    fn try_change(&mut self, change: &Change) -> Option<()> {
        let (now, is_stock) = (self.now, |shape| shape == Shape::Stock);
        match *change {
            Change::Release { limit, key, amount } => {
                let meter =
                    self.meters.entry(self.limit_key_if(limit, key, is_stock)?).or_default();
                meter.change_held(|held| held.saturating_sub(amount.into()));
            }
            Change::SetStock { limit, key, held } => {
                let held = Some(u128::from(held)).filter(|&held| held <= MOST)?;
                let meter =
                    self.meters.entry(self.limit_key_if(limit, key, is_stock)?).or_default();
                meter.change_held(|_| held);
            }
            Change::Reset { limit, key } => self.reset(self.limit_key_if(limit, key, |_| true)?),
            Change::ResetKey { subject, key } => {
                let limit_keys = self.rules_per(subject).map(|rule| self.limit_key(rule, key));
                limit_keys
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|limit_key| self.reset(limit_key));
            }
            Change::Assign { key, plan, from } => {
                self.terms.plans.contains(&plan).then_some(())?;
                let plans = self.assignments.entry(key).or_default();
                plans.retain(|&(_, from)| from <= now.wall);
                plans.push((plan, from.unwrap_or(0).into()));
            }
            Change::Unassign { key } => drop(self.assignments.remove(&key)),
            Change::Override { limit, key, max, until } => {
                let limit_key = self.limit_key_if(limit, key, |shape| shape != Shape::Interval)?;
                self.overrides.insert(limit_key, (max, until));
            }
            Change::RemoveOverride { limit, key } => {
                self.overrides.remove(&self.limit_key_if(limit, key, |_| true)?);
            }
            Change::Pause { limit, key, length } => {
                let meter =
                    self.meters.entry(self.limit_key_if(limit, key, |_| true)?).or_default();
                meter.close(length, now);
            }
            Change::PauseKey { key, length } => {
                // Global limits are closed only if no other would stop the key.
                let stateful = self.terms.rules.iter().filter(|rule| rule.shape != Shape::Size);
                let per_key = stateful.clone().any(|rule| rule.per != GLOBAL && !rule.shadow);
                let closed = stateful.filter(|rule| rule.per != GLOBAL || !per_key);
                for limit in closed.map(|rule| rule.name).collect::<Vec<_>>() {
                    self.try_change(&Change::Pause { limit, key, length })?;
                }
            }
            Change::Anchor { key, at: Some(at) } => {
                _ = self.anchors.insert((self.plans_by_since, key), at)
            }
            Change::Anchor { key, at: None } => {
                _ = self.anchors.remove(&(self.plans_by_since, key))
            }
            Change::Reload(ref terms) => self.reload(terms.clone()),
        }
        Some(())
    }

    fn reset(&mut self, limit_key: LimitKey) {
        self.meters.remove(&limit_key);
        *self.resets.entry(limit_key).or_default() += 1;
    }

    pub fn reload(&mut self, terms: Terms) {
        let identity = |rule: &Rule| match rule.shape {
            Shape::Fixed { window, .. } => (rule.per, Shape::Fixed { window, boost: None }),
            Shape::Calendar { period, .. } => {
                (rule.per, Shape::Calendar { period, zone: None, billing: false })
            }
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
            self.plans_by_since = self.reloads;
        }
        self.terms = terms;
    }
}
