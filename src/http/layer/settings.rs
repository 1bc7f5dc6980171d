//! From a request's head to a grant or a refusal, whatever the framework.

use super::answer::Answer;
use super::backend::{Check, Verdict};
use super::caller::Caller;
use super::grant::SharedGrant;
use super::held::Exempt;
use super::meter::{Meter, content_length};
use super::peer::{NO_PEER, peer};
use super::responder::Responder;
use super::source::{Place, Source};
use crate::decide::{Bucket, Subject, Unit};
use crate::denied::{Denied, Reason};
use crate::http::address::{ClientAddress, Networks};
use crate::http::response::Refusals;
use crate::report::Usage;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use http::{HeaderName, Method, Response};
use std::fmt;
use std::sync::Arc;

const NO_FULL_PATH: &str = "the rate limiter cannot see the full path, which nested routers \
    shorten: turn on ratewell's `axum` feature and add the layer within an axum 0.8 `Router`";

#[cfg(any(feature = "axum", feature = "actix"))]
pub(super) const NO_GRANT: &str = "the handler asks for a grant, but no `RateLimitLayer` with \
    `share_grants()` checked its request";

/// A grant, or the response that refuses the request.
pub(super) type Admission = Result<SharedGrant, Box<Response<String>>>;

type Identify = dyn Fn(&Parts) -> Caller + Send + Sync;

#[derive(Clone)]
pub(super) struct Settings {
    backend: Arc<dyn Check>,
    pub(super) sources: Vec<(Subject, Source)>,
    pub(super) identify: Option<Arc<Identify>>,
    pub(super) exempts_preflights: bool,
    pub(super) exempt_networks: Vec<(ClientAddress, Networks)>,
    pub(super) shares_grants: bool,
    pub(super) request_id: HeaderName,
    pub(super) refusals: Refusals,
    pub(super) missing_subject_bucket: Option<Bucket>,
    pub(super) body_unit: Option<Unit>,
    pub(super) wait: Option<crate::Wait>,
}

impl Settings {
    pub(super) fn new(backend: Arc<dyn Check>) -> Self {
        Self {
            backend,
            sources: Vec::new(),
            identify: None,
            exempts_preflights: false,
            exempt_networks: Vec::new(),
            shares_grants: false,
            request_id: HeaderName::from_static("x-request-id"),
            refusals: Refusals::default(),
            missing_subject_bucket: None,
            body_unit: None,
            wait: None,
        }
    }

    /// `path` is the one to route by, or `None` if a router may have shortened it.
    pub(super) fn admit(self: &Arc<Self>, head: &Parts, path: Option<&str>) -> Answer<Admission> {
        let responder = Responder::new(head, self.refusals, &self.request_id);
        if self.is_exempt(head) {
            let nothing = Exempt(Usage::empty(self.backend.policy()));
            return Answer::Now(Ok(SharedGrant::new(nothing, responder)));
        }
        let mut caller = head.extensions.get::<Caller>().cloned().unwrap_or_default();
        self.identify(head, &mut caller);
        if path.is_none() && caller.bucket.is_none() && self.backend.policy().0.has_routes() {
            return Answer::Now(Err(responder.misconfigured(NO_FULL_PATH).into()));
        }
        match self.check(&caller, &head.method, path.unwrap_or_default(), &responder) {
            Answer::Now(Ok(grant)) => Answer::Now(Ok(grant)),
            Answer::Now(Err(denial)) => self.refuse(&denial, caller, responder),
            Answer::Later(verdict) => {
                let settings = Arc::clone(self);
                Answer::later(async move {
                    match verdict.await {
                        Ok(grant) => Ok(grant),
                        Err(denial) => settings.refuse(&denial, caller, responder).get().await,
                    }
                })
            }
        }
    }

    #[inline]
    fn is_exempt(&self, head: &Parts) -> bool {
        let is_preflight = || {
            head.method == Method::OPTIONS
                && head.headers.contains_key(ORIGIN)
                && head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        };
        // An entry that cannot be read must not lend a client the address of its proxy.
        let is_within = |(client, networks): &(ClientAddress, Networks)| {
            let found = client.find(peer(&head.extensions), &head.headers);
            matches!(found, Ok(Some(address)) if networks.contains(address))
        };
        self.exempts_preflights && is_preflight() || self.exempt_networks.iter().any(is_within)
    }

    #[inline]
    fn identify(&self, head: &Parts, caller: &mut Caller) {
        for (subject, source) in &self.sources {
            if let Some(key) = source.read(&head.headers, &head.extensions) {
                caller.set(*subject, key);
            }
        }
        if let Some(identify) = &self.identify {
            caller.extend(&identify(head));
        }
        if let Some(unit) = self.body_unit {
            caller.extend(&Caller::new().cost(unit, content_length(&head.headers).unwrap_or(0)));
        }
    }

    #[inline]
    fn check(
        &self,
        caller: &Caller,
        method: &Method,
        path: &str,
        responder: &Responder,
    ) -> Answer<Verdict> {
        #[cfg(feature = "tokio")]
        if let Some(wait) = self.wait {
            let (caller, method, path) = (caller.clone(), method.clone(), path.to_owned());
            let request = super::backend::OwnedRequest { caller, method, path };
            return self.backend.wait(request, wait, responder.clone());
        }
        self.backend.check(&caller.request(method.as_str(), path), responder)
    }

    fn refuse(
        &self,
        (denied, usage): &(Denied, Usage),
        caller: Caller,
        responder: Responder,
    ) -> Answer<Admission> {
        let refusal = |response: Response<String>| Err(Box::new(response));
        let Reason::SubjectMissing(missing) = denied.reason() else {
            return Answer::Now(refusal(responder.denial(denied, usage)));
        };
        // Every request has an address, so that one is the server's fault.
        if self.is_address(missing, usage) {
            return Answer::Now(refusal(responder.misconfigured(NO_PEER)));
        }
        let response = responder.denial(denied, usage);
        let Some(bucket) = self.missing_subject_bucket else {
            return Answer::Now(refusal(response));
        };
        let counted = self.backend.check(&caller.bucket(bucket).request("", ""), &responder);
        Answer::later(async move {
            refusal(match counted.get().await {
                Ok(_) => response,
                Err(denial) => responder.denial(&denial.0, &denial.1),
            })
        })
    }

    fn is_address(&self, subject: &str, usage: &Usage) -> bool {
        let subject = usage.policy.subject_named(subject).ok();
        let mut sources = self.sources.iter().filter(|(given, _)| Some(*given) == subject);
        sources.any(|(_, source)| matches!(source.0, Place::Address(_)))
    }

    /// The meter for an admitted request's body, if bodies are metered.
    #[inline]
    pub(super) fn meter(&self, grant: &SharedGrant, head: &Parts) -> Option<Meter> {
        Some(Meter::start(grant, self.body_unit?, content_length(&head.headers)))
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("backend", &self.backend)
            .field("sources", &self.sources)
            .field("wait", &self.wait)
            .finish_non_exhaustive()
    }
}
