//! The Redis engine, against real servers. `scripts/test` runs these.

#[path = "../cli/cases.rs"]
mod cases;
mod connecting;
#[cfg(feature = "tracing")]
mod events;
mod failovers;
mod failures;
mod first_release;
mod giving_back;
#[path = "../model/harness/mod.rs"]
mod harness;
mod keys;
mod layer;
mod leases;
mod logs;
mod model;
mod proxy;
mod races;
mod rules;
mod servers;
#[cfg(feature = "redis-tls")]
mod tls;
mod waiting;

use ratewell::redis::{Engine, Options};
use ratewell::{Limit, Policy, Reason, Request};
use servers::Server;
use std::sync::{Arc, Mutex};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const YEAR: Duration = Duration::from_secs(366 * 86_400);

fn options(server: &Server) -> Options {
    patient(Options::new(&server.url()))
}

fn patient(options: Options) -> Options {
    options.timeout(30 * SECOND).denial_cache(Duration::ZERO)
}

fn policy(limits: &[Limit]) -> Policy {
    limits
        .iter()
        .cloned()
        .fold(Policy::builder(), |policy, limit| policy.limit(limit))
        .build()
        .unwrap()
}

async fn engine(limits: &[Limit], options: Options) -> Engine {
    Engine::connect(policy(limits), options).await.unwrap()
}

fn request<'a>(engine: &Engine, key: &'a str) -> Request<'a> {
    Request::new(engine.bucket("default").unwrap()).subject(engine.subject("key").unwrap(), key)
}

async fn used(engine: &Engine, key: &str) -> Vec<u64> {
    engine
        .usage_for(request(engine, key))
        .await
        .unwrap()
        .iter()
        .map(|status| status.used())
        .collect()
}

/// Why a check is denied, if it is.
async fn reason(engine: &Engine, key: &str) -> Option<Reason> {
    engine.check(request(engine, key)).await.err().map(|denied| denied.reason())
}

/// Collects what `on_error` is told.
fn recording(options: Options) -> (Arc<Mutex<Vec<String>>>, Options) {
    let causes = Arc::<Mutex<Vec<_>>>::default();
    (
        Arc::clone(&causes),
        options.on_error(move |error| causes.lock().unwrap().push(error.to_string())),
    )
}

/// Gives up after 3 s. They are counted in ticks, so time in which this process cannot run is free.
async fn soon(what: &str, is_so: impl AsyncFnMut() -> bool) {
    let ticking = async {
        for _ in 0..300 {
            tokio::time::sleep(SECOND / 100).await;
        }
    };
    tokio::select! {
        () = until(what, is_so) => {}
        () = ticking => panic!("it took over 3 s until {what}"),
    }
}

/// Gives up after far longer than any loaded machine needs.
async fn until(what: &str, mut is_so: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !is_so().await {
            tokio::time::sleep(SECOND / 100).await;
        }
    };
    tokio::time::timeout(60 * SECOND, polling)
        .await
        .unwrap_or_else(|_| panic!("gave up waiting until {what}"));
}

#[test]
fn every_case_gives_its_answers() {
    let server = Server::new();
    cases::play_all(|name| ["--redis", &server.url(), "--prefix", name].map(Into::into).to_vec());
}
