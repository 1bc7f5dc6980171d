//! The backends in this process.

use super::answer::Answer;
#[cfg(feature = "tokio")]
use super::backend::OwnedRequest;
use super::backend::{Backend, Check, Decide, Verdict};
use super::held::Held;
use super::responder::Responder;
use super::running::Running;
use crate::decide::{OwnedGrant, PolicyRef, Request, Settlement, Unit};
use crate::denied::Denied;
use crate::engine::Engine;
use crate::error::Error;
use crate::limiter::Limiter;
use crate::policy::{Policy, Spec};
use crate::report::Usage;
#[cfg(feature = "tokio")]
use crate::wait::Wait;
use arc_swap::Guard;
use http::HeaderMap;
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
        // A grant is large, so it is decided in the place where it stays.
        let policy = PolicyRef::Guard(Guard::from_inner(Guard::into_inner(self.compiled())));
        let mut running = Running::in_place(
            #[inline(always)]
            || OwnedGrant::empty(policy),
            responder.clone(),
        );
        if let Err(denied) = running.grant.decide(request) {
            return Answer::Now(Err(Box::new((denied, self.usage_for(request)))));
        }
        if !running.grant.read(|compiled, charge| compiled.buckets[charge.bucket].awaits_outcome) {
            running.ignore_outcome();
        }
        Answer::Now(Ok(running))
    }

    #[cfg(feature = "tokio")]
    fn wait(&self, request: OwnedRequest, wait: Wait, responder: Responder) -> Answer<Verdict> {
        let engine = self.clone();
        Answer::later(async move {
            let request = request.borrowed();
            match Self::wait(&engine, &request, wait).await {
                Ok(grant) => Ok(Running::new(grant.into_owned(), responder) as _),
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

    fn add_headers(&self, responder: &Responder, headers: &mut HeaderMap) {
        self.with_usage(|usage| responder.add_headers(usage, headers));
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
