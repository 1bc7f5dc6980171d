//! Costs that depend on what the body says. They are measured ahead of the layer and left in the request's
//! extensions, so that one check covers every limit and a denied request costs nothing.

use super::api::{events_in, text_in};
use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, Request, State};
use axum::http::Method;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use ratewell::Engine;
use ratewell::http::Caller;

pub(super) async fn measure(
    State(engine): State<Engine>,
    request: Request,
    next: Next,
) -> Response {
    let (mut request, unit, cost) = match (request.method(), request.uri().path()) {
        (&Method::POST, "/v1/memo") => match buffer(request).await {
            Ok((request, body)) => {
                (request, "characters", text_in(&body).map(|text| text.chars().count() as u64))
            }
            Err(rejection) => return rejection,
        },
        (&Method::POST, "/events") => match buffer(request).await {
            Ok((request, body)) => {
                (request, "events", events_in(&body).map(|all| all.len() as u64))
            }
            Err(rejection) => return rejection,
        },
        _ => return next.run(request).await,
    };
    if let (Ok(unit), Some(cost)) = (engine.unit(unit), cost) {
        request.extensions_mut().insert(Caller::new().cost(unit, cost));
    }
    next.run(request).await
}

/// Reads the body, up to axum's default limit, and leaves it for the handler too.
async fn buffer(request: Request) -> Result<(Request, Bytes), Response> {
    let (head, body) = request.into_parts();
    let body = Bytes::from_request(Request::new(body), &()).await;
    let body = body.map_err(IntoResponse::into_response)?;
    Ok((Request::from_parts(head, Body::from(body.clone())), body))
}
