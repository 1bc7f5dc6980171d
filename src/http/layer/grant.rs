//! The grant that a request's handler and its response share.

use super::backend::Held;
use crate::decide::{Ending, Settlement, Unit};
use crate::denied::Denied;
use crate::error::Error;
use crate::http::outcome::Outcome;
use crate::http::response::Refusals;
use crate::report::{Usage, UsageRef};
use crate::sync::Mutex;
use http::{HeaderMap, HeaderValue, Response};
use smallvec::SmallVec;
use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// The grant of a request that a [`RateLimitLayer`](super::RateLimitLayer) admitted.
///
/// A layer that [shares grants](super::RateLimitLayer::share_grants) puts it in the request's
/// extensions, and with the `axum` feature it is an extractor. Its permits return once the
/// response body has ended and every clone is dropped, so move it into a WebSocket or a task to
/// hold them for as long as that runs.
///
/// ```
/// use ratewell::http::SharedGrant;
///
/// async fn search(grant: SharedGrant) -> String {
///     let rows = ["a", "b", "c"];
///     grant.settle(rows.len() as u64).expect("the request had a cost");
///     rows.join("\n")
/// }
/// ```
#[derive(Clone)]
pub struct SharedGrant(Arc<Shared<dyn Held>>);

/// What the layer keeps of a request that it admitted.
pub(crate) enum Admitted {
    Shared(SharedGrant),
}

struct Shared<G: ?Sized> {
    voice: Voice,
    state: Mutex<State<G>>,
}

struct State<G: ?Sized> {
    settled: SmallVec<[Unit; 4]>,
    grant: G,
}

/// What the responses to one request take from the layer and the request, not the policy.
pub(crate) struct Voice {
    /// Whether the handler is given the grant.
    pub(super) shares_grant: bool,
    pub(super) refusals: Refusals,
    pub(super) request_id: Option<HeaderValue>,
}

#[inline]
fn text_of(request_id: &Option<HeaderValue>) -> Option<Cow<'_, str>> {
    request_id.as_ref().map(|id| String::from_utf8_lossy(id.as_bytes()))
}

impl Admitted {
    #[inline]
    pub(super) fn add_headers(&self, headers: &mut HeaderMap) {
        let mut add = |standing: UsageRef<'_>, request_id| {
            Outcome::new(standing, None, text_of(request_id).as_deref()).add_headers(headers)
        };
        match self {
            Self::Shared(grant) => add(grant.usage().borrowed(), &grant.0.voice.request_id),
        }
    }
}

impl Voice {
    pub(super) fn denial(&self, denied: &Denied, usage: &Usage) -> Response<String> {
        self.refusals.respond(denied, usage, text_of(&self.request_id).as_deref())
    }
}

impl SharedGrant {
    #[inline(always)]
    pub(crate) fn new(grant: impl Held, voice: Voice) -> Self {
        Self(Arc::new(Shared {
            voice,
            state: Mutex::new(State { settled: SmallVec::new(), grant }),
        }))
    }

    /// Settles the request at its real cost, as [`Grant::settle`](crate::Grant::settle) does, but
    /// keeps its permits. A unit is settled once, and for good: a later failure or refund leaves it.
    ///
    /// # Errors
    ///
    /// If the request had no cost, had one in another unit, or is settled already.
    pub fn settle(&self, cost: u64) -> Result<(), Error> {
        self.adjust(&Settlement::plain(cost))
    }

    /// Like [`settle`](Self::settle), in any of an engine's units. Other units stay as charged.
    ///
    /// # Errors
    ///
    /// If one of the units had no cost, or is settled already. Then none is settled.
    pub fn settle_units(&self, costs: impl IntoIterator<Item = (Unit, u64)>) -> Result<(), Error> {
        self.adjust(&Settlement::of(costs))
    }

    fn adjust(&self, settlement: &Settlement) -> Result<(), Error> {
        let (mut state, units) =
            (self.0.state.lock(), || settlement.costs.iter().map(|&(unit, _)| unit));
        if let Some(unit) = units().find(|unit| state.settled.contains(unit)) {
            return Err(Error::setting(format!("`{}` is settled already", unit.0.text())));
        }
        state.grant.adjust(settlement)?;
        state.settled.extend(units());
        Ok(())
    }

    /// Refunds the limits that [count successes](crate::Limit::count_success), as a status outside
    /// 2xx does. It is for work that fails after its response has begun.
    pub fn fail(&self) {
        self.0.state.lock().grant.give_back(Ending::Failure);
    }

    /// Refunds every limit, and keeps the permits.
    pub fn refund(&self) {
        self.0.state.lock().grant.give_back(Ending::Refund);
    }

    /// Where the request's keys stand against each limit that it had a cost in.
    pub fn usage(&self) -> Usage {
        self.0.state.lock().grant.usage()
    }

    /// The time until the earliest [`max_hold`](crate::Limit::max_hold) of its permits, if any has
    /// one. The holder enforces it.
    pub fn time_left(&self) -> Option<Duration> {
        self.0.state.lock().grant.time_left()
    }

    /// The response to a second check that the handler made: what [`denial`](crate::http::denial)
    /// gives, with this request's id and the layer's statuses.
    pub fn denial(&self, denied: &Denied, usage: &Usage) -> Response<String> {
        self.0.voice.denial(denied, usage)
    }

    /// Runs a part of the handler. If that panics, the request has failed.
    #[inline(always)]
    pub(super) fn guard<T>(&self, work: impl FnOnce() -> T) -> T {
        struct FailOnDrop<'a>(&'a SharedGrant);

        impl Drop for FailOnDrop<'_> {
            fn drop(&mut self) {
                self.0.fail();
            }
        }

        let unwinding = FailOnDrop(self);
        let output = work();
        std::mem::forget(unwinding);
        output
    }
}

impl fmt::Debug for SharedGrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedGrant").finish_non_exhaustive()
    }
}
