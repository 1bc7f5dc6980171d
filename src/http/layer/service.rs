//! The service that the layer makes.

use super::backend::Decision;
use super::future::{HeldBack, Stage};
use super::{RateLimitLayer, ResponseBody, ResponseFuture, Settings, framework};
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use http::{Method, Request, Response};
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
        let is_within_router = framework::is_within_router::<S>();
        RateLimit { inner, settings: Arc::clone(&self.0), is_within_router }
    }
}

impl<S> RateLimit<S> {
    /// `None` if the route matters and cannot be known.
    fn decide(&self, head: &Parts) -> Option<Decision> {
        let (caller, backend) = (self.settings.identify(head), &self.settings.backend);
        let path = framework::original_path(&head.extensions);
        let is_lost = path.is_none()
            && self.is_within_router
            && caller.bucket.is_none()
            && backend.policy().0.has_routes();
        let path = path.unwrap_or_else(|| head.uri.path());
        (!is_lost).then(|| backend.decide(&caller, head.method.as_str(), path))
    }
}

fn is_preflight<B>(request: &Request<B>) -> bool {
    request.method() == Method::OPTIONS
        && request.headers().contains_key(ORIGIN)
        && request.headers().contains_key(ACCESS_CONTROL_REQUEST_METHOD)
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
        if self.settings.exempts_preflights && is_preflight(&request) {
            let stage = Stage::Serving { response: self.inner.call(request), grant: None };
            return ResponseFuture { stage };
        }
        let (head, body) = request.into_parts();
        let decision = self.decide(&head);
        let request = Request::from_parts(head, body);
        let stage = match decision {
            Some(Decision::Now(verdict)) => {
                Stage::after(verdict, &self.settings, &mut self.inner, request)
            }
            Some(Decision::Later(verdict)) => {
                // The service that was polled ready goes with the request, and a clone stays.
                let clone = self.inner.clone();
                let service = std::mem::replace(&mut self.inner, clone);
                let held_back = HeldBack { settings: Arc::clone(&self.settings), service, request };
                Stage::Deciding { verdict, held_back: Some(Box::new(held_back)) }
            }
            None => {
                Stage::Refused { response: Some(framework::misconfigured(framework::NO_FULL_PATH)) }
            }
        };
        ResponseFuture { stage }
    }
}
