//! The backends in this process.

use super::answer::Answer;
#[cfg(feature = "tokio")]
use super::backend::OwnedRequest;
use super::backend::{Backend, Check, Decide, Verdict};
use super::grant::SharedGrant;
use super::held::Held;
use super::responder::Responder;
use crate::decide::{OwnedGrant, Request, Settlement, Unit};
use crate::denied::Denied;
use crate::engine::Engine;
use crate::error::Error;
use crate::limiter::Limiter;
use crate::policy::{Policy, Spec};
use crate::report::{Usage, UsageRef};
#[cfg(feature = "tokio")]
use crate::wait::Wait;
use std::sync::Arc;
use std::time::Duration;

impl Backend for Limiter {}

/// A limiter's policy has one bucket and counts per `key`, so an engine on it answers alike.
impl Decide for Limiter {
    fn into_checker(self) -> Arc<dyn Check> {
        Arc::new(Engine::over(Arc::clone(&self.compiled)))
    }
}

impl Backend for Engine {}

impl Decide for Engine {
    fn into_checker(self) -> Arc<dyn Check> {
        Arc::new(self)
    }
}

impl Check for Engine {
    fn check(&self, request: &Request<'_>, responder: &Responder) -> Answer<Verdict> {
        Answer::Now(match self.check(request) {
            Ok(grant) => Ok(SharedGrant::new(grant.into_owned(), responder.clone())),
            Err(denied) => Err(Box::new((denied, self.usage_for(request)))),
        })
    }

    #[cfg(feature = "tokio")]
    fn wait(&self, request: OwnedRequest, wait: Wait, responder: Responder) -> Answer<Verdict> {
        let engine = self.clone();
        Answer::later(async move {
            let request = request.borrowed();
            match Self::wait(&engine, &request, wait).await {
                Ok(grant) => Ok(SharedGrant::new(grant.into_owned(), responder)),
                Err(denied) => Err(Box::new((denied, engine.usage_for(&request)))),
            }
        })
    }

    fn policy(&self) -> Policy {
        self.policy()
    }
}

impl Held for OwnedGrant {
    fn usage(&self) -> Usage {
        self.usage()
    }

    fn with_usage(&self, read: &mut dyn FnMut(UsageRef<'_>)) {
        self.with_usage(read);
    }

    fn give_back_where(&mut self, is_chosen: &dyn Fn(&Spec) -> bool) {
        self.give_back_where(is_chosen);
    }

    fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        self.adjust(settlement)
    }

    fn charge(&mut self, costs: &[(Unit, u64)]) -> Answer<Result<(), Denied>> {
        Answer::Now(self.charge_units(costs.iter().copied()))
    }

    fn time_left(&self) -> Option<Duration> {
        self.time_left()
    }
}
