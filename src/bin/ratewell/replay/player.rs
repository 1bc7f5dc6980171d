//! Plays events on a backend.

use super::backend::Backend;
use crate::answer::Answer;
use crate::event::{Account, Check, Ending, Event, Operation, Outcome, Target};
use crate::failure::Failure;
use jiff::Timestamp;
use ratewell::{Error, Key, ManualClock, Policy, Request, Subject, Unit, Usage};
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, SystemTime};

pub(super) struct Player<B: Backend> {
    backend: B,
    policy: Policy,
    clock: ManualClock,
    has_begun: bool,
    /// By id. A request that was denied has no grant, and its `finish` does nothing: the same trace
    /// must play under a stricter policy than the one it was recorded under.
    held: HashMap<String, Option<B::Grant>>,
    subjects: Names<Subject>,
    units: Names<Unit>,
    warnings: Vec<String>,
}

/// The handles of the names met so far, by lower-case name. One that the policy lacks has none.
struct Names<T>(HashMap<String, Option<T>, ahash::RandomState>);

impl<T: Copy> Names<T> {
    fn resolve(
        &mut self,
        name: &str,
        warnings: &mut Vec<String>,
        find: impl FnOnce(&str) -> Result<T, Error>,
    ) -> Option<T> {
        if let Some(&known) = self.0.get(name) {
            return known;
        }
        *self.0.entry(name.to_ascii_lowercase()).or_insert_with(|| {
            find(name).map_err(|unknown| warnings.push(format!("ignoring the {unknown}"))).ok()
        })
    }
}

impl<B: Backend> Player<B> {
    pub(super) fn new(backend: B, policy: Policy, clock: ManualClock) -> Self {
        Self {
            backend,
            policy,
            clock,
            has_begun: false,
            held: HashMap::new(),
            subjects: Names(HashMap::default()),
            units: Names(HashMap::default()),
            warnings: Vec::new(),
        }
    }

    /// The warnings since the last call.
    pub(super) fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    pub(super) fn play<'a>(&mut self, event: &'a Event) -> Result<Option<Answer<'a>>, Failure> {
        self.move_clock(event.at)?;
        let backend = &self.backend;
        match &event.operation {
            Operation::Check(check) => return self.check(check, check.repeat).map(Some),
            Operation::Finish { id, ending } => self.finish(id, ending)?,
            Operation::Assign { key, plan, from } => {
                let from = from.unwrap_or(SystemTime::UNIX_EPOCH);
                backend.assign_from(key.as_str().into(), backend.plan(plan)?, from)?;
            }
            Operation::Anchor { key, from } => backend.set_anchor(key.as_str().into(), *from)?,
            Operation::Override { account, max: Some(max), until } => {
                backend.set_override(&account.limit, self.key_of(account)?, *max, *until)?;
            }
            Operation::Override { account, max: None, .. } => {
                backend.remove_override(&account.limit, self.key_of(account)?)?;
            }
            Operation::Pause { account, duration } => {
                backend.pause(&account.limit, self.key_of(account)?, *duration)?;
            }
            Operation::Release { account, amount } => {
                backend.release(&account.limit, self.key_of(account)?, *amount)?;
            }
            Operation::Reset { account } => backend.reset(&account.limit, self.key_of(account)?)?,
            Operation::Restart => {
                self.drop_held()?;
                self.backend.restart(&self.clock)?;
            }
        }
        Ok(None)
    }

    /// Ends every grant that is still held. Its charges stay.
    pub(super) fn drop_held(&mut self) -> Result<(), Error> {
        let mut grants = self.held.values_mut().filter_map(Option::take);
        grants.try_for_each(|grant| self.backend.end(grant, Ending::As(Outcome::Unknown)))
    }

    pub(super) fn move_clock(&mut self, to: Option<SystemTime>) -> Result<(), String> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        let Some(to) = to else { return Ok(()) };
        let now = self.clock.now();
        match to.duration_since(now) {
            _ if is_first => self.clock.set_wall(to),
            Ok(Duration::ZERO) => {}
            Ok(elapsed) => self.clock.advance(elapsed),
            Err(_) => {
                let [to, now] = [to, now].map(|time| Timestamp::try_from(time).unwrap_or_default());
                return Err(format!(
                    "`at` is {to}, earlier than the line before ({now}); sort the trace by time"
                ));
            }
        }
        Ok(())
    }

    fn key_of<'k>(&self, Account { limit, key }: &'k Account) -> Result<Key<'k>, Failure> {
        let Some(per) = self.policy.subject_of(limit)? else {
            return Ok(key.first().map_or(().into(), Key::from));
        };
        let mistake = match (per.split('+').count(), &key[..]) {
            (1, [key]) => return Ok(key.into()),
            (2, [a, b]) => return Ok((a, b).into()),
            (3, [a, b, c]) => return Ok((a, b, c).into()),
            (4, [a, b, c, d]) => return Ok((a, b, c, d).into()),
            (_, []) => "is missing".to_owned(),
            (1, _) => "must be one value".to_owned(),
            (parts, _) => format!("must be a list of {parts} values"),
        };
        Err(format!("`key` {mistake}; `{limit}` counts per `{per}`").into())
    }

    fn costs(&mut self, costs: &[(String, u64)]) -> Vec<(Unit, u64)> {
        let known = |(name, cost): &(String, u64)| {
            let unit = self.units.resolve(name, &mut self.warnings, |name| self.backend.unit(name));
            Some((unit?, *cost))
        };
        costs.iter().filter_map(known).collect()
    }

    fn request<'a>(&mut self, check: &'a Check) -> Result<Request<'a>, Error> {
        let mut request = match &check.target {
            Target::Bucket(name) => Request::new(self.backend.bucket(name)?),
            Target::Route { method, path } => Request::route(method, path),
        };
        if let Some(plan) = &check.plan {
            request = request.plan(self.backend.plan(plan)?);
        }
        if let Some(anchor) = check.anchor {
            request = request.anchor(anchor);
        }
        for (name, key) in &check.subjects {
            let find = |name: &str| self.backend.subject(name);
            if let Some(subject) = self.subjects.resolve(name, &mut self.warnings, find) {
                request = request.subject(subject, key.as_str());
            }
        }
        let costs = self.costs(&check.costs).into_iter();
        Ok(costs.fold(request, |request, (unit, cost)| request.cost(unit, cost)))
    }

    /// Where the keys of a request stand.
    pub(super) fn usage_for(&mut self, check: &Check) -> Result<Usage, Error> {
        let request = self.request(check)?;
        self.backend.usage_for(&request)
    }

    pub(super) fn check<'a>(
        &mut self,
        check: &'a Check,
        repeat: u64,
    ) -> Result<Answer<'a>, Failure> {
        let request = self.request(check)?;
        let mut shadowed = BTreeMap::new();
        if check.is_peek {
            let denied = self.backend.peek(&request).err();
            let passed = if denied.is_some() { 0 } else { repeat };
            return Ok(Answer {
                check,
                passed,
                denied,
                usage: self.backend.usage_for(&request)?,
                shadowed,
            });
        }
        if let Some(id) =
            check.hold.as_ref().filter(|&id| matches!(self.held.get(id), Some(Some(_))))
        {
            return Err(format!("a grant is already held as {id:?}; `finish` it first").into());
        }
        let mut passed = 0;
        // No time passes, so the first denial stands for the rest.
        let last = loop {
            let grant = match self.backend.check(&request) {
                Ok(grant) => grant,
                Err(denied) => break Err(denied),
            };
            for limit in self.backend.shadow_denials(&grant) {
                *shadowed.entry(limit).or_default() += 1;
            }
            passed += 1;
            if passed == repeat {
                break Ok(grant);
            }
            self.backend.end(grant, Ending::As(check.outcome))?;
        };
        let (usage, denied) = match &last {
            Ok(grant) => (self.backend.usage_of(grant)?, None),
            Err(denied) => (self.backend.usage_for(&request)?, Some(*denied)),
        };
        match (&check.hold, last.ok()) {
            (Some(id), grant) => drop(self.held.insert(id.clone(), grant)),
            (None, Some(grant)) => self.backend.end(grant, Ending::As(check.outcome))?,
            (None, None) => {}
        }
        Ok(Answer { check, passed, denied, usage, shadowed })
    }

    fn finish(&mut self, id: &str, ending: &Ending<String>) -> Result<(), Failure> {
        let held = self.held.remove(id).ok_or_else(|| format!("no grant is held as {id:?}"))?;
        let ending = match ending {
            Ending::As(outcome) => Ending::As(*outcome),
            Ending::Settle(costs) => Ending::Settle(self.costs(costs)),
        };
        Ok(held.map_or(Ok(()), |grant| self.backend.end(grant, ending))?)
    }
}
