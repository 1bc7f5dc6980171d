//! The `ratewell` command, run as a process.

mod cases;
mod check;
mod log_formats;
mod logs;
mod peaks;
mod policies;
mod replay;
mod traces;

use serde_json::Value;
use std::io::{Seek, Write};
use std::process::{Command, Stdio};

struct Run {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Run {
    #[track_caller]
    fn output(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    fn answers(self) -> Vec<Value> {
        json_lines(&self.output())
    }

    #[track_caller]
    fn assert_refused(&self, words: &str) {
        assert_eq!(self.code, Some(2), "wanted {words:?}, but: {}", self.stderr);
        assert!(self.stderr.contains(words), "wanted {words:?} in: {}", self.stderr);
    }
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ratewell"));
    command.args(arguments).current_dir(env!("CARGO_MANIFEST_DIR"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn run(arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_ref()).unwrap();
    stdin.rewind().unwrap();
    let output = command(arguments).stdin(stdin).output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    Run { code: output.status.code(), stdout, stderr }
}

/// Replays `trace` from standard input, under a policy given as text.
fn replay(policy: &str, trace: impl AsRef<[u8]>, options: &[&str]) -> Run {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, policy).unwrap();
    run(&[&["replay", file.path().to_str().unwrap(), "-"], options].concat(), trace)
}

/// A line of the common format, `second` seconds after noon.
fn log_line(address: &str, second: u64, request: &str, status: u16) -> String {
    let noon: jiff::Timestamp = "2026-03-10T12:00:00Z".parse().unwrap();
    let time = (noon + std::time::Duration::from_secs(second)).strftime("%d/%b/%Y:%T");
    format!("{address} - - [{time} +0000] \"{request} HTTP/1.1\" {status} 12\n")
}

/// One field of every answer.
fn column(answers: &[Value], field: &str) -> Value {
    answers.iter().map(|answer| answer[field].clone()).collect()
}

/// The rows of a summary's tables, with single spaces.
fn rows(summary: &str) -> Vec<String> {
    let lines = summary.lines().filter(|line| line.starts_with("  "));
    let rows = lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    rows.filter(|row| row.starts_with(|first: char| first.is_ascii_digit())).collect()
}

#[test]
fn every_case_gives_its_answers() {
    cases::play_all(|_| Vec::new());
}
