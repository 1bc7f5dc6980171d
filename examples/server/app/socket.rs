//! `GET /api/v1/stream`: a WebSocket that echoes, with limits on connections, messages and duration.
//!
//! They are the policy's `socket` and `message` buckets. A policy that has no `message` bucket
//! borrows both from the `audio` policy.

use super::policies::Page;
use super::{Failure, accounts};
use axum::Router;
use axum::extract::State;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ratewell::http::SharedGrant;
use ratewell::{Bucket, Engine, KeyBuf, Options, OwnedGrant, Plan, Request, Subject};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

/// How long a peer that has stopped reading may delay the end of its connection.
const CLOSING: Duration = Duration::from_secs(1);

struct Sockets {
    engine: Engine,
    borrowed: Engine,
    /// Starts from the time, so that no connection inherits saved usage from before a restart.
    next_id: AtomicU64,
}

struct Connection {
    engine: Engine,
    messages: Bucket,
    subjects: Vec<(Subject, KeyBuf)>,
    plan: Option<Plan>,
    /// These hold its permits.
    grant: SharedGrant,
    borrowed_grant: Option<OwnedGrant>,
}

pub(super) fn routes(engine: &Engine, options: Options) -> Result<Router, Failure> {
    let sockets = Sockets {
        engine: engine.clone(),
        borrowed: Engine::with_options(Page::open("audio")?.policy, options)?,
        next_id: AtomicU64::new(SystemTime::UNIX_EPOCH.elapsed()?.as_nanos() as u64),
    };
    Ok(Router::new().route("/api/v1/stream", get(connect)).with_state(Arc::new(sockets)))
}

async fn connect(
    State(sockets): State<Arc<Sockets>>,
    grant: SharedGrant,
    upgrade: WebSocketUpgrade,
    head: Parts,
) -> Response {
    let own = sockets.engine.bucket("message").ok();
    let engine = if own.is_some() { &sockets.engine } else { &sockets.borrowed };
    let borrowed = |name| engine.bucket(name).expect("the audio policy has it");
    let mut subjects = accounts::subjects(engine, &head);
    let plan = accounts::plan(engine, &head.headers);

    let mut borrowed_grant = None;
    if own.is_none() {
        let request = accounts::request(Request::new(borrowed("socket")), &subjects, plan);
        match engine.check(&request) {
            Ok(second) => borrowed_grant = Some(second.into_owned()),
            Err(denied) => {
                grant.refund();
                return grant.denial(&denied, &engine.usage_for(&request)).into_response();
            }
        }
    }

    // Relaxed: the count orders nothing else.
    let id = KeyBuf::new(sockets.next_id.fetch_add(1, Ordering::Relaxed));
    subjects.extend(engine.subject("connection").map(|connection| (connection, id)));
    let messages = own.unwrap_or_else(|| borrowed("message"));
    let connection =
        Connection { engine: engine.clone(), messages, subjects, plan, grant, borrowed_grant };
    upgrade.on_upgrade(|socket| connection.run(socket))
}

impl Connection {
    async fn run(self, mut socket: WebSocket) {
        let borrowed = self.borrowed_grant.as_ref().and_then(OwnedGrant::time_left);
        let time_left = self.grant.time_left().into_iter().chain(borrowed).min();
        let talk = tokio::time::timeout(time_left.unwrap_or(Duration::MAX), self.echo(&mut socket));
        if talk.await.is_err() {
            drop(self);
            let frame = CloseFrame { code: close_code::POLICY, reason: "time is up".into() };
            let _ = tokio::time::timeout(CLOSING, socket.send(Message::Close(Some(frame)))).await;
        }
    }

    /// A message that is denied gets the denial's body in place of its echo.
    async fn echo(&self, socket: &mut WebSocket) -> Result<(), axum::Error> {
        let request = accounts::request(Request::new(self.messages), &self.subjects, self.plan);
        while let Some(message) = socket.recv().await.transpose()? {
            if let Message::Text(_) | Message::Binary(_) = message {
                let reply = match self.engine.check(&request) {
                    Ok(_) => message,
                    Err(denied) => {
                        let usage = self.engine.usage_for(&request);
                        self.grant.denial(&denied, &usage).into_body().into()
                    }
                };
                socket.send(reply).await?;
            }
        }
        Ok(())
    }
}
