//! Plays a scenario on the model and on a driver, and compares all that they say.

use super::charges::{Charges, Denial};
use super::dice::Dice;
use super::meter::Reading;
use super::model::{Model, Report};
use super::scenario::*;
use super::setups::{self, END_OF_TIME};
use super::steps::Generator;
use ratewell::{Denied, Error, KeyBuf, Kind, ManualClock, Options, Reason, Usage};
use std::collections::{BTreeSet, HashSet};
use std::fmt::Debug;
use std::time::Duration;

/// A scenario is this many bytes for its setup, and then [`STEP_BYTES`] for each step.
pub const SETUP_BYTES: usize = 64;
pub const STEP_BYTES: usize = 16;

/// An implementation under test.
pub trait Driver {
    type Grant;

    fn check(&mut self, ask: &Ask) -> Result<Self::Grant, Denied>;
    fn peek(&mut self, ask: &Ask) -> Result<(), Denied>;
    fn end(&mut self, grant: Self::Grant, ending: Ending) -> Result<(), Error>;
    fn charge_more(&mut self, grant: &mut Self::Grant, costs: &[(Name, u64)])
    -> Result<(), Denied>;
    fn change(&mut self, change: &Change) -> Result<(), Error>;
    fn usage(&mut self, subject: Name, key: KeyId) -> Usage;
    /// Asked right after the check.
    fn usage_of_grant(&mut self, grant: &Self::Grant) -> Usage;

    fn check_batch(&mut self, asks: &[Ask]) -> Vec<Result<Self::Grant, Denied>> {
        asks.iter().map(|ask| self.check(ask)).collect()
    }

    /// Saves a snapshot, calls `wait`, and becomes what the snapshot restores.
    fn restart(&mut self, _: &Terms, _: Options, _wait: impl FnOnce()) {
        unreachable!("the scope has no restarts")
    }

    /// None if the driver has no such call.
    fn usage_for(&mut self, _: &Ask) -> Option<Usage> {
        None
    }

    /// None if the driver has no such call.
    fn keys(&mut self, _subject: Name) -> Option<Vec<KeyBuf>> {
        None
    }
}

/// The answers that scenarios reached, each with the kind of a limit that gave it.
pub type Seen = HashSet<(Option<Kind>, &'static str)>;

/// Plays the scenario that `bytes` stand for on the driver that `start` makes.
///
/// # Errors
///
/// The first disagreement, after the steps that led to it.
pub fn play<D: Driver>(
    bytes: &[u8],
    scope: Scope,
    start: impl FnOnce(&Setup, &ManualClock) -> D,
) -> Result<Seen, String> {
    let (head, rest) = bytes.split_at(SETUP_BYTES.min(bytes.len()));
    let setup = setups::setup(&mut Dice::new(head), scope);
    let clock = ManualClock::new(instant(setup.wall));
    let mut run = Run {
        held: Vec::new(),
        driver: start(&setup, &clock),
        model: Model::new(&setup),
        setup: &setup,
        scope,
        clock,
        seen: Seen::new(),
    };
    let mut steps = Vec::new();
    let played = rest.chunks(STEP_BYTES).try_for_each(|bytes| {
        let mut generator =
            Generator { dice: Dice::new(bytes), scope, setup: &setup, model: &run.model };
        steps
            .push(generator.step(&run.held.iter().map(|(charges, _)| charges).collect::<Vec<_>>()));
        run.take(steps.last().unwrap())
    });
    match played.and_then(|()| run.finish()) {
        Ok(()) => Ok(run.seen),
        Err(difference) => {
            let steps: Vec<_> = steps.iter().map(|step| format!("{step:?}")).collect();
            Err(format!("{setup:?}\n{}\n{difference}", steps.join("\n")))
        }
    }
}

struct Run<'a, D: Driver> {
    held: Vec<(Charges, D::Grant)>,
    driver: D,
    model: Model,
    setup: &'a Setup,
    scope: Scope,
    clock: ManualClock,
    seen: Seen,
}

type Outcome<T = ()> = Result<T, String>;

fn same<T: Debug + PartialEq>(what: &str, model: T, real: T) -> Outcome {
    (model == real).then_some(()).ok_or_else(|| format!("{what}\nmodel {model:?}\n real {real:?}"))
}

impl<D: Driver> Run<'_, D> {
    fn take(&mut self, step: &Step) -> Outcome {
        match step {
            Step::Check(ask, ending) => {
                if let (Ok(()), Some(ending)) = (self.check(ask)?, ending) {
                    self.end(self.held.len() - 1, *ending)?;
                }
            }
            Step::Retry(ask) => {
                if let Err(Reason::RetryAfter(wait)) = self.check(ask)? {
                    self.advance(wait.as_nanos() as u64 - 1);
                    self.peek(ask)?;
                    self.advance(1);
                    let _ = self.check(ask)?;
                }
            }
            Step::Batch(asks) => {
                let answers = self.driver.check_batch(asks);
                same("answers in the batch", asks.len(), answers.len())?;
                for (ask, answer) in asks.iter().zip(answers) {
                    let _ = self.record(ask, answer)?;
                }
            }
            Step::Peek(ask) => self.peek(ask)?,
            &Step::End(place, ending) => self.end(place, ending)?,
            Step::ChargeMore(place, costs) => self.charge_more(*place, costs)?,
            Step::Restart(terms, down) => self.restart(terms, *down)?,
            &Step::Advance(by) => self.advance(by),
            &Step::JumpWall(by) => {
                self.model.now.wall += u128::from(self.within_time(by));
                self.clock.set_wall(instant(self.model.now.wall as u64));
            }
            Step::Change(change) => {
                same("validity", self.model.change(change), self.driver.change(change).is_ok())?;
            }
            &Step::Inspect(subject, key) => {
                self.inspect(subject, key)?;
                self.list(subject)?;
            }
        }
        Ok(())
    }

    fn charge_more(&mut self, place: usize, costs: &[(Name, u64)]) -> Outcome {
        let (charges, grant) = &mut self.held[place];
        let (mut more, answer) =
            (self.model.more(charges, costs), self.driver.charge_more(grant, costs));
        self.judge(&more, answer)?;
        self.model.commit(&mut more, answer.map_err(|denied| denied.reason()));
        let keys = more.keys().collect();
        if answer.is_ok() {
            self.model.join(&mut self.held[place].0, more);
        }
        self.inspect_each(keys)
    }

    fn restart(&mut self, terms: &Terms, down: u64) -> Outcome {
        self.finish()?;
        let down = self.within_time(down);
        let wait = || self.clock.advance(Duration::from_nanos(down));
        self.driver.restart(terms, self.setup.options(&self.clock), wait);
        self.model.now = self.model.now.plus(down.into());
        self.model.reload(terms.clone());
        self.finish()
    }

    /// Ends every grant, and reads every key.
    fn finish(&mut self) -> Outcome {
        while !self.held.is_empty() {
            self.end(0, Ending::Dropped)?;
        }
        for &combination in if self.scope.policies { &COMBINATIONS[..] } else { &[] } {
            let keys = self.model.recent_keys(combination);
            keys.into_iter().try_for_each(|key| self.inspect(combination, key))?;
            self.list(combination)?;
        }
        let keys = self.setup.first_key..self.setup.first_key + self.setup.keys;
        for &subject in &SUBJECTS[..if self.scope.policies { 3 } else { 1 }] {
            keys.clone().try_for_each(|key| self.inspect(subject, key))?;
            self.list(subject)?;
        }
        Ok(())
    }

    fn within_time(&self, by: u64) -> u64 {
        by.min(END_OF_TIME - self.model.now.wall as u64)
    }

    fn advance(&mut self, by: u64) {
        let by = self.within_time(by);
        self.model.now = self.model.now.plus(by.into());
        self.clock.advance(Duration::from_nanos(by));
    }

    fn check(&mut self, ask: &Ask) -> Outcome<Result<(), Reason>> {
        let answer = self.driver.check(ask);
        let answer = self.record(ask, answer)?;
        match self.held.last().filter(|_| answer.is_ok()) {
            Some((charges, grant)) => {
                let usage = self.driver.usage_of_grant(grant);
                self.compare("the grant's usage", self.model.report(charges), &usage)?;
            }
            None => self.usage_for(ask)?,
        }
        Ok(answer)
    }

    /// Holds a check's answer to the model, and charges the model.
    fn record(&mut self, ask: &Ask, real: Result<D::Grant, Denied>) -> Outcome<Result<(), Reason>> {
        let mut charges = self.model.charges(ask);
        let answer = real.as_ref().map(drop).map_err(|denied| *denied);
        self.judge(&charges, answer)?;
        let answer = answer.map_err(|denied| denied.reason());
        self.model.commit(&mut charges, answer);
        self.held.extend(real.ok().map(|grant| (charges, grant)));
        Ok(answer)
    }

    fn peek(&mut self, ask: &Ask) -> Outcome {
        let answer = self.driver.peek(ask);
        self.judge(&self.model.charges(ask), answer)?;
        self.usage_for(ask)
    }

    fn judge(&mut self, charges: &Charges, real: Result<(), Denied>) -> Outcome {
        let real =
            real.map_err(|it| Denial { reason: it.reason(), limit: it.limit(), max: it.max() });
        self.note(charges, real);
        // Limits that a reload adds have a table of their own, in which any key is new.
        let may_be_full = |(subject, key)| {
            self.setup.max_keys.is_some_and(|cap| self.model.recent_keys(subject).len() >= cap)
                && (self.model.reloads > 0 || !self.model.is_known(subject, key))
        };
        if real.is_err_and(|it| it.reason == Reason::TableFull) && charges.keys().any(may_be_full) {
            return Ok(());
        }
        same("answer", self.model.answer(charges), real)
    }

    fn note(&mut self, charges: &Charges, answer: Result<(), Denial>) {
        let locked = charges.items().filter(|item| item.starts_lockout);
        self.seen.extend(locked.map(|item| (Some(item.rule.shape.kind()), "locked out")));
        let Err(Denial { reason, limit, .. }) = answer else {
            let kinds = charges.items().map(|item| Some(item.rule.shape.kind()));
            return self.seen.extend(kinds.map(|kind| (kind, "admitted")));
        };
        let kind = limit.and_then(|name| self.model.terms.rule(name)).map(|rule| rule.shape.kind());
        let reason = match reason {
            Reason::RetryAfter(_) => "after",
            Reason::WhenFreed => "when freed",
            Reason::Never => "never",
            Reason::TableFull => "table full",
            _ => "subject missing",
        };
        self.seen.insert((kind, reason));
    }

    fn end(&mut self, place: usize, ending: Ending) -> Outcome {
        let (charges, grant) = self.held.remove(place);
        same("validity", self.model.end(&charges, ending), self.driver.end(grant, ending).is_ok())?;
        self.inspect_each(charges.keys().collect())
    }

    fn inspect_each(&mut self, keys: BTreeSet<(Name, KeyId)>) -> Outcome {
        keys.into_iter()
            .filter(|&(subject, _)| subject != GLOBAL)
            .try_for_each(|(subject, key)| self.inspect(subject, key))
    }

    fn usage_for(&mut self, ask: &Ask) -> Outcome {
        let Some(usage) = self.driver.usage_for(ask) else { return Ok(()) };
        self.compare("the request's usage", self.model.report(&self.model.charges(ask)), &usage)
    }

    fn inspect(&mut self, subject: Name, key: KeyId) -> Outcome {
        let usage = self.driver.usage(subject, key);
        let model = if self.scope.policies {
            self.model.usage(subject, key)
        } else {
            // A limiter reads a key as a request that costs 1, so global limits are in it.
            let (subjects, costs) = (vec![(subject, key)], Vec::new());
            let ask = Ask {
                bucket: BUCKETS[0],
                by_route: false,
                plan: None,
                anchor: None,
                subjects,
                costs,
            };
            self.model.report(&self.model.charges(&ask))
        };
        self.compare(&format!("the usage of {subject} {key}"), model, &usage)
    }

    fn list(&mut self, subject: Name) -> Outcome {
        let Some(listed) = self.driver.keys(subject) else { return Ok(()) };
        let distinct: HashSet<_> = listed.iter().collect();
        same("keys listed once", distinct.len(), listed.len())?;
        let (live, recent) = (self.model.live_keys(subject), self.model.recent_keys(subject));
        // An alert that has fired is something to remember too.
        let most = if self.setup.alerts { usize::MAX } else { recent.len() };
        let is_listed = |&id: &KeyId| self.setup.secret || listed.contains(&key(id));
        if (live.len()..=most).contains(&listed.len()) && live.iter().all(is_listed) {
            return Ok(());
        }
        Err(format!("keys of {subject}\nmodel from {live:?} to {recent:?}\n real {listed:?}"))
    }

    fn compare(&self, what: &str, model: Report, usage: &Usage) -> Outcome {
        let mut statuses = Vec::new();
        for status in usage {
            let (max, used, reset) = (status.max(), status.used(), status.reset_after());
            same("reset_at", reset.map(|reset| self.clock.now() + reset), status.reset_at())?;
            let reset = reset.map(|reset| reset.as_nanos() as u64);
            statuses
                .push((status.name(), Reading { max, used, remaining: status.remaining(), reset }));
        }
        let real = Report {
            bucket: usage.bucket(),
            plan: if self.scope.policies { usage.plan() } else { model.plan },
            statuses,
            shadow_denials: usage.shadow_denials().collect(),
        };
        same(what, model, real)
    }
}
