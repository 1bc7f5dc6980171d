//! One request's way from the verdict to the response.

use super::body::ResponseBody;
use crate::http::layer::admitted::Admitted;
use crate::http::layer::answer::BoxFuture;
use crate::http::layer::running::Running;
use crate::http::layer::settings::{Admission, Settings, Started};
use http::{Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use tower_service::Service;

const DONE: &str = "the future was polled after it finished";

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
        // The request waits its turn, or for a backend that is elsewhere.
        Deciding {
            admission: BoxFuture<Admission>,
            held_back: Option<Box<HeldBack<S, B>>>,
        },
        Serving {
            #[pin]
            response: S::Future,
            admitted: Option<Admitted>,
        },
        Refused { response: Option<Box<Response<String>>> },
    }
}

/// A request that awaits its grant, and then its service.
pub(super) struct HeldBack<S, B> {
    pub(super) settings: Arc<Settings>,
    pub(super) service: S,
    pub(super) request: Request<B>,
    pub(super) running: Option<Box<Running>>,
}

impl<S: Service<Request<B>>, B> Stage<S, B> {
    #[inline]
    pub(super) fn serve(
        running: Box<Running>,
        settings: &Settings,
        service: &mut S,
        mut request: Request<B>,
    ) -> Self {
        let outer = || request.extensions().get().cloned();
        let Started { mut admitted, grant, meter } =
            settings.start(running, request.headers(), outer);
        if let Some(grant) = grant {
            request.extensions_mut().insert(grant);
        }
        if let Some(meter) = meter {
            request.extensions_mut().insert(meter);
        }
        let response = admitted.guard(|| service.call(request));
        Self::Serving { response, admitted: Some(admitted) }
    }

    /// The stage after `Deciding`.
    #[inline(never)]
    fn poll_decided(
        admission: &mut BoxFuture<Admission>,
        held_back: &mut Option<Box<HeldBack<S, B>>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self, S::Error>> {
        let HeldBack { service, running, .. } = &mut **held_back.as_mut().expect(DONE);
        if running.is_none() {
            match ready!(admission.as_mut().poll(cx)) {
                Ok(admitted) => *running = Some(admitted),
                Err(response) => {
                    return Poll::Ready(Ok(Self::Refused { response: Some(response) }));
                }
            }
        }
        let readiness = ready!(service.poll_ready(cx));
        let HeldBack { settings, mut service, request, running } = *held_back.take().expect(DONE);
        let running = running.expect("it was admitted above");
        Poll::Ready(match readiness {
            Ok(()) => Ok(Self::serve(running, &settings, &mut service, request)),
            Err(error) => {
                Admitted::Own(running).fail();
                Err(error)
            }
        })
    }
}

impl<S, B, Served> Future for ResponseFuture<S, B>
where
    S: Service<Request<B>, Response = Response<Served>>,
    Served: Body,
{
    type Output = Result<Response<ResponseBody<Served>>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut stage = self.project().stage;
        let refusal = loop {
            match stage.as_mut().project() {
                StageProjection::Deciding { admission, held_back } => {
                    let next = ready!(Stage::poll_decided(admission, held_back, cx))?;
                    stage.set(next);
                }
                StageProjection::Serving { response, admitted } => {
                    let mut result =
                        ready!(admitted.as_mut().expect(DONE).guard(|| response.poll(cx)));
                    let mut admitted = admitted.take().expect(DONE);
                    let head = result.as_mut().ok().map(|sent| (sent.status(), sent.headers_mut()));
                    if let Err(refusal) = admitted.with(|running| running.conclude(head)) {
                        break refusal;
                    }
                    let hold = |body| ResponseBody::served(body, admitted);
                    return Poll::Ready(result.map(|response| response.map(hold)));
                }
                StageProjection::Refused { response } => break response.take().expect(DONE),
            }
        };
        Poll::Ready(Ok(refusal.map(ResponseBody::refused)))
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ResponseFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
