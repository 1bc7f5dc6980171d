//! Playing a trace on Redis.

use super::backend::Backend;
use crate::event::{Ending, Outcome};
use crate::failure::Failure;
use ratewell::redis::{Engine, Grant, Options};
use ratewell::{
    Bucket, Denied, Error, Key, ManualClock, Plan, Policy, Request, Subject, Unit, Usage,
};
use std::time::{Duration, SystemTime};
use tokio::runtime::{Builder, Runtime};

pub(super) struct OnRedis {
    engine: Engine,
    options: Options,
    runtime: Runtime,
}

impl OnRedis {
    pub(super) fn new(
        policy: &Policy,
        clock: &ManualClock,
        url: &str,
        prefix: &str,
    ) -> Result<Self, Failure> {
        let runtime = Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| format!("cannot start: {error}"))?;
        // Every answer is to be Redis's own, and a trace may pause for long with a permit held.
        let options = Options::new(url).prefix(prefix).clock(clock).denial_cache(Duration::ZERO);
        let options =
            options.timeout(Duration::from_secs(10)).permit_lease(Duration::from_secs(3_600));
        Ok(Self {
            engine: runtime.block_on(Engine::connect(policy.clone(), options.clone()))?,
            options,
            runtime,
        })
    }
}

impl Backend for OnRedis {
    type Grant = Grant;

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

    fn check(&self, request: &Request<'_>) -> Result<Grant, Denied> {
        self.runtime.block_on(self.engine.check(request))
    }

    fn peek(&self, request: &Request<'_>) -> Result<(), Denied> {
        self.runtime.block_on(self.engine.peek(request))
    }

    fn usage_for(&self, request: &Request<'_>) -> Result<Usage, Error> {
        self.runtime.block_on(self.engine.usage_for(request))
    }

    fn shadow_denials(&self, grant: &Grant) -> Vec<&'static str> {
        grant.shadow_denials().collect()
    }

    fn usage_of(&self, grant: &Grant) -> Result<Usage, Error> {
        Ok(grant.usage())
    }

    fn end(&self, grant: Grant, ending: Ending<Unit>) -> Result<(), Error> {
        self.runtime.block_on(async {
            match ending {
                Ending::As(Outcome::Unknown) => grant.finish().await,
                Ending::As(Outcome::Success) => grant.succeed().await,
                Ending::As(Outcome::Status(status)) => {
                    ratewell::__cli::end_on_redis_with(grant, status).await
                }
                Ending::As(Outcome::Failure) => grant.fail().await,
                Ending::As(Outcome::Refund) => grant.refund().await,
                Ending::Settle(costs) => grant.settle_units(costs).await,
            }
        })
    }

    fn assign_from(&self, key: Key<'_>, plan: Plan, from: SystemTime) -> Result<(), Error> {
        self.runtime.block_on(self.engine.assign_from(key, plan, from))
    }

    fn set_override(
        &self,
        limit: &str,
        key: Key<'_>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error> {
        self.runtime.block_on(self.engine.set_override(limit, key, max, until))
    }

    fn remove_override(&self, limit: &str, key: Key<'_>) -> Result<(), Error> {
        self.runtime.block_on(self.engine.remove_override(limit, key))
    }

    fn set_anchor(&self, key: Key<'_>, anchor: SystemTime) -> Result<(), Error> {
        self.runtime.block_on(self.engine.set_anchor(key, anchor))
    }

    fn pause(&self, limit: &str, key: Key<'_>, duration: Duration) -> Result<(), Error> {
        self.runtime.block_on(self.engine.pause(limit, key, duration))
    }

    fn release(&self, limit: &str, key: Key<'_>, amount: u64) -> Result<(), Error> {
        self.runtime.block_on(self.engine.release(limit, key, amount))
    }

    fn reset(&self, limit: &str, key: Key<'_>) -> Result<(), Error> {
        self.runtime.block_on(self.engine.reset(limit, key))
    }

    fn restart(&mut self, _: &ManualClock) -> Result<(), Error> {
        self.engine =
            self.runtime.block_on(Engine::connect(self.engine.policy(), self.options.clone()))?;
        Ok(())
    }
}
