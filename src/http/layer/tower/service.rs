//! The service that the layer makes.

use super::body::ResponseBody;
use super::future::{HeldBack, ResponseFuture, Stage};
use crate::http::layer::answer::Answer;
use crate::http::layer::builder::RateLimitLayer;
use crate::http::layer::caller::Caller;
use crate::http::layer::settings::{Head, Settings};
use http::{Request, Response};
use http_body::Body;
use std::sync::Arc;
use std::task::{Context, Poll};
use tower_layer::Layer;
use tower_service::Service;

/// A service behind a [`RateLimitLayer`].
///
/// A denial is a response, so its errors are those of the inner service. It is ready whenever that
/// service is.
#[derive(Clone, Debug)]
pub struct RateLimit<S> {
    inner: S,
    settings: Arc<Settings>,
    is_within_router: bool,
}

impl<S> Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit {
            inner,
            settings: Arc::clone(&self.0),
            is_within_router: is_within_router::<S>(),
        }
    }
}

/// Whether `S` is a part of an axum router, to which paths may come shortened.
///
/// It goes by the type's name because it must work just when axum's types are out of reach: without
/// the feature, or with another version. It only turns a wrong route into a clear error.
fn is_within_router<S>() -> bool {
    let name = std::any::type_name::<S>();
    name.contains("axum::routing::route::Route") || name.contains("axum::handler::")
}

impl<S> RateLimit<S> {
    /// The path as the client sent it, if that can be known.
    #[inline]
    fn full_path<'a, B>(&self, request: &'a Request<B>) -> Option<&'a str> {
        #[cfg(feature = "axum")]
        if let Some(uri) = request.extensions().get::<axum::extract::OriginalUri>() {
            return Some(uri.path());
        }
        (!self.is_within_router).then(|| request.uri().path())
    }

    fn admit<B>(&mut self, request: Request<B>, caller: Option<&Caller>) -> ResponseFuture<S, B>
    where
        S: Service<Request<B>> + Clone,
    {
        let (method, headers, extensions) =
            (request.method(), request.headers(), request.extensions());
        let head = Head { method, path: self.full_path(&request), headers, extensions, caller };
        match self.settings.admit(&head) {
            Answer::Now(Ok(running)) => ResponseFuture {
                stage: Stage::serve(running, &self.settings, &mut self.inner, request),
            },
            Answer::Now(Err(response)) => {
                drop(self.take_ready());
                ResponseFuture { stage: Stage::Refused { response: Some(response) } }
            }
            Answer::Later(admission) => {
                let ready = self.take_ready();
                // A request that may wait for long leaves its place to others until it is admitted.
                let service = if self.settings.wait.is_some() { self.inner.clone() } else { ready };
                let settings = Arc::clone(&self.settings);
                let held_back =
                    Some(Box::new(HeldBack { settings, service, request, running: None }));
                ResponseFuture { stage: Stage::Deciding { admission, held_back } }
            }
        }
    }

    /// The service that was polled ready, which may hold a place that others need. A clone stays.
    fn take_ready(&mut self) -> S
    where
        S: Clone,
    {
        let clone = self.inner.clone();
        std::mem::replace(&mut self.inner, clone)
    }
}

impl<S, B, Served> Service<Request<B>> for RateLimit<S>
where
    S: Service<Request<B>, Response = Response<Served>> + Clone,
    Served: Body,
{
    type Response = Response<ResponseBody<Served>>;
    type Error = S::Error;
    type Future = ResponseFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        if self.settings.identify.is_none() {
            return self.admit(request, None);
        }
        let mut caller = None;
        let request = self.settings.identify(request, &mut caller);
        self.admit(request, caller.as_ref())
    }
}
