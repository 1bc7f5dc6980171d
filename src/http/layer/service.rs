//! The service that the layer makes.

use super::backend::Decision;
use super::future::{HeldBack, Stage};
use super::{Caller, RateLimitLayer, ResponseBody, ResponseFuture, Settings, framework};
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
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
    #[inline]
    fn decide<B>(&self, request: &Request<B>, caller: &Caller) -> Option<Decision> {
        let backend = &self.settings.backend;
        let path = framework::original_path(request.extensions());
        let is_lost = path.is_none()
            && self.is_within_router
            && caller.bucket.is_none()
            && backend.policy().0.has_routes();
        let path = path.unwrap_or_else(|| request.uri().path());
        let voice = self.settings.voice(request.headers());
        (!is_lost).then(|| backend.decide(caller, request.method().as_str(), path, voice))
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

    fn call(&mut self, mut request: Request<B>) -> Self::Future {
        if self.settings.exempts_preflights && is_preflight(&request) {
            let stage = Stage::Serving { response: self.inner.call(request), admitted: None };
            return ResponseFuture { stage };
        }
        let mut caller = request.extensions().get::<Caller>().cloned().unwrap_or_default();
        self.settings.read_sources(request.headers(), request.extensions(), &mut caller);
        if let Some(identify) = &self.settings.identify {
            let (head, body) = request.into_parts();
            caller.extend(&identify(&head));
            request = Request::from_parts(head, body);
        }
        let stage = match self.decide(&request, &caller) {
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

#[cfg(test)]
mod tests {
    use super::super::backend::{Decide, Voice};
    use super::*;
    use crate::http::Backend;
    use crate::{Limit, Limiter, Policy};
    use std::convert::Infallible;
    use tower::{ServiceBuilder, ServiceExt};

    /// A limiter that answers only after a pause, as one across a network does.
    #[derive(Debug)]
    struct Remote(Limiter);

    impl Backend for Remote {}

    impl Decide for Remote {
        fn decide(&self, caller: &Caller, method: &str, path: &str, voice: Voice) -> Decision {
            let Decision::Now(verdict) = self.0.decide(caller, method, path, voice) else {
                unreachable!()
            };
            Decision::Later(Box::pin(async {
                tokio::task::yield_now().await;
                verdict
            }))
        }

        fn policy(&self) -> Policy {
            self.0.policy()
        }
    }

    #[tokio::test]
    async fn a_later_verdict_is_obeyed() {
        let limiter = Limiter::new([Limit::concurrent(1).per("global")]).unwrap();
        let service = ServiceBuilder::new()
            .layer(RateLimitLayer::new(Remote(limiter)))
            .service_fn(async |_| Ok::<_, Infallible>(Response::new(String::from("served"))));
        let send = async || service.clone().oneshot(Request::new(())).await.unwrap();
        let first = send().await;
        assert_eq!((first.status().as_u16(), send().await.status().as_u16()), (200, 429));
        drop(first);
        assert_eq!(send().await.status(), 200);
    }
}
