//! Plays events on a backend.

use super::backend::Backend;
use crate::failure::Failure;
use crate::trace::{Check, Ending, Event, Operation, Target};
use jiff::Timestamp;
use ratewell::{Denied, Error, Key, ManualClock, Policy, Request, Subject, Unit, Usage};
use std::collections::{BTreeMap, HashMap};
use std::time::SystemTime;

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

/// What came of a check or a peek.
pub(super) struct Answer<'a> {
    pub(super) check: &'a Check,
    /// The repetitions admitted. Those that follow were all denied alike.
    pub(super) passed: u64,
    pub(super) denied: Option<Denied>,
    /// After the last repetition, while its grant was held.
    pub(super) usage: Usage,
    /// How many of the admitted repetitions each shadow limit would have denied.
    pub(super) shadowed: BTreeMap<&'static str, u64>,
}

/// The handles of the names met so far, by lower-case name. One that the policy lacks has none.
struct Names<T>(HashMap<String, Option<T>>);

impl<T: Copy> Names<T> {
    fn resolve(
        &mut self,
        name: &str,
        warnings: &mut Vec<String>,
        find: impl FnOnce(&str) -> Result<T, Error>,
    ) -> Option<T> {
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
            subjects: Names(HashMap::new()),
            units: Names(HashMap::new()),
            warnings: Vec::new(),
        }
    }

    /// The warnings since the last call.
    pub(super) fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    pub(super) fn play<'a>(&mut self, event: &'a Event) -> Result<Option<Answer<'a>>, Failure> {
        event.at.map_or(Ok(()), |at| self.move_clock(at))?;
        self.has_begun = true;
        let backend = &self.backend;
        match &event.operation {
            Operation::Check(check) => return self.check(check).map(Some),
            Operation::Finish { id, ending } => self.finish(id, ending)?,
            Operation::Assign { key, plan, from } => {
                let from = from.unwrap_or(SystemTime::UNIX_EPOCH);
                backend.assign_from(key.as_str().into(), backend.plan(plan)?, from)?;
            }
            Operation::Override { limit, key, max: Some(max), until } => {
                backend.set_override(limit, self.key_in(limit, key)?, *max, *until)?;
            }
            Operation::Override { limit, key, max: None, .. } => {
                backend.remove_override(limit, self.key_in(limit, key)?)?;
            }
            Operation::Release { limit, key, amount } => {
                backend.release(limit, self.key_in(limit, key)?, *amount)?;
            }
            Operation::Reset { limit, key } => backend.reset(limit, self.key_in(limit, key)?)?,
            Operation::Restart => {
                self.end_held()?;
                self.backend.restart(&self.clock)?;
            }
        }
        Ok(None)
    }

    /// Ends every grant that is still held, as a success.
    pub(super) fn end_held(&mut self) -> Result<(), Error> {
        let mut grants = self.held.values_mut().filter_map(Option::take);
        grants.try_for_each(|grant| self.backend.end(grant, Ending::Success))
    }

    fn move_clock(&self, to: SystemTime) -> Result<(), String> {
        let now = self.clock.now();
        match to.duration_since(now) {
            _ if !self.has_begun => self.clock.set_wall(to),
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

    fn key_in<'k>(&self, limit: &str, key: &'k Option<String>) -> Result<Key<'k>, Failure> {
        match (key, self.policy.subject_of(limit)?) {
            (Some(key), _) => Ok(key.as_str().into()),
            (None, None) => Ok(().into()),
            (None, Some(per)) => {
                Err(format!("`key` is missing; `{limit}` counts per `{per}`").into())
            }
        }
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
        for (name, key) in &check.subjects {
            let find = |name: &str| self.backend.subject(name);
            if let Some(subject) = self.subjects.resolve(name, &mut self.warnings, find) {
                request = request.subject(subject, key.as_str());
            }
        }
        let costs = self.costs(&check.costs).into_iter();
        Ok(costs.fold(request, |request, (unit, cost)| request.cost(unit, cost)))
    }

    fn check<'a>(&mut self, check: &'a Check) -> Result<Answer<'a>, Failure> {
        let request = self.request(check)?;
        let mut shadowed = BTreeMap::new();
        if check.is_peek {
            let denied = self.backend.peek(&request).err();
            let passed = if denied.is_some() { 0 } else { check.repeat };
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
        // A denial changes nothing and no time passes, so the first one stands for the rest.
        let last = loop {
            let grant = match self.backend.check(&request) {
                Ok(grant) => grant,
                Err(denied) => break Err(denied),
            };
            for limit in self.backend.shadow_denials(&grant) {
                *shadowed.entry(limit).or_default() += 1;
            }
            passed += 1;
            if passed == check.repeat {
                break Ok(grant);
            }
            self.backend.end(grant, Ending::Success)?;
        };
        let (usage, denied) = match &last {
            Ok(grant) => (self.backend.usage_of(grant)?, None),
            Err(denied) => (self.backend.usage_for(&request)?, Some(*denied)),
        };
        match (&check.hold, last.ok()) {
            (Some(id), grant) => drop(self.held.insert(id.clone(), grant)),
            (None, Some(grant)) => self.backend.end(grant, Ending::Success)?,
            (None, None) => {}
        }
        Ok(Answer { check, passed, denied, usage, shadowed })
    }

    fn finish(&mut self, id: &str, ending: &Ending<String>) -> Result<(), Failure> {
        let held = self.held.remove(id).ok_or_else(|| format!("no grant is held as {id:?}"))?;
        let ending = match ending {
            Ending::Success => Ending::Success,
            Ending::Failure => Ending::Failure,
            Ending::Refund => Ending::Refund,
            Ending::Settle(costs) => Ending::Settle(self.costs(costs)),
        };
        Ok(held.map_or(Ok(()), |grant| self.backend.end(grant, ending))?)
    }
}
