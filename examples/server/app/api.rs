//! The handlers. They stand in for real work, and every other path answers `{"ok": true}`.

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{delete, post};
use axum::{Json, Router};
use futures_util::{StreamExt, TryStreamExt, stream};
use ratewell::Engine;
use ratewell::http::{SharedGrant, bearer_token};
use serde_json::{Value, json};
use std::convert::Infallible;
use std::time::Duration;

const CHARACTERS_A_PIECE: usize = 100;

type Refusal = (StatusCode, &'static str);

pub(super) fn routes(engine: &Engine, pace: Duration) -> Router {
    Router::new()
        .route("/v1/memo", post(move |body| memo(body, pace)))
        .route("/events", post(events).get(ok))
        .route("/api/v1/uploads", post(upload).get(ok))
        .route("/v1/characters/{id}", delete(delete_character).fallback(ok))
        .fallback(ok)
        .with_state(engine.clone())
}

async fn ok() -> Json<Value> {
    Json(json!({ "ok": true }))
}

pub(super) fn text_in(body: &[u8]) -> Option<String> {
    Some(serde_json::from_slice::<Value>(body).ok()?.get("text")?.as_str()?.into())
}

/// A batch of events, or one alone.
pub(super) fn events_in(body: &[u8]) -> Option<Vec<Value>> {
    match serde_json::from_slice(body).ok()? {
        Value::Array(events) => Some(events).filter(|events| !events.is_empty()),
        event => Some(vec![event]),
    }
}

/// Speaks the text piece by piece. The layer holds the caller's permit until the last is sent.
async fn memo(body: Bytes, pace: Duration) -> Result<Body, Refusal> {
    let text = text_in(&body).ok_or((StatusCode::BAD_REQUEST, "send {\"text\": \"...\"}\n"))?;
    let characters: Vec<char> = text.chars().collect();
    let pieces: Vec<String> =
        characters.chunks(CHARACTERS_A_PIECE).map(String::from_iter).collect();
    let speech = stream::iter(pieces).enumerate().then(move |(place, piece)| async move {
        if place > 0 {
            tokio::time::sleep(pace).await;
        }
        Ok::<_, Infallible>(format!("♪ {piece}\n"))
    });
    Ok(Body::from_stream(speech))
}

/// The whole batch was charged. Only its objects are accepted, and the rest is given back.
async fn events(
    State(engine): State<Engine>,
    grant: SharedGrant,
    body: Bytes,
) -> Result<Json<Value>, Refusal> {
    let events = events_in(&body).unwrap_or_default();
    let accepted = events.iter().filter(|event| event.is_object()).count() as u64;
    if let Ok(unit) = engine.unit("events")
        && let Err(error) = grant.settle_units([(unit, accepted)])
    {
        eprintln!("not settling a batch: {error}");
    }
    match accepted {
        0 => Err((StatusCode::BAD_REQUEST, "send a JSON object, or a list of them\n")),
        _ => Ok(Json(json!({ "accepted": accepted }))),
    }
}

/// An upload that breaks off is a failure, which frees the storage that it took.
async fn upload(body: Body) -> Result<Json<Value>, Refusal> {
    let stored =
        body.into_data_stream().try_fold(0, async |sum, bytes| Ok(sum + bytes.len())).await;
    let stored = stored.map_err(|_| (StatusCode::BAD_REQUEST, "the upload broke off\n"))?;
    Ok(Json(json!({ "stored": stored })))
}

async fn delete_character(State(engine): State<Engine>, headers: HeaderMap) -> StatusCode {
    match bearer_token(&headers).map(|key| engine.release("characters", key, 1)) {
        Some(Ok(())) => StatusCode::NO_CONTENT,
        _ => StatusCode::NOT_FOUND,
    }
}
