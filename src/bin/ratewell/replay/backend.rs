//! What a trace is played on.

use crate::event::{Ending, Outcome};
use ratewell::{Bucket, Denied, Error, Key, Plan, Request, Subject, Unit, Usage};
use ratewell::{Engine, ManualClock, Options, OwnedGrant, Policy};
use std::time::{Duration, SystemTime};

/// An engine on the replay's clock. Each method is the [`Engine`]'s or the grant's of that name.
pub(super) trait Backend {
    type Grant;

    fn bucket(&self, name: &str) -> Result<Bucket, Error>;
    fn subject(&self, name: &str) -> Result<Subject, Error>;
    fn unit(&self, name: &str) -> Result<Unit, Error>;
    fn plan(&self, name: &str) -> Result<Plan, Error>;

    fn check(&self, request: &Request<'_>) -> Result<Self::Grant, Denied>;
    fn peek(&self, request: &Request<'_>) -> Result<(), Denied>;
    fn usage_for(&self, request: &Request<'_>) -> Result<Usage, Error>;

    fn shadow_denials(&self, grant: &Self::Grant) -> Vec<&'static str>;
    fn usage_of(&self, grant: &Self::Grant) -> Result<Usage, Error>;
    fn end(&self, grant: Self::Grant, ending: Ending<Unit>) -> Result<(), Error>;

    fn assign_from(&self, key: Key<'_>, plan: Plan, from: SystemTime) -> Result<(), Error>;
    fn set_override(
        &self,
        limit: &str,
        key: Key<'_>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error>;
    fn remove_override(&self, limit: &str, key: Key<'_>) -> Result<(), Error>;
    fn set_anchor(&self, key: Key<'_>, anchor: SystemTime) -> Result<(), Error>;
    fn pause(&self, limit: &str, key: Key<'_>, duration: Duration) -> Result<(), Error>;
    fn release(&self, limit: &str, key: Key<'_>, amount: u64) -> Result<(), Error>;
    fn reset(&self, limit: &str, key: Key<'_>) -> Result<(), Error>;

    /// Goes on with a new engine, as after a deploy.
    fn restart(&mut self, clock: &ManualClock) -> Result<(), Error>;
}

/// An engine in this process.
pub(super) struct Local {
    engine: Engine,
}

impl Local {
    pub(super) fn new(policy: &Policy, clock: &ManualClock) -> Result<Self, Error> {
        Ok(Self { engine: Engine::with_options(policy.clone(), Options::new().clock(clock))? })
    }
}

impl Backend for Local {
    type Grant = OwnedGrant;

    fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        self.engine.bucket(name)
    }

    fn subject(&self, name: &str) -> Result<Subject, Error> {
        self.engine.subject(name)
    }

    fn unit(&self, name: &str) -> Result<Unit, Error> {
        self.engine.unit(name)
    }

    fn plan(&self, name: &str) -> Result<Plan, Error> {
        self.engine.plan(name)
    }

    fn check(&self, request: &Request<'_>) -> Result<OwnedGrant, Denied> {
        Ok(self.engine.check(request)?.into_owned())
    }

    fn peek(&self, request: &Request<'_>) -> Result<(), Denied> {
        self.engine.peek(request)
    }

    fn usage_for(&self, request: &Request<'_>) -> Result<Usage, Error> {
        Ok(self.engine.usage_for(request))
    }

    fn shadow_denials(&self, grant: &OwnedGrant) -> Vec<&'static str> {
        grant.shadow_denials().collect()
    }

    fn usage_of(&self, grant: &OwnedGrant) -> Result<Usage, Error> {
        Ok(grant.usage())
    }

    fn end(&self, grant: OwnedGrant, ending: Ending<Unit>) -> Result<(), Error> {
        match ending {
            Ending::As(Outcome::Unknown) => drop(grant),
            Ending::As(Outcome::Success) => grant.succeed(),
            Ending::As(Outcome::Status(status)) => ratewell::__cli::end_with(grant, status),
            Ending::As(Outcome::Failure) => grant.fail(),
            Ending::As(Outcome::Refund) => grant.refund(),
            Ending::Settle(costs) => grant.settle_units(costs)?,
        }
        Ok(())
    }

    fn assign_from(&self, key: Key<'_>, plan: Plan, from: SystemTime) -> Result<(), Error> {
        self.engine.assign_from(key, plan, from)
    }

    fn set_override(
        &self,
        limit: &str,
        key: Key<'_>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error> {
        self.engine.set_override(limit, key, max, until)
    }

    fn remove_override(&self, limit: &str, key: Key<'_>) -> Result<(), Error> {
        self.engine.remove_override(limit, key)
    }

    fn set_anchor(&self, key: Key<'_>, anchor: SystemTime) -> Result<(), Error> {
        self.engine.set_anchor(key, anchor)
    }

    fn pause(&self, limit: &str, key: Key<'_>, duration: Duration) -> Result<(), Error> {
        self.engine.pause(limit, key, duration)
    }

    fn release(&self, limit: &str, key: Key<'_>, amount: u64) -> Result<(), Error> {
        self.engine.release(limit, key, amount)
    }

    fn reset(&self, limit: &str, key: Key<'_>) -> Result<(), Error> {
        self.engine.reset(limit, key)
    }

    fn restart(&mut self, clock: &ManualClock) -> Result<(), Error> {
        let mut snapshot = Vec::new();
        self.engine.save(&mut snapshot)?;
        (self.engine, _) =
            Engine::restore(self.engine.policy(), Options::new().clock(clock), &snapshot[..])?;
        Ok(())
    }
}
