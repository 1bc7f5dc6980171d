//! From a request's head to a grant or a refusal, whatever the framework.

use super::admitted::Admitted;
use super::answer::Answer;
use super::backend::{Check, Verdict};
use super::caller::Caller;
use super::grant::SharedGrant;
use super::held::Exempt;
use super::meter::{Meter, content_length};
use super::peer::{NO_PEER, peer};
use super::responder::Responder;
use super::running::Running;
use super::source::{Place, Source};
use crate::decide::{Bucket, Request, Subject, Target, Unit};
use crate::denied::{Denied, Reason};
use crate::http::address::{ClientAddress, Networks};
use crate::http::response::Refusals;
use crate::report::Usage;
use http::header::{ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::request::Parts;
use http::{Extensions, HeaderMap, HeaderName, Method, Response};
use std::fmt;
use std::sync::Arc;

const NO_FULL_PATH: &str = "the rate limiter cannot see the full path, which nested routers \
    shorten: turn on ratewell's `axum` feature and add the layer within an axum 0.8 `Router`";

#[cfg(any(feature = "axum", feature = "actix"))]
pub(super) const NO_GRANT: &str = "the handler asks for a grant, but no `RateLimitLayer` with \
    `share_grants()` checked its request";

/// A grant, or the response that refuses the request.
pub(super) type Admission = Result<Box<Running>, Box<Response<String>>>;

/// What there is to know of a request.
pub(super) struct Head<'a> {
    pub(super) method: &'a Method,
    /// The one to route by, or `None` if a router may have shortened it.
    pub(super) path: Option<&'a str>,
    pub(super) headers: &'a HeaderMap,
    pub(super) extensions: &'a Extensions,
    /// From `Settings::identify`.
    pub(super) caller: Option<&'a Caller>,
}

/// An admitted request, with a grant for its handler and a meter for its body if they get one.
pub(super) struct Started {
    pub(super) admitted: Admitted,
    pub(super) grant: Option<SharedGrant>,
    pub(super) meter: Option<Meter>,
}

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

    /// What the `caller` closure says. It needs the request in two parts, so that comes back.
    #[inline]
    pub(super) fn identify<B>(
        &self,
        request: http::Request<B>,
        caller: &mut Option<Caller>,
    ) -> http::Request<B> {
        let Some(identify) = &self.identify else { return request };
        let (head, body) = request.into_parts();
        *caller = Some(identify(&head));
        http::Request::from_parts(head, body)
    }

    pub(super) fn admit(self: &Arc<Self>, head: &Head<'_>) -> Answer<Admission> {
        let responder = Responder::new(head.method, head.headers, self.refusals, &self.request_id);
        if self.is_exempt(head) {
            let nothing = Exempt(Usage::empty(self.backend.policy()));
            return Answer::Now(Ok(Running::new(nothing, responder)));
        }
        let mut request = Request::route(head.method.as_str(), head.path.unwrap_or_default());
        self.describe(head, &mut request);
        let is_routed = matches!(request.target, Target::Route { .. });
        if head.path.is_none() && is_routed && self.backend.policy().0.has_routes() {
            return Answer::Now(Err(responder.misconfigured(NO_FULL_PATH).into()));
        }
        match self.check(head, &request, &responder) {
            Answer::Now(Ok(running)) => Answer::Now(Ok(running)),
            Answer::Now(Err(denial)) => self.refuse(&denial, self.keyless(&request), responder),
            Answer::Later(verdict) => {
                let (settings, keyless) = (Arc::clone(self), self.keyless(&request));
                Answer::later(async move {
                    match verdict.await {
                        Ok(running) => Ok(running),
                        Err(denial) => settings.refuse(&denial, keyless, responder).get().await,
                    }
                })
            }
        }
    }

    #[inline]
    fn is_exempt(&self, head: &Head<'_>) -> bool {
        let is_preflight = || {
            head.method == Method::OPTIONS
                && head.headers.contains_key(ORIGIN)
                && head.headers.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
        };
        // An entry that cannot be read must not lend a client the address of its proxy.
        let is_within = |(client, networks): &(ClientAddress, Networks)| {
            let found = client.find(peer(head.extensions), head.headers);
            matches!(found, Ok(Some(address)) if networks.contains(address))
        };
        self.exempts_preflights && is_preflight() || self.exempt_networks.iter().any(is_within)
    }

    #[inline]
    fn describe<'a>(&self, head: &Head<'a>, request: &mut Request<'a>) {
        if let Some(caller) = head.extensions.get::<Caller>() {
            caller.add_to(request);
        }
        for (subject, source) in &self.sources {
            if let Some(key) = source.read(head.headers, head.extensions) {
                request.subjects.push((*subject, key));
            }
        }
        if let Some(caller) = head.caller {
            caller.add_to(request);
        }
        if let Some(unit) = self.body_unit {
            request.costs.push((unit, content_length(head.headers).unwrap_or(0)));
        }
    }

    #[inline]
    #[cfg_attr(
        not(feature = "tokio"),
        expect(unused_variables, reason = "only a wait needs the head")
    )]
    fn check(
        &self,
        head: &Head<'_>,
        request: &Request<'_>,
        responder: &Responder,
    ) -> Answer<Verdict> {
        #[cfg(feature = "tokio")]
        if let Some(wait) = self.wait {
            let (method, path) = (head.method.clone(), head.path.unwrap_or_default().to_owned());
            let request =
                super::backend::OwnedRequest { caller: Caller::of(request), method, path };
            return self.backend.wait(request, wait, responder.clone());
        }
        self.backend.check(request, responder)
    }

    /// What to charge instead if the request lacks a subject.
    fn keyless(&self, request: &Request<'_>) -> Option<Box<Caller>> {
        let bucket = self.missing_subject_bucket?;
        Some(Box::new(Caller::of(request).bucket(bucket)))
    }

    fn refuse(
        &self,
        (denied, usage): &(Denied, Usage),
        keyless: Option<Box<Caller>>,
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
        let Some(keyless) = keyless else {
            return Answer::Now(refusal(response));
        };
        let counted = self.backend.check(&keyless.request("", ""), &responder);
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

    /// `outer` finds the grant that another layer has shared.
    #[inline]
    pub(super) fn start(
        &self,
        running: Box<Running>,
        headers: &HeaderMap,
        outer: impl FnOnce() -> Option<SharedGrant>,
    ) -> Started {
        if !self.shares_grants && self.body_unit.is_none() {
            return Started { admitted: Admitted::Own(running), grant: None, meter: None };
        }
        let grant = SharedGrant::new(running, outer());
        Started {
            meter: self.body_unit.map(|unit| Meter::start(&grant, unit, content_length(headers))),
            grant: self.shares_grants.then(|| grant.clone()),
            admitted: Admitted::Shared(grant),
        }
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
