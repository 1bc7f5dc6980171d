//! The grant that a request's handler and its response share.

use super::running::Running;
use crate::decide::{Settlement, Unit};
use crate::denied::Denied;
use crate::error::Error;
use crate::name::NameId;
use crate::policy::Ending;
use crate::report::Usage;
use crate::sync::Mutex;
use http::Response;
use smallvec::SmallVec;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// The grant of a request that a [`RateLimitLayer`](super::RateLimitLayer) admitted.
///
/// A layer that [shares grants](super::RateLimitLayer::share_grants) puts it in the request's
/// extensions, and with the `axum` or `actix` feature it is an extractor. Its permits return once the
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
pub struct SharedGrant(Arc<Shared>);

struct Shared {
    outer: Option<SharedGrant>,
    state: Mutex<State>,
}

struct State {
    running: Box<Running>,
    settled: SmallVec<[Unit; 4]>,
}

impl SharedGrant {
    pub(super) fn new(running: Box<Running>, outer: Option<Self>) -> Self {
        let state = Mutex::new(State { running, settled: SmallVec::new() });
        Self(Arc::new(Shared { outer, state }))
    }

    pub(super) fn with<T>(&self, act: impl FnOnce(&mut Running) -> T) -> T {
        act(&mut self.0.state.lock().running)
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
        state.running.grant.adjust(settlement)?;
        state.settled.extend(units());
        Ok(())
    }

    /// Charges more, if the limits admit it, as [`Grant::charge`](crate::Grant::charge) does. It
    /// waits only if the counts are in Redis.
    ///
    /// # Errors
    ///
    /// If a limit does not admit it. The earlier charges stay.
    pub async fn charge(&self, cost: u64) -> Result<(), Denied> {
        self.charge_units([(Unit(NameId::REQUESTS), cost)]).await
    }

    /// Like [`charge`](Self::charge), in any of an engine's units, such as the tokens of a stream.
    ///
    /// # Errors
    ///
    /// If a limit does not admit it. Then none is charged.
    pub fn charge_units<C: IntoIterator<Item = (Unit, u64)>>(
        &self,
        costs: C,
    ) -> impl Future<Output = Result<(), Denied>> + Send + use<'_, C> {
        let costs: SmallVec<[_; 4]> = costs.into_iter().collect();
        async move { self.with(|running| running.grant.charge(&costs)).get().await }
    }

    /// Refunds the limits that [count failures](crate::Limit::count_failure), whatever the
    /// response's status will be.
    pub fn succeed(&self) {
        self.with(|running| running.end(Ending::Success));
    }

    /// Refunds the limits that [count successes](crate::Limit::count_success), whatever the
    /// response's status is. It is for a failure that the status does not show.
    pub fn fail(&self) {
        self.with(|running| running.end(Ending::Failure));
    }

    /// Refunds every limit, and keeps the permits.
    pub fn refund(&self) {
        self.with(|running| running.grant.give_back_where(&|_| true));
    }

    /// Where the request's keys stand against each limit that it had a cost in.
    pub fn usage(&self) -> Usage {
        self.with(|running| running.grant.usage())
    }

    /// The time until the earliest [`max_hold`](crate::Limit::max_hold) of its permits, if any has
    /// one. The holder enforces it.
    pub fn time_left(&self) -> Option<Duration> {
        self.with(|running| running.grant.time_left())
    }

    /// The same request's grant from the next layer out that shares its grants, if there is one.
    pub fn outer(&self) -> Option<Self> {
        self.0.outer.clone()
    }

    /// The response to a second check that the handler made: what [`denial`](crate::http::denial)
    /// gives, with this request's id and the layer's statuses, and as gRPC for a gRPC call.
    pub fn denial(&self, denied: &Denied, usage: &Usage) -> Response<String> {
        self.with(|running| running.responder.denial(denied, usage))
    }
}

impl fmt::Debug for SharedGrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedGrant").finish_non_exhaustive()
    }
}
