//! Why Redis cannot be used, in an operator's words.

use redis::{ConnectionAddr, ErrorKind, RedisError};

/// What went wrong, as an operator should read it.
pub(super) type Cause = String;

/// Why an attempt failed.
pub(super) struct Failure {
    pub(super) cause: Cause,
    /// Redis said no, and will until somebody acts. So a request need not wait for its timeout.
    pub(super) is_refusal: bool,
}

impl Failure {
    pub(super) fn passing(cause: impl Into<Cause>) -> Self {
        Self { cause: cause.into(), is_refusal: false }
    }

    pub(super) fn refusal(cause: impl Into<Cause>) -> Self {
        Self { cause: cause.into(), is_refusal: true }
    }

    pub(super) fn at(self, address: &ConnectionAddr) -> Self {
        Self { cause: format!("Redis at {address}: {}", self.cause), ..self }
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        let said = match (error.code(), error.detail()) {
            (Some(code), Some(detail)) => format!("{code} {detail}"),
            _ => error.to_string(),
        };
        match error.code() {
            Some("NOAUTH") => Self::refusal("it needs a password, and none was given (NOAUTH)"),
            _ if error.kind() == ErrorKind::AuthenticationFailed => {
                Self::refusal(format!("it refused the user or the password ({said})"))
            }
            Some("NOPERM") => Self::refusal(format!("the user lacks a right ({said})")),
            Some("OOM") => Self::refusal(format!("it is out of memory ({said})")),
            Some("MISCONF") => Self::refusal(said),
            Some("READONLY") => Self::passing(format!("it is a replica ({said})")),
            _ => Self::passing(said),
        }
    }
}
