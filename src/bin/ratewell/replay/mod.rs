//! `ratewell replay`.

mod backend;
mod json;
mod on_redis;
mod player;
mod progress;
mod unlimited;

use crate::console::tell;
use crate::failure::Failure;
use crate::input::{self, Input};
use crate::log::{LogOptions, Logs};
use crate::source::{FORMATS, Source};
use crate::summary::Summary;
use crate::trace::Trace;
use backend::{Backend, Local};
use on_redis::OnRedis;
use player::Player;
use progress::Progress;
use ratewell::{ManualClock, Policy, Reason};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Instant, SystemTime};
use unlimited::Unlimited;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The policy file (TOML), or - for standard input
    policy: PathBuf,
    /// Access logs of Apache, nginx, Caddy or Traefik, or one trace; plain or gzip; - for standard input
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Print a line of JSON for each request, in place of the summary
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
    #[command(flatten)]
    log_options: LogOptions,
}

pub(crate) fn run(arguments: &Arguments) -> Result<(), Failure> {
    let paths = arguments.files.iter().chain([&arguments.policy]);
    if paths.filter(|path| input::is_stdin(path)).count() > 1 {
        return Err(Failure::Input("two files cannot both be standard input".into()));
    }
    let policy = crate::policy::read(&arguments.policy)?;
    let source = &mut *open(arguments, &policy)?;
    let clock = ManualClock::new(SystemTime::UNIX_EPOCH);
    match arguments.redis.as_ref().zip(arguments.prefix.as_ref()) {
        Some((url, prefix)) => {
            replay(OnRedis::new(&policy, &clock, url, prefix)?, policy, clock, source, arguments)
        }
        None => replay(Local::new(&policy, &clock)?, policy, clock, source, arguments),
    }
}

fn open(arguments: &Arguments, policy: &Policy) -> Result<Box<dyn Source>, Failure> {
    let inputs = arguments.files.iter().map(|path| Input::open(path));
    let mut inputs = inputs.collect::<Result<Vec<_>, _>>()?;
    if inputs.iter().all(Input::has_ended) {
        tell("warning", format_args!("there is not a line to replay; {FORMATS}"));
    }
    let Some(trace) = inputs.iter().position(Trace::is_in) else {
        return Ok(Box::new(Logs::new(inputs, &arguments.log_options, policy)?));
    };
    let is_alone = inputs.len() == 1 && arguments.log_options == LogOptions::default();
    let mut trace = Trace::new(inputs.swap_remove(trace));
    if is_alone {
        return Ok(Box::new(trace));
    }
    // If it is not even a trace, that is the mistake to name.
    trace.next_event()?;
    let mistake = "a trace is replayed by itself, and without the options for access logs";
    Err(Failure::Input(mistake.into()).at(trace.origin().0.name()))
}

fn replay(
    backend: impl Backend,
    policy: Policy,
    clock: ManualClock,
    source: &mut dyn Source,
    arguments: &Arguments,
) -> Result<(), Failure> {
    let mut summary = Summary::new(policy.clone());
    let mut unlimited = (!arguments.json).then(|| Unlimited::new(&policy)).transpose()?;
    let mut player = Player::new(backend, policy, clock.clone());
    let mut out = BufWriter::new(io::stdout().lock());
    // Lines of JSON on the same terminal show progress by themselves.
    let shows_progress =
        io::stderr().is_terminal() && !(arguments.json && io::stdout().is_terminal());
    let mut progress = Progress::new(shows_progress.then(io::stderr), Instant::now());

    while let Some(event) = source.next_event()? {
        let played = player.play(&event);
        for warning in player.take_warnings() {
            progress.clear();
            tell("warning", format_args!("{}: {warning}", source.place()));
        }
        let answer = played.map_err(|failure| failure.at(source.place()))?;
        let demand = unlimited.as_mut().and_then(|unlimited| unlimited.play(&event));
        let denied = answer.as_ref().and_then(|answer| answer.denied);
        if let Some(Reason::SubjectMissing(subject)) = denied.map(|denied| denied.reason()) {
            source.lacked(subject);
        }
        let (input, line) = source.origin();
        match answer {
            Some(answer) if arguments.json => {
                let file = (source.inputs().len() > 1).then_some(input.name());
                json::write(&mut out, file, line, &answer, arguments.http)
                    .map_err(Failure::Output)?;
            }
            Some(answer) => summary.add(clock.now(), &answer, demand),
            None => {}
        }
        if arguments.json && input.is_stream() {
            out.flush().map_err(Failure::Output)?;
        }
        progress.update(line, || input::percent_read(source.inputs()), Instant::now());
    }
    progress.clear();
    player.drop_held()?;
    if arguments.json {
        source.notes().iter().for_each(|note| tell("warning", note));
    } else {
        summary.write(&mut out, &source.notes(), arguments.top).map_err(Failure::Output)?;
    }
    out.flush().map_err(Failure::Output)
}
