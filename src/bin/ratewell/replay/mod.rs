//! `ratewell replay`.

mod backend;
mod json;
mod on_redis;
mod player;
mod progress;
mod summary;

use crate::failure::Failure;
use crate::trace::Trace;
use backend::{Backend, Local};
use on_redis::OnRedis;
use player::Player;
use progress::Progress;
use ratewell::{ManualClock, Policy};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Instant, SystemTime};
use summary::Summary;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The policy file (TOML), or - for standard input
    policy: PathBuf,
    /// The trace (JSON Lines), or - for standard input
    trace: PathBuf,
    /// Print a line of JSON for each check and peek, in place of the summary
    #[arg(long)]
    json: bool,
    /// Add the HTTP status, headers and denial body to each line of JSON
    #[arg(long, requires = "json")]
    http: bool,
    /// How many callers the summary lists for each limit
    #[arg(long, value_name = "N", default_value_t = 20, conflicts_with = "json")]
    top: usize,
    /// Play it on this Redis, such as redis://127.0.0.1:6379
    #[arg(long, value_name = "URL", requires = "prefix")]
    redis: Option<String>,
    /// Start every Redis key with this. Use one that no server does
    #[arg(long, value_name = "P", requires = "redis")]
    prefix: Option<String>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Failure> {
    if crate::is_stdin(&arguments.policy) && crate::is_stdin(&arguments.trace) {
        return Err(Failure::Input(
            "the policy and the trace cannot both be standard input".into(),
        ));
    }
    let policy = crate::read_policy(&arguments.policy)?;
    let clock = ManualClock::new(SystemTime::UNIX_EPOCH);
    match arguments.redis.as_ref().zip(arguments.prefix.as_ref()) {
        Some((url, prefix)) => {
            replay(OnRedis::new(&policy, &clock, url, prefix)?, policy, clock, arguments)
        }
        None => replay(Local::new(&policy, &clock)?, policy, clock, arguments),
    }
}

fn replay(
    backend: impl Backend,
    policy: Policy,
    clock: ManualClock,
    arguments: &Arguments,
) -> Result<(), Failure> {
    let mut trace = Trace::open(&arguments.trace)?;
    let mut summary = Summary::new(policy.clone());
    let mut player = Player::new(backend, policy, clock);
    let mut out = BufWriter::new(io::stdout().lock());
    // Lines of JSON on the same terminal show progress by themselves.
    let shows_progress =
        io::stderr().is_terminal() && !(arguments.json && io::stdout().is_terminal());
    let mut progress = Progress::new(shows_progress.then(io::stderr), Instant::now());

    while let Some(event) = trace.next_event().map_err(|failure| failure.at(trace.place()))? {
        let played = player.play(&event);
        for warning in player.take_warnings() {
            progress.clear();
            crate::tell("warning", format_args!("{}: {warning}", trace.place()));
        }
        match played.map_err(|failure| failure.at(trace.place()))? {
            Some(answer) if arguments.json => {
                json::write(&mut out, trace.line(), &answer, arguments.http)
                    .map_err(Failure::Output)?;
            }
            Some(answer) => summary.add(&answer),
            None => {}
        }
        if trace.is_stream() {
            out.flush().map_err(Failure::Output)?;
        }
        progress.update(trace.line(), trace.percent_read(), Instant::now());
    }
    progress.clear();
    player.end_held()?;
    if !arguments.json {
        summary.write(&mut out, arguments.top).map_err(Failure::Output)?;
    }
    out.flush().map_err(Failure::Output)
}
