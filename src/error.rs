//! The error for everything that is not a denial.

use std::fmt;
use std::path::{Path, PathBuf};

/// A bad setting, policy, name or file. A refused request is a [`Denied`](crate::Denied) instead.
pub struct Error(Box<Detail>);

struct Detail {
    kind: ErrorKind,
    message: String,
    path: Option<PathBuf>,
    line: Option<usize>,
}

/// What an [`Error`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A setting or an argument is outside its range, or does not fit the limit.
    Setting,
    /// A name that the policy does not have.
    UnknownName,
    /// A policy that cannot be read or does not hold together.
    Policy,
    /// A file or stream could not be read or written.
    Io,
    /// A snapshot is truncated, corrupt or from a newer release.
    Snapshot,
    /// Redis could not be reached, or refused a command.
    Redis,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Detail { kind, message: message.into(), path: None, line: None }))
    }

    pub(crate) fn setting(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Setting, message)
    }

    /// Starts the message with what it is about.
    pub(crate) fn about(mut self, topic: impl fmt::Display) -> Self {
        self.0.message = format!("{topic}: {}", self.0.message);
        self
    }

    #[cfg(any(feature = "toml", feature = "snapshot"))]
    pub(crate) fn in_file(mut self, path: &Path) -> Self {
        self.0.path = Some(path.to_owned());
        self
    }

    #[cfg(feature = "toml")]
    pub(crate) fn at_line(mut self, line: usize) -> Self {
        self.0.line = Some(line);
        self
    }

    /// What the error is about.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The file at fault, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// The line at fault, counted from 1, if there is one.
    pub fn line(&self) -> Option<usize> {
        self.0.line
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.path(), self.line()) {
            (Some(path), Some(line)) => write!(f, "{}:{line}: ", path.display())?,
            (Some(path), None) => write!(f, "{}: ", path.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.0.message)
    }
}

// `?` in `main` and `unwrap` print this form, so it is the readable one.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}
