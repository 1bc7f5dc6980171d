//! What the layer asks of whatever decides.

use super::{Caller, SharedGrant};
use crate::decide::{Ending, Grant, PolicyRef, Settlement};
use crate::denied::Denied;
use crate::engine::Engine;
use crate::error::Error;
use crate::limiter::Limiter;
use crate::policy::Policy;
use crate::report::Usage;
use std::fmt::Debug;
use std::pin::Pin;
use std::time::Duration;

pub(crate) use super::grant::{Admitted, Voice};

/// What a [`RateLimitLayer`](super::RateLimitLayer) can enforce: an [`Engine`], a [`Limiter`], or
/// the engine of the `redis` feature. It is sealed.
#[expect(private_bounds, reason = "that is the seal")]
pub trait Backend: Decide {}

pub(crate) trait Decide: Debug + Send + Sync + 'static {
    /// Checks the caller's request to this route.
    fn decide(&self, caller: &Caller, method: &str, path: &str, voice: Voice) -> Decision;

    /// The policy in force.
    fn policy(&self) -> Policy;
}

/// A grant, or a denial and where its request stands.
pub(crate) type Verdict = Result<Admitted, (Denied, Usage)>;

pub(crate) enum Decision {
    /// Made in this process, with no future to box or poll.
    Now(Verdict),
    /// Dropped unfinished if the client hangs up, which must leak no permit.
    #[cfg_attr(
        not(feature = "redis"),
        allow(dead_code, reason = "only the `redis` feature has such a backend")
    )]
    Later(Pin<Box<dyn Future<Output = Verdict> + Send>>),
}

/// A backend's grant. It ends when it is dropped, and no method waits: a backend that is elsewhere
/// may note what it is told, and act on it then.
pub(crate) trait Held: Send + 'static {
    /// The latest reading that is at hand.
    fn usage(&self) -> Usage;

    /// Refunds what `ending` does, except for the permits.
    fn give_back(&mut self, ending: Ending);

    /// Settles units for good.
    fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error>;

    fn time_left(&self) -> Option<Duration>;
}

impl Held for Grant<'static> {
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

#[inline]
fn decided(
    answer: Result<Grant<'_>, Denied>,
    voice: Voice,
    usage: impl FnOnce() -> Usage,
) -> Decision {
    Decision::Now(match answer {
        Ok(grant) => Ok(Admitted::Shared(SharedGrant::new(grant.into_owned(), voice))),
        Err(denied) => Err((denied, usage())),
    })
}

impl Backend for Engine {}

impl Decide for Engine {
    fn decide(&self, caller: &Caller, method: &str, path: &str, voice: Voice) -> Decision {
        caller.with_request(method, path, |request| {
            decided(self.check(request), voice, || self.usage_for(request))
        })
    }

    fn policy(&self) -> Policy {
        self.policy()
    }
}

impl Backend for Limiter {}

impl Decide for Limiter {
    fn decide(&self, caller: &Caller, method: &str, path: &str, voice: Voice) -> Decision {
        let answer = match caller.key_and_cost() {
            Some((key, cost)) => self.check_n(key, cost),
            // Global limits need no key, and the others say that it is missing.
            None => caller.with_request(method, path, |request| {
                Grant::check(PolicyRef::Borrowed(&self.compiled), |compiled, charge| {
                    compiled.open(request, charge)
                })
            }),
        };
        decided(answer, voice, || {
            caller.with_request(method, path, |request| self.compiled.usage_for(request))
        })
    }

    fn policy(&self) -> Policy {
        self.compiled.policy.clone()
    }
}
