//! One request's way from the verdict to the response.

use super::backend::{Admitted, Verdict};

use super::{ResponseBody, Settings};
use http::{Request, Response, StatusCode};
use http_body::Body;
use pin_project_lite::pin_project;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use tower_service::Service;

pin_project! {
    /// The future of a [`RateLimit`](super::RateLimit)'s response.
    pub struct ResponseFuture<S, B>
    where
        S: Service<Request<B>>,
    {
        #[pin]
        pub(super) stage: Stage<S, B>,
    }
}

pin_project! {
    #[project = StageProjection]
    pub(super) enum Stage<S, B>
    where
        S: Service<Request<B>>,
    {
        // The backend is elsewhere, and has yet to answer.
        Deciding {
            verdict: Pin<Box<dyn Future<Output = Verdict> + Send>>,
            held_back: Option<Box<HeldBack<S, B>>>,
        },
        // An exempt request has no grant.
        Serving {
            #[pin]
            response: S::Future,
            admitted: Option<Admitted>,
        },
        Refused { response: Option<Response<String>> },
    }
}

/// A request that awaits its verdict, and the service that is ready for it.
pub(super) struct HeldBack<S, B> {
    pub(super) settings: Arc<Settings>,
    pub(super) service: S,
    pub(super) request: Request<B>,
}

impl<S: Service<Request<B>>, B> Stage<S, B> {
    #[inline(always)]
    pub(super) fn after(
        verdict: Verdict,
        settings: &Settings,
        service: &mut S,
        mut request: Request<B>,
    ) -> Self {
        match verdict {
            Ok(Admitted::Shared(grant)) => {
                if settings.shares_grants {
                    request.extensions_mut().insert(grant.clone());
                }
                let response = grant.guard(|| service.call(request));
                Self::Serving { response, admitted: Some(Admitted::Shared(grant)) }
            }
            Err((denied, usage)) => {
                let fault = settings.fault_behind(&denied, &usage);
                let denial = || Some(settings.voice(request.headers()).denial(&denied, &usage));
                Self::Refused { response: fault.or_else(denial) }
            }
        }
    }
}

impl<S, B, Served> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<Served>>,
    Served: Body,
{
    type Output = Result<Response<ResponseBody<Served>>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        const DONE: &str = "the future was polled after it finished";
        let mut stage = self.project().stage;
        loop {
            match stage.as_mut().project() {
                StageProjection::Deciding { verdict, held_back } => {
                    let verdict = ready!(verdict.as_mut().poll(cx));
                    let HeldBack { settings, mut service, request } =
                        *held_back.take().expect(DONE);
                    stage.set(Stage::after(verdict, &settings, &mut service, request));
                }
                StageProjection::Serving { response, admitted } => {
                    let mut result = ready!(match admitted {
                        Some(Admitted::Shared(grant)) => grant.guard(|| response.poll(cx)),
                        _ => response.poll(cx),
                    });
                    if let Some(admitted) = admitted {
                        conclude(admitted, result.as_mut().ok());
                    }
                    let grant = match admitted.take() {
                        Some(Admitted::Shared(grant)) => Some(grant),
                        _ => None,
                    };
                    let hold = |body| ResponseBody::served(body, grant);
                    return Poll::Ready(result.map(|response| response.map(hold)));
                }
                StageProjection::Refused { response } => {
                    return Poll::Ready(Ok(response
                        .take()
                        .expect(DONE)
                        .map(ResponseBody::refused)));
                }
            }
        }
    }
}

/// The headers come last, so that they tell of any settlement or refund.
#[inline]
fn conclude<B>(admitted: &Admitted, response: Option<&mut Response<B>>) {
    let is_success =
        |status: StatusCode| status.is_success() || status == StatusCode::SWITCHING_PROTOCOLS;
    if let Admitted::Shared(grant) = admitted
        && !response.as_ref().is_some_and(|response| is_success(response.status()))
    {
        grant.fail();
    }
    if let Some(response) = response {
        admitted.add_headers(response.headers_mut());
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
