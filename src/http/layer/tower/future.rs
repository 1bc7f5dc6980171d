//! One request's way from the verdict to the response.

use super::body::ResponseBody;
use crate::http::layer::answer::BoxFuture;
use crate::http::layer::grant::SharedGrant;
use crate::http::layer::settings::{Admission, Settings};
use http::request::Parts;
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
            grant: Option<SharedGrant>,
        },
        Refused { response: Option<Box<Response<String>>> },
    }
}

/// A request that awaits its grant, and then its service.
pub(super) struct HeldBack<S, B> {
    pub(super) settings: Arc<Settings>,
    pub(super) service: S,
    pub(super) head: Parts,
    pub(super) body: B,
    pub(super) grant: Option<SharedGrant>,
}

impl<S: Service<Request<B>>, B> Stage<S, B> {
    #[inline]
    pub(super) fn serve(
        grant: SharedGrant,
        settings: &Settings,
        service: &mut S,
        mut head: Parts,
        body: B,
    ) -> Self {
        if settings.shares_grants {
            grant.set_outer(head.extensions.insert(grant.clone()));
        }
        if let Some(meter) = settings.meter(&grant, &head) {
            head.extensions.insert(meter);
        }
        let response = grant.guard(|| service.call(Request::from_parts(head, body)));
        Self::Serving { response, grant: Some(grant) }
    }

    /// The stage after `Deciding`.
    fn poll_decided(
        admission: &mut BoxFuture<Admission>,
        held_back: &mut Option<Box<HeldBack<S, B>>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self, S::Error>> {
        let HeldBack { service, grant, .. } = &mut **held_back.as_mut().expect(DONE);
        if grant.is_none() {
            match ready!(admission.as_mut().poll(cx)) {
                Ok(admitted) => *grant = Some(admitted),
                Err(response) => {
                    return Poll::Ready(Ok(Self::Refused { response: Some(response) }));
                }
            }
        }
        let readiness = ready!(service.poll_ready(cx));
        let HeldBack { settings, mut service, head, body, grant } = *held_back.take().expect(DONE);
        let grant = grant.expect("it was admitted above");
        Poll::Ready(match readiness {
            Ok(()) => Ok(Self::serve(grant, &settings, &mut service, head, body)),
            Err(error) => {
                grant.fail();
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
                StageProjection::Serving { response, grant } => {
                    let mut result =
                        ready!(grant.as_ref().expect(DONE).guard(|| response.poll(cx)));
                    let grant = grant.take().expect(DONE);
                    let head = result.as_mut().ok().map(|sent| (sent.status(), sent.headers_mut()));
                    if let Err(refusal) = grant.conclude(head) {
                        break refusal;
                    }
                    let hold = |body| ResponseBody::served(body, grant);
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
