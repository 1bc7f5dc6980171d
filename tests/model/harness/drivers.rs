//! Drivers for `Limiter` and `Engine`.

use super::Driver;
use super::scenario::*;
use ratewell::{
    Denied, Engine, Error, KeyBuf, Limit, Limiter, ManualClock, OwnedGrant, Policy, Request, Unit,
    Usage,
};
use std::sync::LazyLock;
use std::time::Duration;

/// Knows every name of every scenario. Its handles are valid in any engine.
pub static NAMES: LazyLock<Engine> = LazyLock::new(|| {
    let mut policy = Policy::builder().plans(PLANS);
    for ((subject, unit), bucket) in SUBJECTS.into_iter().zip(UNITS).zip(BUCKETS) {
        policy = policy.limit(Limit::daily(1).per(subject).unit(unit)).exempt(bucket);
    }
    for combination in COMBINATIONS {
        policy = policy.limit(Limit::daily(1).per_each(combination.split('+')));
    }
    Engine::new(policy.build().unwrap())
});

/// Lends `ask` as a request.
pub fn with_request<T>(ask: &Ask, send: impl FnOnce(&Request<'_>) -> T) -> T {
    let path = format!("/{}", ask.bucket);
    let keys: Vec<KeyBuf> = ask.subjects.iter().map(|&(_, id)| key(id)).collect();
    let mut request = match ask.by_route {
        true => Request::route("POST", &path),
        false => Request::new(NAMES.bucket(ask.bucket).unwrap()),
    };
    for ((subject, _), key) in ask.subjects.iter().zip(&keys) {
        request = request.subject(NAMES.subject(subject).unwrap(), key);
    }
    for &(unit, cost) in &ask.costs {
        request = request.cost(NAMES.unit(unit).unwrap(), cost);
    }
    let request = ask.anchor.map(instant).into_iter().fold(request, Request::anchor);
    send(&ask.plan.iter().map(|plan| NAMES.plan(plan).unwrap()).fold(request, Request::plan))
}

fn end(grant: OwnedGrant, ending: Ending) -> Result<(), Error> {
    match ending {
        Ending::Dropped => drop(grant),
        Ending::Success => grant.succeed(),
        Ending::Failure => grant.fail(),
        Ending::Refund => grant.refund(),
        Ending::Settle(unit, cost) => grant.settle_units([(NAMES.unit(unit)?, cost)])?,
    }
    Ok(())
}

pub fn in_units(costs: &[(Name, u64)]) -> impl Iterator<Item = (Unit, u64)> {
    costs.iter().map(|&(unit, cost)| (NAMES.unit(unit).unwrap(), cost))
}

pub fn engine(setup: &Setup, clock: &ManualClock) -> Engine {
    Engine::with_options(setup.terms.policy(), setup.options(clock)).unwrap()
}

impl Driver for Engine {
    type Grant = OwnedGrant;

    fn check(&mut self, ask: &Ask) -> Result<OwnedGrant, Denied> {
        with_request(ask, |request| Ok(Engine::check(self, request)?.into_owned()))
    }

    fn peek(&mut self, ask: &Ask) -> Result<(), Denied> {
        with_request(ask, |request| Engine::peek(self, request))
    }

    fn end(&mut self, grant: OwnedGrant, ending: Ending) -> Result<(), Error> {
        end(grant, ending)
    }

    fn change(&mut self, change: &Change) -> Result<(), Error> {
        match *change {
            Change::Release { limit, key: id, amount } => self.release(limit, &key(id), amount)?,
            Change::SetStock { limit, key: id, held } => self.set_stock(limit, &key(id), held)?,
            Change::Reset { limit, key: id } => self.reset(limit, &key(id))?,
            Change::ResetKey { subject, key: id } => {
                self.reset_key(NAMES.subject(subject)?, &key(id));
            }
            Change::Assign { key: id, plan, from } => match from {
                None => self.assign(&key(id), NAMES.plan(plan)?)?,
                Some(from) => self.assign_from(&key(id), NAMES.plan(plan)?, instant(from))?,
            },
            Change::Unassign { key: id } => self.unassign(&key(id)),
            Change::Override { limit, key: id, max, until } => {
                self.set_override(limit, &key(id), max, until.map(instant))?;
            }
            Change::RemoveOverride { limit, key: id } => self.remove_override(limit, &key(id))?,
            Change::Pause { limit, key: id, length } => {
                self.pause(limit, &key(id), Duration::from_nanos(length))?;
            }
            Change::Anchor { key: id, at: Some(at) } => self.set_anchor(&key(id), instant(at))?,
            Change::Anchor { key: id, at: None } => self.remove_anchor(&key(id)),
            Change::PauseKey { .. } => unreachable!("an engine pauses one limit at a time"),
            Change::Reload(ref terms) => self.reload(terms.policy()),
        }
        Ok(())
    }

    fn charge_more(&mut self, grant: &mut OwnedGrant, costs: &[(Name, u64)]) -> Result<(), Denied> {
        grant.charge_units(in_units(costs))
    }

    #[cfg(feature = "snapshot")]
    fn restart(&mut self, terms: &Terms, options: ratewell::Options, wait: impl FnOnce()) {
        let mut file = Vec::new();
        self.save(&mut file).unwrap();
        wait();
        *self = Self::restore(terms.policy(), options, &file[..]).unwrap().0;
    }

    fn usage(&mut self, subject: Name, id: KeyId) -> Usage {
        Engine::usage(self, NAMES.subject(subject).unwrap(), &key(id))
    }

    fn usage_of_grant(&mut self, grant: &OwnedGrant) -> Usage {
        grant.usage()
    }

    fn usage_for(&mut self, ask: &Ask) -> Option<Usage> {
        Some(with_request(ask, |request| Engine::usage_for(self, request)))
    }

    fn keys(&mut self, subject: Name) -> Option<Vec<KeyBuf>> {
        Some(Engine::keys(self, NAMES.subject(subject).unwrap()).map(|(key, _)| key).collect())
    }
}

pub fn limiter(setup: &Setup, clock: &ManualClock) -> Limiter {
    Limiter::with_options(setup.terms.limits(), setup.options(clock)).unwrap()
}

fn key_and_cost(ask: &Ask) -> (KeyBuf, u64) {
    (key(ask.subjects[0].1), ask.costs[0].1)
}

impl Driver for Limiter {
    type Grant = OwnedGrant;

    fn check(&mut self, ask: &Ask) -> Result<OwnedGrant, Denied> {
        let (key, cost) = key_and_cost(ask);
        Ok(self.check_n(&key, cost)?.into_owned())
    }

    fn check_batch(&mut self, asks: &[Ask]) -> Vec<Result<OwnedGrant, Denied>> {
        let requests: Vec<_> = asks.iter().map(key_and_cost).collect();
        let mut answers = Vec::new();
        Limiter::check_batch(self, requests.iter().map(|(key, n)| (key, *n)), |place, answer| {
            assert_eq!(place, answers.len());
            answers.push(answer.map(|grant| grant.into_owned()));
        });
        answers
    }

    fn peek(&mut self, ask: &Ask) -> Result<(), Denied> {
        let (key, cost) = key_and_cost(ask);
        self.peek_n(&key, cost)
    }

    fn end(&mut self, grant: OwnedGrant, ending: Ending) -> Result<(), Error> {
        end(grant, ending)
    }

    fn change(&mut self, change: &Change) -> Result<(), Error> {
        match *change {
            Change::Release { limit, key: id, amount } => self.release(limit, &key(id), amount)?,
            Change::SetStock { limit, key: id, held } => self.set_stock(limit, &key(id), held)?,
            Change::Reset { limit, key: id } => self.reset(limit, &key(id))?,
            Change::ResetKey { key: id, .. } => self.reset_key(&key(id)),
            Change::Override { limit, key: id, max, until } => {
                self.set_override(limit, &key(id), max, until.map(instant))?;
            }
            Change::RemoveOverride { limit, key: id } => self.remove_override(limit, &key(id))?,
            Change::PauseKey { key: id, length } => {
                self.pause(&key(id), Duration::from_nanos(length));
            }
            Change::Anchor { key: id, at: Some(at) } => self.set_anchor(&key(id), instant(at))?,
            Change::Anchor { key: id, at: None } => self.remove_anchor(&key(id)),
            _ => unreachable!("a limiter has no plans"),
        }
        Ok(())
    }

    fn charge_more(&mut self, grant: &mut OwnedGrant, costs: &[(Name, u64)]) -> Result<(), Denied> {
        grant.charge(costs[0].1)
    }

    #[cfg(feature = "snapshot")]
    fn restart(&mut self, terms: &Terms, options: ratewell::Options, wait: impl FnOnce()) {
        let mut file = Vec::new();
        self.save(&mut file).unwrap();
        wait();
        *self = Self::restore(terms.limits(), options, &file[..]).unwrap().0;
    }

    fn usage(&mut self, _: Name, id: KeyId) -> Usage {
        Limiter::usage(self, &key(id))
    }

    fn usage_of_grant(&mut self, grant: &OwnedGrant) -> Usage {
        grant.usage()
    }

    fn keys(&mut self, _: Name) -> Option<Vec<KeyBuf>> {
        Some(Limiter::keys(self).map(|(key, _)| key).collect())
    }
}
