//! The grant that a request's handler and its response share.

use super::answer::Answer;
use super::held::Held;
use super::responder::Responder;
use crate::decide::{Settlement, Unit};
use crate::denied::Denied;
use crate::error::Error;
use crate::http::grpc;
use crate::name::NameId;
use crate::policy::Ending;
use crate::report::Usage;
use crate::sync::Mutex;
use http::{HeaderMap, Response, StatusCode};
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
pub struct SharedGrant(Arc<Shared<dyn Held>>);

struct Shared<G: Held + ?Sized> {
    responder: Responder,
    state: Mutex<State<G>>,
}

struct State<G: Held + ?Sized> {
    outcome: Outcome,
    upload: Upload,
    settled: Vec<Unit>,
    outer: Option<SharedGrant>,
    grant: G,
}

/// Whether a request has succeeded or failed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Unknown,
    /// A gRPC response has begun, and its trailers will tell.
    #[cfg_attr(not(feature = "tower"), allow(dead_code, reason = "actix-web has no trailers"))]
    InTrailers,
    Known,
}

/// How far a metered request body has come.
enum Upload {
    Done,
    Arriving(Unit),
    Stopped(Box<Denied>),
}

impl SharedGrant {
    #[inline]
    pub(crate) fn new(grant: impl Held, responder: Responder) -> Self {
        let (outcome, upload) = (Outcome::Unknown, Upload::Done);
        let state = Mutex::new(State { outcome, upload, settled: Vec::new(), outer: None, grant });
        Self(Arc::new(Shared { responder, state }))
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
        let costs: smallvec::SmallVec<[_; 4]> = costs.into_iter().collect();
        async move { self.start_charge(&costs).get().await }
    }

    /// Refunds the limits that [count failures](crate::Limit::count_failure), whatever the
    /// response's status will be.
    pub fn succeed(&self) {
        self.0.state.lock().end(Ending::Success);
    }

    /// Refunds the limits that [count successes](crate::Limit::count_success), whatever the
    /// response's status is. It is for a failure that the status does not show.
    pub fn fail(&self) {
        self.0.state.lock().end(Ending::Failure);
    }

    /// Refunds every limit, and keeps the permits.
    pub fn refund(&self) {
        self.0.state.lock().grant.give_back_where(&|_| true);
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

    /// The same request's grant from the next layer out that shares its grants, if there is one.
    pub fn outer(&self) -> Option<Self> {
        self.0.state.lock().outer.clone()
    }

    /// The response to a second check that the handler made: what [`denial`](crate::http::denial)
    /// gives, with this request's id and the layer's statuses, and as gRPC for a gRPC call.
    pub fn denial(&self, denied: &Denied, usage: &Usage) -> Response<String> {
        self.0.responder.denial(denied, usage)
    }
}

/// What the middleware does with it.
impl SharedGrant {
    pub(super) fn set_outer(&self, outer: Option<Self>) {
        if outer.is_some() {
            self.0.state.lock().outer = outer;
        }
    }

    pub(super) fn start_charge(&self, costs: &[(Unit, u64)]) -> Answer<Result<(), Denied>> {
        self.0.state.lock().grant.charge(costs)
    }

    pub(super) fn start_upload(&self, unit: Unit) {
        self.0.state.lock().upload = Upload::Arriving(unit);
    }

    pub(super) fn end_upload(&self, result: Result<(), Denied>) {
        let upload = result.map_or_else(|denied| Upload::Stopped(denied.into()), |()| Upload::Done);
        self.0.state.lock().upload = upload;
    }

    /// Runs a part of the handler or its body. If that panics, the request has failed.
    #[inline]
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

    /// Takes the outcome from the response's head, or from its absence, and adds the headers.
    ///
    /// # Errors
    ///
    /// The denial to send in its place, if a limit stopped the request's body.
    #[inline]
    pub(super) fn conclude(
        &self,
        head: Option<(StatusCode, &mut HeaderMap)>,
    ) -> Result<(), Box<Response<String>>> {
        let (responder, mut state) = (&self.0.responder, self.0.state.lock());
        state.refuse_if_stopped(responder)?;
        let Some((status, headers)) = head else {
            state.end(Ending::Failure);
            return Ok(());
        };
        // The response has to say so too, since a client can claim any content type.
        let is_grpc = responder.grpc().is_some() && grpc::content_type(headers).is_some();
        match (is_grpc && status == StatusCode::OK).then(|| grpc::outcome(headers)) {
            None => state.judge(status.as_u16()),
            Some(Some(status)) => state.judge(status),
            Some(None) if state.outcome == Outcome::Unknown => state.outcome = Outcome::InTrailers,
            Some(None) => {}
        }
        // The headers come last, so that they tell of any settlement or refund.
        state.grant.with_usage(&mut |usage| responder.add_headers(usage, headers));
        Ok(())
    }

    /// Takes the outcome of a gRPC call from the trailers that end its response, or their absence.
    #[cfg(feature = "tower")]
    pub(super) fn finish(&self, trailers: Option<&mut HeaderMap>) {
        let responder = &self.0.responder;
        let mut state = self.0.state.lock();
        match (state.refuse_if_stopped(responder), trailers) {
            (Err(mut denial), Some(trailers)) if responder.grpc().is_some() => {
                denial.headers_mut().remove(http::header::CONTENT_TYPE);
                *trailers = std::mem::take(denial.headers_mut());
            }
            (_, trailers) if state.outcome == Outcome::InTrailers => {
                state.judge(trailers.and_then(|trailers| grpc::outcome(trailers)).unwrap_or(500));
            }
            _ => {}
        }
    }
}

impl<G: Held + ?Sized> State<G> {
    fn end(&mut self, ending: Ending) {
        self.outcome = Outcome::Known;
        self.grant.give_back_where(&|spec| spec.is_refunded_on(ending));
    }

    /// Each limit has its own idea of which statuses are a success.
    #[inline]
    fn judge(&mut self, status: u16) {
        if std::mem::replace(&mut self.outcome, Outcome::Known) != Outcome::Known {
            self.grant.give_back_where(&|spec| {
                let is_success = spec.success.contains(status);
                spec.is_refunded_on(if is_success { Ending::Success } else { Ending::Failure })
            });
        }
    }

    #[inline]
    fn refuse_if_stopped(&mut self, responder: &Responder) -> Result<(), Box<Response<String>>> {
        let Upload::Stopped(denied) = &self.upload else { return Ok(()) };
        let denied = **denied;
        self.end(Ending::Failure);
        Err(Box::new(responder.denial(&denied, &self.grant.usage())))
    }
}

/// A client that hangs up is still charged, except for a body that never arrived whole: that was
/// not stored, and nobody would release it.
impl<G: Held + ?Sized> Drop for State<G> {
    fn drop(&mut self) {
        match self.upload {
            Upload::Arriving(unit) if self.outcome == Outcome::Unknown => {
                self.grant.give_back_where(&|spec| {
                    spec.unit.id() == unit.0 && spec.is_refunded_on(Ending::Failure)
                });
            }
            Upload::Stopped(_) => self.end(Ending::Failure),
            Upload::Arriving(_) | Upload::Done => {}
        }
    }
}

impl fmt::Debug for SharedGrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SharedGrant").finish_non_exhaustive()
    }
}
