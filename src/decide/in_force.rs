//! What holds for one key: its plan, its billing anchor, and its exceptions to a limit.

use super::compiled::{CompiledLimit, CompiledPolicy, Location};
use crate::algorithm::assignment::Assignment;
use crate::algorithm::boost::Boosted;
use crate::algorithm::gcra::Gcra;
use crate::algorithm::window::Schedule;
use crate::algorithm::{Now, Refusal, Rule, Swap, anchor, closing};
use crate::bounds::MAX_TIME;
use crate::key::KeyBuf;
use crate::policy::{Allowance, Boost, Shape, Spec};
use crate::store::{Exceptions, Gone, Record, State, Stop};

/// What a customer's limits depend on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Account {
    /// A place in the policy's plans.
    pub(crate) plan: usize,
    /// In seconds since the Unix epoch.
    pub(crate) anchor: Option<u64>,
}

/// One key's state in one limit, under the rule in force for that key.
#[derive(Clone, Copy)]
pub(crate) struct InForce<'a> {
    pub(crate) state: State<'a>,
    pub(crate) exceptions: Exceptions,
    /// The rule without the key's override.
    of_plan: &'a Rule,
}

pub(crate) fn rule_of(spec: &Spec, Allowance { max, burst, every }: Allowance) -> Rule {
    match spec.shape {
        Shape::Gcra { window } => Rule::Gcra(Gcra::new(max, burst, window)),
        Shape::SlidingLog { window } => Rule::SlidingLog { window, max },
        Shape::SlidingCounter { window } => Rule::SlidingCounter { window, max },
        Shape::Fixed { window, .. } if spec.anchor.is_some() => Rule::FirstRequest { window, max },
        Shape::Fixed { window, boost: None } => {
            Rule::Window { schedule: Schedule::every(window), max }
        }
        Shape::Fixed { window, boost: Some(Boost { first, times }) } => Rule::Boosted {
            boosted: Boosted { schedule: Schedule::every(window), first, times },
            max,
        },
        Shape::Calendar { period, .. } if spec.anchor.is_some() => {
            Rule::Billing { schedule: Schedule::calendar(period, None), max }
        }
        Shape::Calendar { period, ref zone } => {
            Rule::Window { schedule: Schedule::calendar(period, zone.clone()), max }
        }
        Shape::Interval => Rule::Interval { every },
        Shape::Concurrency { .. } => Rule::Permits { max },
        Shape::Stock => Rule::Stock { max },
        Shape::Size => Rule::Size { max },
    }
}

impl InForce<'_> {
    /// The refusal that the caller gets, if any, where the rule in force gave `own`.
    pub(crate) fn refusal(&self, own: Option<Refusal>, now: Now, cost: u64) -> Option<Refusal> {
        let Exceptions { own: overridden, closed_for } = self.exceptions;
        let own = match (own, overridden) {
            (Some(Refusal::Never), Some(own))
                if own.until != MAX_TIME && self.of_plan.can_ever_admit(cost) =>
            {
                Some(Refusal::After(own.until - now.wall))
            }
            _ => own,
        };
        if closed_for > 0 { Some(closing::refusal(own, closed_for)) } else { own }
    }

    /// Like `State::test`, with a refusal as the `Err` inside.
    pub(crate) fn test_rule(
        &self,
        now: Now,
        cost: u64,
    ) -> Result<Result<Option<Swap>, Refusal>, Gone> {
        match self.state.test(now, cost) {
            Ok(swap) => Ok(Ok(swap)),
            Err(Stop::Refused(refusal)) => Ok(Err(refusal)),
            Err(Stop::Again | Stop::Full) => Err(Gone),
        }
    }

    /// Why the limit would refuse `cost`, if it would.
    pub(crate) fn test(&self, now: Now, cost: u64) -> Result<Option<Refusal>, Gone> {
        Ok(self.refusal(self.test_rule(now, cost)?.err(), now, cost))
    }
}

impl CompiledPolicy {
    /// Lends a key's state in a limit. The key is in its stored form, and `record` is its record in
    /// the limit's store, or an empty one.
    #[inline]
    pub(super) fn in_force<T, E: From<Gone>>(
        &self,
        limit: &CompiledLimit,
        Account { plan, anchor }: Account,
        (key, record): (&KeyBuf, Record<'_>),
        now: Now,
        read: impl FnOnce(InForce<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (store, first, exceptions) = match &limit.location {
            Some(location @ Location { store, index }) => {
                (&**store, location.column().first, store.exceptions(*index, record, key, now)?)
            }
            None => (&*self.shared.stateless, 0, Exceptions::default()),
        };
        let (of_plan, overridden);
        of_plan = &limit.rules[plan].rule;
        let rule = match exceptions.own {
            Some(own) => {
                let spec = self.spec(limit);
                overridden = rule_of(spec, Allowance { max: own.max, ..spec.allowances[plan] });
                &overridden
            }
            None => of_plan,
        };
        let state = State::new(rule, store, record, first, anchor, &self.shared.timer);
        read(InForce { state, exceptions, of_plan })
    }

    /// Like `in_force`, with a look-up of the key.
    #[inline]
    pub(crate) fn inspect<T>(
        &self,
        limit: &CompiledLimit,
        account: Account,
        key: &KeyBuf,
        now: Now,
        read: impl Fn(InForce<'_>) -> Result<T, Gone>,
    ) -> T {
        let store =
            limit.location.as_ref().map_or(&self.shared.stateless, |location| &location.store);
        loop {
            let record = store.find(key).unwrap_or_else(|| store.blank());
            if let Ok(answer) = self.in_force(limit, account, (key, record), now, &read) {
                return answer;
            }
        }
    }

    /// The plan in an assignment's word, or the first if the policy no longer has that one.
    #[inline]
    pub(super) fn plan_in(&self, word: u128, wall: u64) -> usize {
        self.plan_ids.or_fallback(Assignment::of(word).plan_at(wall))
    }

    /// What is stored for a key of the `plans_by` subject, in its stored form.
    pub(crate) fn account_of(&self, key: &KeyBuf, wall: u64) -> Account {
        Account {
            plan: self.plan_in(word_of(&self.assignments, key), wall),
            anchor: self.anchor_of(key),
        }
    }

    pub(super) fn anchor_of(&self, key: &KeyBuf) -> Option<u64> {
        anchor::of(word_of(&self.anchors, key))
    }

    /// The wall time at which another plan starts for a key of the `plans_by` subject, if one will.
    pub(crate) fn next_plan_at(&self, key: &KeyBuf, wall: u64) -> Option<u64> {
        let (_, from) = Assignment::of(word_of(&self.assignments, key)).pending?;
        (from > wall).then_some(from)
    }
}

/// A record that is gone held nothing.
fn word_of(location: &Option<Location>, key: &KeyBuf) -> u128 {
    let load = |location: &Location| location.store.find(key)?.load(location.column().first).ok();
    location.as_ref().and_then(load).unwrap_or(0)
}
