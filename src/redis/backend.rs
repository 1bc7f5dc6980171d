//! The same middleware, over Redis.

use super::engine::Engine;
use super::grant::Grant;
use crate::decide::{Request, Settlement, Unit};
use crate::denied::Denied;
use crate::error::Error;
use crate::http::layer::answer::Answer;
use crate::http::layer::backend::{Backend, Check, Decide, OwnedRequest, Verdict};
use crate::http::layer::held::Held;
use crate::http::layer::responder::Responder;
use crate::http::layer::running::Running;
use crate::policy::{Policy, Spec};
use crate::report::Usage;
use crate::wait::Wait;
use std::sync::Arc;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, MutexGuard};

impl Backend for Engine {}

impl Decide for Engine {
    fn into_checker(self) -> Arc<dyn Check> {
        Arc::new(self)
    }
}

impl Check for Engine {
    fn check(&self, request: &Request<'_>, responder: &Responder) -> Answer<Verdict> {
        let responder = responder.clone();
        match self.shared.admit_now(self.shared.open(request)) {
            Ok(grant) => Answer::Now(Ok(run(grant, responder))),
            Err(opened) => {
                let shared = Arc::clone(&self.shared);
                Answer::later(async move { Ok(run(shared.check(opened).await?, responder)) })
            }
        }
    }

    fn wait(&self, request: OwnedRequest, wait: Wait, responder: Responder) -> Answer<Verdict> {
        let shared = Arc::clone(&self.shared);
        Answer::later(async move {
            Ok(run(shared.wait(|| shared.open(&request.borrowed()), wait).await?, responder))
        })
    }

    fn policy(&self) -> Policy {
        self.policy()
    }
}

fn run(grant: Grant, responder: Responder) -> Box<Running> {
    Running::new(Lockable { grant: Arc::new(Mutex::new(grant)), earlier: None }, responder)
}

/// A grant that is locked while a further charge awaits Redis. No other call waits for that.
struct Lockable {
    grant: Arc<Mutex<Grant>>,
    earlier: Option<Box<Earlier>>,
}

/// What stands in for a grant while it is locked.
struct Earlier {
    usage: Usage,
    time_left: Option<Duration>,
    runtime: Handle,
}

impl Lockable {
    fn get(&self) -> Result<MutexGuard<'_, Grant>, &Earlier> {
        let earlier = || self.earlier.as_deref().expect("only a charge keeps the grant locked");
        self.grant.try_lock().map_err(|_| earlier())
    }
}

impl Held for Lockable {
    fn usage(&self) -> Usage {
        self.get().map_or_else(|earlier| earlier.usage.clone(), |grant| grant.usage())
    }

    fn give_back_where(&mut self, is_chosen: &dyn Fn(&Spec) -> bool) {
        match self.get() {
            Ok(mut grant) => grant.give_back_where(is_chosen),
            // It goes after the charge, and so covers that too.
            Err(Earlier { usage, runtime, .. }) => {
                let chosen = usage.policy.0.limits.iter().filter(|spec| is_chosen(spec));
                let chosen: Vec<_> = chosen.map(|spec| spec.name).collect();
                let grant = Arc::clone(&self.grant);
                runtime.spawn(async move {
                    grant.lock().await.give_back_where(|spec| chosen.contains(&spec.name));
                });
            }
        }
    }

    fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        let is_busy = |_| Error::setting("a grant cannot be settled while it is being charged");
        self.get().map_err(is_busy)?.adjust(settlement)
    }

    fn charge(&mut self, costs: &[(Unit, u64)]) -> Answer<Result<(), Denied>> {
        if let Ok(grant) = self.grant.try_lock() {
            let (usage, time_left) = (grant.usage(), grant.time_left());
            self.earlier = Some(Box::new(Earlier { usage, time_left, runtime: grant.runtime() }));
        }
        let (grant, costs) = (Arc::clone(&self.grant), costs.to_vec());
        Answer::later(async move { grant.lock().await.charge_units(costs).await })
    }

    fn time_left(&self) -> Option<Duration> {
        self.get().map_or_else(|earlier| earlier.time_left, |grant| grant.time_left())
    }
}
