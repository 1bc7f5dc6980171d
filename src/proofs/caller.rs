//! A waiting caller that a proof runs by hand, and only when it has been woken.

use crate::decide::PolicyRef;
use crate::wait::Waiter;
use crate::{Engine, Grant, Limit, ManualClock, Options, OwnedGrant, Policy, Request, Wait};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
// Not loom's, so that a wake-up orders nothing that the code under proof does not.
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Wake, Waker};
use std::time::Duration;

pub(super) fn policy(limit: Limit) -> Policy {
    Policy::builder().plans(["free", "pro"]).limit(limit).build().unwrap()
}

/// An engine that has admitted key 0 once, and has had a caller wait before.
pub(super) fn engine(limit: Limit) -> (Engine, ManualClock, OwnedGrant) {
    let clock = ManualClock::default();
    let engine = Engine::with_options(policy(limit), Options::new().clock(&clock)).unwrap();
    let grant = Caller::new(&engine, 0).run().grant.unwrap();
    (engine, clock, grant)
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

pub(super) struct Caller {
    engine: Engine,
    key: u64,
    woken: Arc<Woken>,
    waiter: Option<Waiter>,
    pub(super) grant: Option<OwnedGrant>,
}

impl Caller {
    pub(super) fn new(engine: &Engine, key: u64) -> Self {
        let woken = Arc::new(Woken(true.into()));
        Self { engine: engine.clone(), key, woken, waiter: None, grant: None }
    }

    /// Arrives, and takes turns until it is admitted or asleep.
    pub(super) fn run(mut self) -> Self {
        let (engine, waker) = (&self.engine, Waker::from(Arc::clone(&self.woken)));
        let request = Request::new(engine.bucket("default").unwrap())
            .subject(engine.subject("key").unwrap(), self.key);
        let policy = || PolicyRef::Guard(engine.compiled());
        while self.grant.is_none() && self.woken.0.swap(false, Relaxed) {
            let waiter = match self.waiter.take() {
                Some(waiter) => Continue(waiter),
                None => Waiter::arrive(policy(), &request, Wait::up_to(Duration::MAX)),
            };
            let answer = match waiter {
                Break(answer) => Some(answer),
                Continue(mut waiter) => {
                    let answer = waiter.on_thread(policy, &request, &waker).break_value();
                    self.waiter = answer.is_none().then_some(waiter);
                    answer
                }
            };
            self.grant = answer.map(|answer| answer.map(Grant::into_owned).unwrap());
        }
        self
    }

    pub(super) fn is_admitted(&self) -> bool {
        self.grant.is_some()
    }
}
