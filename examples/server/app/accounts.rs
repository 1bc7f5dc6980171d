//! Who is calling. Any bearer token is a valid key here: `demo-PLAN` is on that plan, and any other
//! on the first.
//!
//! A server with one policy resolves its names once, at start-up. This one serves any file and may
//! be given another at any time, so it looks them up as it goes.

use axum::Json;
use axum::extract::{ConnectInfo, State};
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use ratewell::http::{Caller, ClientAddress, bearer_token};
use ratewell::{Bucket, Engine, KeyBuf, Plan, Reason, Request, Subject};
use serde_json::{Map, json};
use std::net::SocketAddr;

/// The subjects that a token stands for.
const ACCOUNT: [&str; 3] = ["key", "user", "account"];

/// The request's values for those subjects that the policy has.
pub(super) fn subjects(engine: &Engine, head: &Parts) -> Vec<(Subject, KeyBuf)> {
    let token = bearer_token(&head.headers).map(KeyBuf::new);
    let address = head.extensions.get().map(|ConnectInfo::<SocketAddr>(peer)| {
        KeyBuf::new(ClientAddress::new().resolve(peer.ip(), &head.headers))
    });
    let values = ACCOUNT.map(|name| (name, token)).into_iter().chain([("ip", address)]);
    values.filter_map(|(name, value)| Some((engine.subject(name).ok()?, value?))).collect()
}

pub(super) fn plan(engine: &Engine, headers: &HeaderMap) -> Option<Plan> {
    engine.plan(bearer_token(headers)?.strip_prefix("demo-")?).ok()
}

/// What an engine is asked on this caller's behalf, outside the layer.
pub(super) fn request<'a>(
    target: Request<'a>,
    subjects: &'a [(Subject, KeyBuf)],
    plan: Option<Plan>,
) -> Request<'a> {
    let request = plan.into_iter().fold(target, Request::plan);
    subjects.iter().fold(request, |request, (subject, key)| request.subject(*subject, key))
}

pub(super) fn caller(engine: &Engine, head: &Parts) -> Caller {
    let subjects = subjects(engine, head);
    let caller = plan(engine, &head.headers).into_iter().fold(Caller::new(), Caller::plan);
    let caller = bucket(engine, head, &subjects).into_iter().fold(caller, Caller::bucket);
    subjects.iter().fold(caller, |caller, (subject, key)| caller.subject(*subject, key))
}

/// A policy may have buckets for reading with a `scoped-` token, and with none.
fn bucket(engine: &Engine, head: &Parts, subjects: &[(Subject, KeyBuf)]) -> Option<Bucket> {
    let needs_a_key = || {
        let route = Request::route(head.method.as_str(), head.uri.path());
        let denied = engine.peek(request(route, subjects, None)).err();
        denied.is_some_and(|denied| matches!(denied.reason(), Reason::SubjectMissing(_)))
    };
    let name = match bearer_token(&head.headers) {
        _ if !head.method.is_safe() => return None,
        Some(token) if token.starts_with("scoped-") => "scoped",
        None if needs_a_key() => "anonymous",
        _ => return None,
    };
    engine.bucket(name).ok()
}

/// `GET /v1/usage`: where the caller stands against every limit.
pub(super) async fn usage(State(engine): State<Engine>, head: Parts) -> Response {
    if bearer_token(&head.headers).is_none() {
        return (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")]).into_response();
    }
    let (mut plan_name, mut limits) = (None, Map::new());
    for (subject, key) in subjects(&engine, &head) {
        let usage = match plan(&engine, &head.headers) {
            Some(plan) => engine.usage_on(plan, subject, &key),
            None => engine.usage(subject, &key),
        };
        plan_name.get_or_insert(usage.plan());
        for status in &usage {
            let figures = json!({
                "max": status.max(),
                "used": status.used(),
                "remaining": status.remaining(),
                "reset_seconds": status.reset_after().map(|wait| wait.as_secs_f64().ceil() as u64),
            });
            limits.insert(status.name().into(), figures);
        }
    }
    Json(json!({ "plan": plan_name, "limits": limits })).into_response()
}
