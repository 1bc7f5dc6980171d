//! Text for the person at the terminal.

use std::fmt::Display;
use std::io::{self, Write};

/// Writes to standard error. A message may quote a file, which must not drive the terminal.
pub(crate) fn tell(level: &str, message: impl Display) {
    let visible = |c: char| match c {
        '\n' | '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    let message: String = message.to_string().chars().map(visible).collect();
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{level}: {message}");
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
