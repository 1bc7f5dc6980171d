//! The same tower layer, over Redis.

use super::engine::Engine;
use super::grant::Grant;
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
        let opened = caller.with_request(method, path, |request| self.shared.open(request));
        let admitted = move |grant| Admitted::Shared(SharedGrant::new(grant, voice));
        match self.shared.admit_now(opened) {
            Ok(grant) => Decision::Now(Ok(admitted(grant))),
            Err(opened) => {
                let shared = std::sync::Arc::clone(&self.shared);
                Decision::Later(Box::pin(async move { shared.check(opened).await.map(admitted) }))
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
        self.give_back(ending);
    }

    fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        self.adjust(settlement)
    }

    fn time_left(&self) -> Option<Duration> {
        self.time_left()
    }
}
