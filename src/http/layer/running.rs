//! An admitted request, from its check to the end of its response.

use super::held::Held;
use super::responder::Responder;
use crate::decide::Unit;
use crate::denied::Denied;
use crate::http::grpc;
use crate::limit::Kind;
use crate::policy::Ending;
use http::{HeaderMap, Response, StatusCode};

// With padding just before the grant, the two are copied together, twice.
#[repr(C)]
pub(crate) struct Running<G: Held + ?Sized = dyn Held> {
    outcome: Outcome,
    pub(super) responder: Responder,
    upload: Upload,
    pub(super) grant: G,
}

/// Whether a request has succeeded or failed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Unknown,
    /// A gRPC response has begun, and its trailers will tell.
    InTrailers,
    Known,
}

/// How far a metered request body has come.
enum Upload {
    Done,
    /// The handler has not asked for any of it, and may have no use for it.
    Unread(Unit),
    Arriving(Unit),
    Stopped(Box<Denied>),
}

impl<G: Held> Running<G> {
    pub(crate) fn new(grant: G, responder: Responder) -> Box<Self> {
        Self::in_place(|| grant, responder)
    }

    /// Allocating first lets a large grant be written where it stays.
    #[inline]
    pub(super) fn in_place(grant: impl FnOnce() -> G, responder: Responder) -> Box<Self> {
        let (slot, outcome, upload) = (Box::new_uninit(), Outcome::Unknown, Upload::Done);
        Box::write(slot, Self { responder, outcome, upload, grant: grant() })
    }

    /// Says that no limit cares how the request turns out.
    pub(super) fn ignore_outcome(&mut self) {
        self.outcome = Outcome::Known;
    }
}

impl<G: Held + ?Sized> Running<G> {
    pub(super) fn start_upload(&mut self, unit: Unit) {
        self.upload = Upload::Unread(unit);
    }

    pub(super) fn read_upload(&mut self) {
        if let Upload::Unread(unit) = self.upload {
            self.upload = Upload::Arriving(unit);
        }
    }

    pub(super) fn end_upload(&mut self, result: Result<(), Denied>) {
        self.upload =
            result.map_or_else(|denied| Upload::Stopped(denied.into()), |()| Upload::Done);
    }

    /// Takes the outcome from the response's head, or from its absence, and adds the headers.
    ///
    /// # Errors
    ///
    /// The denial to send in its place, if a limit stopped the request's body.
    #[inline]
    pub(super) fn conclude(
        &mut self,
        head: Option<(StatusCode, &mut HeaderMap)>,
    ) -> Result<(), Box<Response<String>>> {
        self.refuse_if_stopped()?;
        let Some((status, headers)) = head else {
            self.end(Ending::Failure);
            return Ok(());
        };
        if self.outcome == Outcome::Unknown {
            // The response has to say so too, since a client can claim any content type.
            let is_grpc = self.responder.grpc().is_some() && grpc::content_type(headers).is_some();
            match (is_grpc && status == StatusCode::OK).then(|| grpc::outcome(headers)) {
                None => self.judge(status.as_u16()),
                Some(Some(status)) => self.judge(status),
                Some(None) => self.outcome = Outcome::InTrailers,
            }
        }
        // The headers come last, so that they tell of any settlement or refund.
        self.grant.add_headers(&self.responder, headers);
        Ok(())
    }

    /// Takes the outcome of a gRPC call from the trailers that end its response, or their absence.
    #[cfg(feature = "tower")]
    pub(super) fn finish(&mut self, trailers: Option<&mut HeaderMap>) {
        match (self.refuse_if_stopped(), trailers) {
            (Err(mut denial), Some(trailers)) if self.responder.grpc().is_some() => {
                denial.headers_mut().remove(http::header::CONTENT_TYPE);
                *trailers = std::mem::take(denial.headers_mut());
            }
            (_, trailers) if self.outcome == Outcome::InTrailers => {
                self.judge(trailers.and_then(|trailers| grpc::outcome(trailers)).unwrap_or(500));
            }
            _ => {}
        }
    }

    pub(super) fn end(&mut self, ending: Ending) {
        self.outcome = Outcome::Known;
        self.grant.give_back_where(&|spec| spec.is_refunded_on(ending));
    }

    /// Each limit has its own idea of which statuses are a success.
    #[inline]
    fn judge(&mut self, status: u16) {
        self.outcome = Outcome::Known;
        self.grant.give_back_where(&|spec| {
            let is_success = spec.success.contains(status);
            spec.is_refunded_on(if is_success { Ending::Success } else { Ending::Failure })
        });
    }

    #[inline]
    fn refuse_if_stopped(&mut self) -> Result<(), Box<Response<String>>> {
        let Upload::Stopped(denied) = &self.upload else { return Ok(()) };
        let denied = **denied;
        self.end(Ending::Failure);
        Err(Box::new(self.responder.denial(&denied, &self.grant.usage())))
    }
}

/// A client that hangs up is still charged, except for a body that never arrived whole: that was
/// not stored, and nobody would release it. Stock in other units returns only if the handler was
/// reading the body, since one that needs none may have created its object already.
impl<G: Held + ?Sized> Drop for Running<G> {
    #[inline]
    fn drop(&mut self) {
        match self.upload {
            Upload::Unread(unit) | Upload::Arriving(unit) if self.outcome == Outcome::Unknown => {
                let was_reading = matches!(self.upload, Upload::Arriving(_));
                self.grant.give_back_where(&|spec| {
                    let is_unstored =
                        spec.unit.id() == unit.0 || was_reading && spec.shape.kind() == Kind::Stock;
                    is_unstored && spec.is_refunded_on(Ending::Failure)
                });
            }
            Upload::Stopped(_) => self.end(Ending::Failure),
            Upload::Unread(_) | Upload::Arriving(_) | Upload::Done => {}
        }
    }
}
