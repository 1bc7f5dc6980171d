//! Charging for a request's body as it arrives.

use super::answer::{Answer, BoxFuture};
use super::grant::SharedGrant;
use crate::decide::Unit;
use crate::denied::Denied;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use std::task::{Context, Poll, ready};

/// The length that a request declares. A transfer encoding makes it void.
pub(super) fn content_length(headers: &HeaderMap) -> Option<u64> {
    let length = headers.get(CONTENT_LENGTH).filter(|_| !headers.contains_key(TRANSFER_ENCODING));
    length?.to_str().ok()?.parse().ok()
}

/// What a body has been charged, and how much of it has arrived.
#[derive(Clone)]
pub(super) struct Meter {
    grant: SharedGrant,
    unit: Unit,
    declared: Option<u64>,
    arrived: u64,
}

impl Meter {
    /// The `declared` length was charged with the request.
    pub(super) fn start(grant: &SharedGrant, unit: Unit, declared: Option<u64>) -> Self {
        grant.with(|running| running.start_upload(unit));
        Self { grant: grant.clone(), unit, declared, arrived: 0 }
    }

    /// Bytes past the declared length, as after decompression, are charged too.
    fn charge(&mut self, bytes: u64) -> Answer<Result<(), Denied>> {
        let paid = self.arrived.max(self.declared.unwrap_or(0));
        self.arrived = self.arrived.saturating_add(bytes);
        if Some(self.arrived) == self.declared {
            self.grant.with(|running| running.end_upload(Ok(())));
        }
        match self.arrived.saturating_sub(paid) {
            0 => Answer::Now(Ok(())),
            more => self.grant.with(|running| running.grant.charge(&[(self.unit, more)])),
        }
    }
}

/// Passes on each chunk of a body once it is paid for.
pub(super) enum Chunks<C> {
    Reading(Meter),
    Charging(Meter, C, BoxFuture<Result<(), Denied>>),
    Stopped(Denied),
    /// The body has ended or is not metered, and holds no grant.
    Free,
}

/// What a metered body gives next. `E` is the error of the body underneath.
pub(super) type Next<C, E> = Option<Result<C, Broken<E>>>;

pub(super) enum Broken<E> {
    Body(E),
    Denied(Denied),
}

impl<C> Chunks<C> {
    pub(super) fn new(meter: Option<Meter>) -> Self {
        meter.map_or(Self::Free, Self::Reading)
    }

    /// `read` polls the body underneath, and `size` counts the bytes of what it gives.
    pub(super) fn poll<E>(
        &mut self,
        cx: &mut Context<'_>,
        read: impl FnOnce(&mut Context<'_>) -> Poll<Option<Result<C, E>>>,
        size: impl FnOnce(&C) -> usize,
    ) -> Poll<Next<C, E>> {
        match self {
            Self::Free => return read(cx).map_err(Broken::Body),
            Self::Stopped(denied) => return Poll::Ready(Some(Err(Broken::Denied(*denied)))),
            Self::Charging(..) => {}
            Self::Reading(meter) => {
                if meter.arrived == 0 {
                    meter.grant.with(|running| running.read_upload());
                }
                let chunk = match ready!(read(cx)) {
                    Some(Ok(chunk)) => chunk,
                    Some(Err(error)) => return Poll::Ready(Some(Err(Broken::Body(error)))),
                    None => {
                        self.end();
                        return Poll::Ready(None);
                    }
                };
                match meter.charge(size(&chunk) as u64) {
                    Answer::Now(result) => return Poll::Ready(self.pass(chunk, result)),
                    Answer::Later(charge) => *self = Self::Charging(meter.clone(), chunk, charge),
                }
            }
        }
        let Self::Charging(_, _, charge) = self else { unreachable!("all others have returned") };
        let result = ready!(charge.as_mut().poll(cx));
        let Self::Charging(meter, chunk, _) = std::mem::replace(self, Self::Free) else {
            unreachable!("it was charging just above")
        };
        *self = Self::Reading(meter);
        Poll::Ready(self.pass(chunk, result))
    }

    fn pass<E>(&mut self, chunk: C, result: Result<(), Denied>) -> Next<C, E> {
        if let (Err(denied), Self::Reading(meter)) = (result, &*self) {
            meter.grant.with(|running| running.end_upload(result));
            *self = Self::Stopped(denied);
        }
        Some(result.map(|()| chunk).map_err(Broken::Denied))
    }

    fn end(&mut self) {
        if let Self::Reading(meter) = std::mem::replace(self, Self::Free) {
            meter.grant.with(|running| running.end_upload(Ok(())));
        }
    }

    /// Whether there is something to give that the body underneath no longer knows of.
    #[cfg(feature = "tower")]
    pub(super) fn holds_back(&self) -> bool {
        matches!(self, Self::Charging(..) | Self::Stopped(_))
    }
}
