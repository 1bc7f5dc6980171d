//! The `ratewell` command: checks a policy, and replays a trace against one.

mod failure;
mod replay;
mod trace;

use clap::Parser;
use failure::Failure;
use ratewell::Policy;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Checks rate-limit policies, and shows what they would do to recorded traffic.
#[derive(Parser)]
#[command(name = "ratewell", version)]
enum Command {
    /// Validates a policy file and prints its limits by its plans
    Check {
        /// The policy file (TOML), or - for standard input
        policy: PathBuf,
    },
    /// Plays a trace against a policy, and prints who would be denied, by which limit and how often
    Replay(replay::Arguments),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Check { policy } => check(&policy),
        Command::Replay(arguments) => replay::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has seen enough.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            ExitCode::SUCCESS
        }
        Err(failure) => {
            tell("error", failure);
            ExitCode::from(2)
        }
    }
}

fn check(path: &Path) -> Result<(), Failure> {
    writeln!(io::stdout(), "{}", read_policy(path)?).map_err(Failure::Output)
}

fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn read_policy(path: &Path) -> Result<Policy, Failure> {
    /// More than any policy may have, so that an endless input is refused for its size.
    const ENOUGH_BYTES: u64 = 16 << 20;
    if !is_stdin(path) {
        return Ok(Policy::from_path(path)?);
    }
    let mut bytes = Vec::new();
    let read = io::stdin().take(ENOUGH_BYTES).read_to_end(&mut bytes);
    read.map_err(|error| format!("cannot read the policy: {error}"))?;
    Ok(Policy::from_bytes(&bytes)?)
}

fn tell(level: &str, message: impl std::fmt::Display) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{level}: {message}");
}
