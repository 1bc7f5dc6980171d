//! Request bodies that are charged for as they arrive.

use super::service::RateLimit;
use crate::http::layer::builder::MeterLayer;
use crate::http::layer::meter::{Broken, Chunks, Meter};
use bytes::Buf;
use http::Request;
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use std::error::Error;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use tower_layer::Layer;
use tower_service::Service;

impl<S> Layer<S> for MeterLayer {
    type Service = RateLimit<Metered<S>>;

    fn layer(&self, inner: S) -> Self::Service {
        self.0.layer(Metered(inner))
    }
}

/// A service behind a [`MeterLayer`], whose requests have a [`MeteredBody`].
#[derive(Clone, Debug)]
pub struct Metered<S>(S);

impl<S: Service<Request<MeteredBody<B>>>, B: Body> Service<Request<B>> for Metered<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        let chunks = Chunks::new(request.extensions_mut().remove::<Meter>());
        self.0.call(request.map(|body| MeteredBody { body, chunks }))
    }
}

pin_project! {
    /// A request body whose bytes are charged for before they are read. Once a limit denies them,
    /// its error is that [`Denied`](crate::Denied).
    pub struct MeteredBody<B: Body> {
        #[pin]
        body: B,
        chunks: Chunks<Frame<B::Data>>,
    }
}

impl<B: Body<Error: Into<Box<dyn Error + Send + Sync>>>> Body for MeteredBody<B> {
    type Data = B::Data;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, Self::Error>>> {
        let this = self.project();
        let size = |frame: &Frame<B::Data>| frame.data_ref().map_or(0, Buf::remaining);
        this.chunks.poll(cx, |cx| this.body.poll_frame(cx), size).map_err(|broken| match broken {
            Broken::Body(error) => error.into(),
            Broken::Denied(denied) => denied.into(),
        })
    }

    fn is_end_stream(&self) -> bool {
        !self.chunks.holds_back() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.chunks.holds_back() { SizeHint::new() } else { self.body.size_hint() }
    }
}

impl<B: Body> fmt::Debug for MeteredBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MeteredBody").finish_non_exhaustive()
    }
}
