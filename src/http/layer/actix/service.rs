//! The service that `App::wrap` makes, and what handlers use.

use super::body::{ActixBody, metered};
use super::convert;
use crate::denied::Denied;
use crate::http::layer::admitted::Admitted;
use crate::http::layer::builder::{MeterLayer, RateLimitLayer};
use crate::http::layer::grant::SharedGrant;
use crate::http::layer::responder::Responder;
use crate::http::layer::settings::{Head, NO_GRANT, Settings, Started};
use crate::http::response::bare_denial;
use actix_web::body::EitherBody;
use actix_web::dev::{Payload, Service, ServiceRequest, ServiceResponse, Transform};
use actix_web::error::InternalError;
use actix_web::http::StatusCode;
use actix_web::{Error, FromRequest, HttpMessage, HttpRequest, HttpResponse, ResponseError};
use std::future::{Ready, poll_fn, ready};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

type Limited<B> = ServiceResponse<EitherBody<ActixBody<B>>>;

/// An actix-web service behind a [`RateLimitLayer`] or a [`MeterLayer`].
#[derive(Debug)]
pub struct ActixRateLimit<S> {
    inner: Rc<S>,
    settings: Arc<Settings>,
}

impl<S, B> Transform<S, ServiceRequest> for RateLimitLayer
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
{
    type Response = Limited<B>;
    type Error = Error;
    type Transform = ActixRateLimit<S>;
    type InitError = ();
    type Future = Ready<Result<ActixRateLimit<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(ActixRateLimit { inner: Rc::new(inner), settings: Arc::clone(&self.0) }))
    }
}

impl<S, B> Transform<S, ServiceRequest> for MeterLayer
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
{
    type Response = Limited<B>;
    type Error = Error;
    type Transform = ActixRateLimit<S>;
    type InitError = ();
    type Future = Ready<Result<ActixRateLimit<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        self.0.new_transform(inner)
    }
}

impl<S, B> Service<ServiceRequest> for ActixRateLimit<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
{
    type Response = Limited<B>;
    type Error = Error;
    type Future = Pin<Box<dyn Future<Output = Result<Limited<B>, Error>>>>;

    fn poll_ready(&self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&self, mut request: ServiceRequest) -> Self::Future {
        let (inner, settings) = (Rc::clone(&self.inner), Arc::clone(&self.settings));
        Box::pin(async move {
            let mut caller = None;
            let copy = settings.identify(convert::head(&request), &mut caller);
            let admission = settings.admit(&Head {
                method: copy.method(),
                path: Some(&convert::path(&request)),
                headers: copy.headers(),
                extensions: copy.extensions(),
                caller: caller.as_ref(),
            });
            let running = match admission.get().await {
                Ok(running) => running,
                Err(refusal) => {
                    let refusal = convert::response(*refusal);
                    return Ok(request.into_response(refusal).map_into_right_body());
                }
            };
            let outer = || request.extensions().get().cloned();
            let Started { mut admitted, grant, meter } =
                settings.start(running, copy.headers(), outer);
            if let Some(grant) = grant {
                request.extensions_mut().insert(grant);
            }
            if let Some(meter) = meter {
                let payload = metered(request.take_payload(), meter);
                request.set_payload(payload);
            }
            let mut response = pin!(admitted.guard(|| inner.call(request)));
            let result = poll_fn(|cx| admitted.guard(|| response.as_mut().poll(cx))).await;
            conclude(admitted, result)
        })
    }
}

fn conclude<B>(
    mut admitted: Admitted,
    result: Result<ServiceResponse<B>, Error>,
) -> Result<Limited<B>, Error> {
    let mut response =
        result.map_err(|error| match admitted.with(|running| running.conclude(None)) {
            Ok(()) => error,
            Err(refusal) => InternalError::from_response(error, convert::response(*refusal)).into(),
        })?;
    // The request can outlive the response's body, and would keep the permits.
    if let Admitted::Shared(grant) = &admitted {
        let mut extensions = response.request().extensions_mut();
        drop(grant.outer().map_or(extensions.remove(), |outer| extensions.insert(outer)));
    }
    let status = http::StatusCode::from_u16(response.status().as_u16()).unwrap_or_default();
    let mut headers = convert::limit_headers(response.headers());
    if let Err(refusal) = admitted.with(|running| running.conclude(Some((status, &mut headers)))) {
        return Ok(response.into_response(convert::response(*refusal)).map_into_right_body());
    }
    convert::add_headers(&headers, response.headers_mut());
    Ok(response.map_body(|_, body| EitherBody::left(ActixBody::new(body, admitted))))
}

impl FromRequest for SharedGrant {
    type Error = Error;
    type Future = Ready<Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(request.extensions().get().cloned().ok_or_else(|| {
            let response = convert::response(Responder::default().misconfigured(NO_GRANT));
            InternalError::from_response(NO_GRANT, response).into()
        }))
    }
}

/// The default status, body and `Retry-After`.
impl ResponseError for Denied {
    fn status_code(&self) -> StatusCode {
        convert::status(bare_denial(self).status())
    }

    fn error_response(&self) -> HttpResponse {
        convert::response(bare_denial(self))
    }
}
