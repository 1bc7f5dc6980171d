//! The same tower layer, over Redis.

use super::{Engine, Grant};
use crate::decide::{Ending, Settlement};
use crate::error::Error;
use crate::http::layer::backend::{Admitted, Backend, Decide, Decision, Held, Voice};
use crate::http::{Caller, SharedGrant};
use crate::policy::Policy;
use crate::report::Usage;
use std::time::Duration;

impl Backend for Engine {}

impl Decide for Engine {
    fn decide(&self, caller: &Caller, method: &str, path: &str, voice: Voice) -> Decision {
        let (compiled, charge) = caller.with_request(method, path, |request| self.open(request));
        let shared = |grant| Admitted::Shared(SharedGrant::new(grant, voice));
        match self.pay(&compiled, &charge) {
            Ok(at) => Decision::Now(Ok(shared(Grant::leased(&self.node, compiled, charge, at)))),
            Err(is_leased) => {
                let engine = self.clone();
                Decision::Later(Box::pin(async move {
                    Self::decide(&engine, compiled, charge, is_leased).await.map(shared)
                }))
            }
        }
    }

    fn policy(&self) -> Policy {
        self.policy()
    }
}

impl Held for Grant {
    fn usage(&self) -> Usage {
        self.usage()
    }

    fn give_back(&mut self, ending: Ending) {
        Self::give_back(self, ending).spawn(self.node());
    }

    fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        Self::adjust(self, settlement).map(|changes| drop(changes.spawn(self.node())))
    }

    fn time_left(&self) -> Option<Duration> {
        self.time_left()
    }
}
