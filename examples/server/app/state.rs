//! Keeping the quotas across a restart, and showing operators how the engine is doing.

use axum::extract::State;
use metrics_exporter_prometheus::PrometheusBuilder;
use ratewell::snapshot::Saver;
use ratewell::{Engine, Error, Options, Policy};
use std::path::Path;
use std::time::Duration;

/// A crash loses at most about this much usage.
const SAVE_EVERY: Duration = Duration::from_secs(5);

pub(super) fn open(
    policy: &Policy,
    options: &Options,
    file: Option<&Path>,
) -> Result<(Engine, Option<Saver>), Error> {
    let Some(file) = file else {
        return Ok((Engine::with_options(policy.clone(), options.clone())?, None));
    };
    let (engine, restored) = Engine::restore_file(policy.clone(), options.clone(), file)?;
    restored.dropped().iter().for_each(|dropped| eprintln!("dropped {dropped}"));
    let saver = engine.saver(file, SAVE_EVERY, |error| eprintln!("error: {error}"))?;
    Ok((engine, Some(saver)))
}

/// A server with other metrics would install one recorder, and call only `export` here.
pub(super) async fn metrics(State(engine): State<Engine>) -> String {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, || engine.stats().export("api"));
    recorder.handle().render()
}
