//! The events of the `tracing` feature. A subscriber changes how denials are decided in the whole
//! process, so these tests have a process of their own.

use ratewell::{Engine, Limit, Limiter, ManualClock, Options, Policy};
use std::fmt::{Debug, Write};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

/// Keeps each event as a line.
#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<String>>>);

impl Subscriber for Lines {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target() == "ratewell"
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, " {field}={value:?}").unwrap()
        });
        self.0.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// Asserts that `work` sends one event for each list of words, and returns them.
fn assert_events(work: impl FnOnce(), expected: &[&[&str]]) -> Vec<String> {
    let lines = Lines::default();
    tracing::subscriber::with_default(lines.clone(), work);
    let lines = lines.0.lock().unwrap().clone();
    assert_eq!(lines.len(), expected.len(), "{lines:?}");
    for (line, words) in lines.iter().zip(expected) {
        assert!(words.iter().all(|word| line.contains(word)), "{line} lacks one of {words:?}");
    }
    lines
}

fn limiter(limit: Limit, options: Options) -> Limiter {
    Limiter::with_options([limit.named("cap")], options.clock(ManualClock::default())).unwrap()
}

#[test]
fn a_denial_is_an_event_and_an_admission_or_a_peek_is_not() {
    let minute = Duration::from_secs(60);
    for limit in [Limit::gcra(1, minute), Limit::fixed(1, minute)] {
        let limiter = limiter(limit, Options::new());
        let work = || {
            assert!(
                limiter.check(7).is_ok() && limiter.peek(7).is_err() && limiter.check(7).is_err()
            )
        };
        assert_events(
            work,
            &[&["INFO message=denied", r#"limit="cap""#, r#"key="7""#, "wait=60."]],
        );
    }
}

#[test]
fn a_shadow_denial_is_an_event() {
    let limiter = limiter(Limit::daily(1).shadow(), Options::new());
    let work = || assert!(limiter.check("alice").is_ok() && limiter.check("alice").is_ok());
    assert_events(
        work,
        &[&["INFO", "would have denied", r#"limit="cap""#, r#"key="alice""#, "wait=86400."]],
    );
}

#[test]
fn a_full_table_is_a_warning() {
    let limiter = limiter(Limit::daily(1), Options::new().max_keys(1));
    let work = || assert!(limiter.check(1).is_ok() && limiter.check(2).is_err());
    assert_events(work, &[&["WARN", "no room for a new key"], &["INFO message=denied"]]);
}

#[test]
fn a_reload_is_an_event() {
    let policy = Policy::builder().plans(["free", "pro"]).limit(Limit::daily(1)).build().unwrap();
    let engine = Engine::new(policy.clone());
    assert_events(|| engine.reload(policy), &[&["INFO", "policy reloaded", "limits=1", "plans=2"]]);
}

#[test]
fn a_secret_key_is_shown_as_its_digest() {
    let limiter = limiter(Limit::daily(1), Options::new().secret_keys());
    drop(limiter.check("sk-secret").unwrap());
    let digest = limiter.keys().next().unwrap().0.to_string();
    let lines = assert_events(|| drop(limiter.check("sk-secret")), &[&["denied", &digest]]);
    assert!(!lines[0].contains("sk-secret"));
}
