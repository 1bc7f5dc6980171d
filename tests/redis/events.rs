//! Events for `tracing`.

use crate::servers::Server;
use crate::{SECOND, options};
use ratewell::redis::{Engine, Outage};
use ratewell::{Policy, Request};
use std::fmt::{Debug, Write};
use std::sync::Mutex;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

static EVENTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// It hears the other tests too, so it keeps only this one's requests, and Redis's failures.
struct Listener;

impl Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "ratewell"
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event
            .record(&mut |field: &Field, value: &dyn Debug| _ = write!(line, " {field}={value:?}"));
        if line.contains("traced") || line.contains("Redis failed") {
            EVENTS.lock().unwrap().push(line);
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[tokio::test]
async fn denials_and_outages_are_events_that_show_no_secret() {
    tracing::subscriber::set_global_default(Listener).unwrap();
    let server = Server::new();
    let policy: Policy = "plans = ['free', 'pro']
         limits.gap = { kind = 'interval', every = '1h' }
         limits.trial = { kind = 'stock', max = 0, shadow = true }
         buckets = { default = [], traced = ['gap', 'trial'] }"
        .parse()
        .unwrap();
    let options = options(&server).timeout(10 * SECOND).outage(Outage::Admit).secret_keys();
    let engine = Engine::connect(policy, options).await.unwrap();
    engine.assign("sk-hidden", engine.plan("pro").unwrap()).await.unwrap();
    let request = Request::new(engine.bucket("traced").unwrap());
    let request = request.subject(engine.subject("key").unwrap(), "sk-hidden");
    assert!(engine.check(&request).await.is_ok() && engine.check(&request).await.is_err());
    server.ask("CONFIG SET maxmemory 1");
    assert!(engine.check(&request).await.is_ok());

    let (events, address) = (EVENTS.lock().unwrap(), format!("127.0.0.1:{}", server.port));
    for words in [
        &["INFO", "shadow", r#"limit="trial""#, r#"plan="pro""#][..],
        &["INFO", "denied", r#"limit="gap""#, r#"plan="pro""#, "wait=3", "key="],
        &["WARN", "answered without Redis", "OOM"],
        &["WARN", "Redis failed", &address, "OOM"],
    ] {
        let has_all = |event: &String| words.iter().all(|word| event.contains(word));
        assert!(events.iter().any(has_all), "{words:?} in {events:#?}");
    }
    assert!(events.iter().all(|event| !event.contains("hidden")));
}
