//! Responses, as a user states them.

use super::json::Json;
use crate::name::owned;

/// The headers and bodies of HTTP responses: the `[http]` table of a policy file.
///
/// Header values and the strings of a body are templates. They speak of the limit that denied,
/// else of the one reported, through `{limit}`, `{label}`, `{bucket}`, `{plan}`, `{max}`, `{used}`,
/// `{remaining}`, `{retry_after}`, `{reset_at}`, `{reset_after}`, `{window}` and `{request_id}`.
/// `{tokens.remaining}` and the like speak of the limit that they name. `{{` and `}}` stand for
/// braces.
///
/// ```
/// use ratewell::policy::{Denial, Http, Json};
///
/// let body = Json::object([("error", "quota_exceeded".into()), ("limit", "{max}".into())]);
/// let http = Http::new()
///     .ietf(false)
///     .header("X-RateLimit-Plan", "{plan}")
///     .denial(Denial::of(["monthly"]).status(402).body(body));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Http {
    pub(super) x_ratelimit: bool,
    pub(super) ietf: bool,
    pub(super) reset: Reset,
    pub(super) report: Report,
    pub(super) retry_after: RetryAfter,
    pub(super) headers: Vec<(String, String)>,
    pub(super) denials: Vec<Denial>,
}

/// How `X-RateLimit-Reset` tells the time, always rounded up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reset {
    /// Seconds since the Unix epoch.
    #[default]
    UnixSeconds,
    /// Milliseconds since the Unix epoch.
    UnixMillis,
    /// Seconds from now.
    Seconds,
}

/// Which limit `X-RateLimit-*` describe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Report {
    First,
    Tightest,
}

/// What `Retry-After` tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryAfter {
    Exact,
    Window,
}

/// The status, headers and body that answer a denial: one `[[http.denials]]` entry of a policy file.
#[derive(Clone, Debug)]
#[must_use]
pub struct Denial {
    pub(super) limits: Option<Vec<String>>,
    pub(super) status: Option<u16>,
    pub(super) headers: Vec<(String, String)>,
    pub(super) body: Option<Json>,
}

impl Default for Http {
    fn default() -> Self {
        Self::new()
    }
}

impl Http {
    /// The defaults: both styles of header, and `application/problem+json` bodies.
    pub fn new() -> Self {
        Self {
            x_ratelimit: true,
            ietf: true,
            reset: Reset::default(),
            report: Report::Tightest,
            retry_after: RetryAfter::Exact,
            headers: Vec::new(),
            denials: Vec::new(),
        }
    }

    /// Sets whether the `X-RateLimit-*` headers are sent. They are by default.
    pub fn x_ratelimit(mut self, send: bool) -> Self {
        self.x_ratelimit = send;
        self
    }

    /// Sets whether the IETF fields `RateLimit-Policy` and `RateLimit` are sent. They are by default.
    pub fn ietf(mut self, send: bool) -> Self {
        self.ietf = send;
        self
    }

    /// Sets how `X-RateLimit-Reset` tells the time.
    pub fn reset(mut self, reset: Reset) -> Self {
        self.reset = reset;
        self
    }

    /// Makes `X-RateLimit-*` describe the first of the bucket's finite, enforced limits that reset
    /// and have a cost. By default they describe the one that denied, else the one with least left.
    pub fn report_first(mut self) -> Self {
        self.report = Report::First;
        self
    }

    /// Makes `Retry-After` the denying limit's whole window, where that is longer than the wait.
    pub fn retry_after_window(mut self) -> Self {
        self.retry_after = RetryAfter::Window;
        self
    }

    /// Adds a header, which is sent when a limit denied or is reported.
    pub fn header(mut self, name: &str, template: &str) -> Self {
        self.headers.push((name.to_owned(), template.to_owned()));
        self
    }

    /// Adds an answer to denials. The first that fits the denying limit wins.
    pub fn denial(mut self, denial: Denial) -> Self {
        self.denials.push(denial);
        self
    }
}

impl Denial {
    /// Answers a denial by any limit.
    pub fn any() -> Self {
        Self { limits: None, status: None, headers: Vec::new(), body: None }
    }

    /// Answers a denial by one of `limits`.
    pub fn of(limits: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self { limits: Some(owned(limits)), ..Self::any() }
    }

    /// Sets the status, 400 to 599. The default is 413 for a size limit, and else 429.
    pub fn status(mut self, status: u16) -> Self {
        self.status = Some(status);
        self
    }

    /// Adds a header, in place of any other of that name.
    pub fn header(mut self, name: &str, template: &str) -> Self {
        self.headers.push((name.to_owned(), template.to_owned()));
        self
    }

    /// Sets the body, in place of `application/problem+json`. A string that is one placeholder
    /// alone takes its type: a number, or null if there is no value.
    pub fn body(mut self, body: Json) -> Self {
        self.body = Some(body);
        self
    }
}
