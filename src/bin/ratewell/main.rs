//! The `ratewell` command: checks a policy, and replays access logs or a trace against one.

mod answer;
mod console;
mod event;
mod failure;
mod input;
mod log;
mod policy;
mod replay;
mod source;
mod summary;
mod trace;

use clap::Parser;
use failure::Failure;
use std::io::{self, Write};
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
    /// Plays access logs or a trace against a policy, and prints whom each limit would deny
    Replay(Box<replay::Arguments>),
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
            console::tell("error", failure);
            ExitCode::from(2)
        }
    }
}

fn check(path: &Path) -> Result<(), Failure> {
    writeln!(io::stdout(), "{}", policy::read(path)?).map_err(Failure::Output)
}
