//! Response bodies that hold their permits, and request bodies that are metered.

use crate::http::layer::admitted::Admitted;
use crate::http::layer::meter::{Broken, Chunks, Meter};
use actix_web::body::{BodySize, MessageBody};
use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use actix_web::web::Bytes;
use futures_core::Stream;
use pin_project_lite::pin_project;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

pin_project! {
    /// The body of an admitted request's response in actix-web, which holds the request's permits
    /// until it ends or is dropped.
    #[derive(Debug)]
    pub struct ActixBody<B> {
        #[pin]
        body: B,
        admitted: Option<Admitted>,
    }
}

impl<B> ActixBody<B> {
    pub(super) fn new(body: B, admitted: Admitted) -> Self {
        Self { body, admitted: Some(admitted) }
    }
}

impl<B: MessageBody> MessageBody for ActixBody<B> {
    type Error = B::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, B::Error>>> {
        let this = self.project();
        let Some(admitted) = this.admitted else { return this.body.poll_next(cx) };
        let chunk = ready!(admitted.guard(|| this.body.poll_next(cx)));
        if let Some(Err(_)) = chunk {
            admitted.fail();
        }
        if !matches!(chunk, Some(Ok(_))) {
            *this.admitted = None;
        }
        Poll::Ready(chunk)
    }
}

struct MeteredPayload {
    payload: Payload,
    chunks: Chunks<Bytes>,
}

pub(super) fn metered(payload: Payload, meter: Meter) -> Payload {
    let metered = MeteredPayload { payload, chunks: Chunks::new(Some(meter)) };
    Payload::Stream { payload: Box::pin(metered) }
}

impl Stream for MeteredPayload {
    type Item = Result<Bytes, PayloadError>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { payload, chunks } = self.get_mut();
        let next = chunks.poll(cx, |cx| Pin::new(payload).poll_next(cx), Bytes::len);
        next.map_err(|broken| match broken {
            Broken::Body(error) => error,
            Broken::Denied(denied) => PayloadError::Io(std::io::Error::other(denied)),
        })
    }
}
