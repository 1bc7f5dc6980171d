//! What every format of access log says of a request.

use std::borrow::Cow;

/// A part of a line that gives a subject or a cost.
#[derive(Clone)]
pub(super) enum Field {
    Address,
    User,
    Host,
    /// The size of the response.
    Bytes,
    Method,
    /// The path, without the query.
    Path,
    Query(String),
    Header(String),
    /// A column of a text line, counted from 1.
    Column(usize),
    /// A member of a JSON line, with dots between the levels.
    Member(String),
}

impl Field {
    pub(super) fn named(name: &str) -> Self {
        let lower = name.to_ascii_lowercase();
        match (&*lower, lower.split_once('.')) {
            ("ip", _) => Self::Address,
            ("user", _) => Self::User,
            ("host", _) => Self::Host,
            ("bytes", _) => Self::Bytes,
            ("method", _) => Self::Method,
            ("path", _) => Self::Path,
            ("referer" | "user-agent" | "x-forwarded-for", _) => Self::Header(lower),
            (_, Some(("query", _))) => Self::Query(name["query.".len()..].to_owned()),
            (_, Some(("header", header))) => Self::Header(header.to_owned()),
            _ => name.parse().map_or_else(|_| Self::Member(name.to_owned()), Self::Column),
        }
    }

    pub(super) fn holds_addresses(&self) -> bool {
        match self {
            Self::Header(name) => name == "x-forwarded-for",
            other => matches!(other, Self::Address),
        }
    }
}

/// A line that is a request.
pub(super) trait Line {
    fn request(&self) -> &Request<'_>;

    /// A field that this format has a place of its own for, as it was logged.
    fn logged(&self, field: &Field) -> Option<Cow<'_, str>>;

    /// The value of a field, unless the server logged that there was none.
    fn get(&self, field: &Field) -> Option<Cow<'_, str>> {
        let request = self.request();
        let value = match field {
            Field::Method => Cow::Borrowed(request.method),
            Field::Path => request.path().into(),
            Field::Query(name) => request.parameter(name)?,
            _ => self.logged(field)?,
        };
        Some(value).filter(|value| !matches!(&**value, "" | "-" | "REDACTED"))
    }
}

pub(super) struct Request<'a> {
    /// Nanoseconds since the Unix epoch.
    pub(super) at: u64,
    pub(super) method: &'a str,
    target: Cow<'a, str>,
    /// `None` if the client left before there was a response.
    pub(super) status: Option<u16>,
}

impl<'a> Request<'a> {
    /// `None` for what is no HTTP request. A `status` of 0 stands for none.
    pub(super) fn new(at: u64, method: &'a str, target: Cow<'a, str>, status: u16) -> Option<Self> {
        /// What nginx and Traefik log for a client that hung up.
        const CLIENT_LEFT: u16 = 499;
        let is_method = method.starts_with(|first: char| first.is_ascii_alphabetic())
            && method.bytes().all(|byte| byte.is_ascii_alphabetic() || b"-_".contains(&byte));
        let is_target = target.starts_with('/')
            || target == "*"
            || target.contains("://")
            || method == "CONNECT";
        let is_valid = is_method && is_target && matches!(status, 0 | 100..=999);
        let status = Some(status).filter(|status| ![0, CLIENT_LEFT].contains(status));
        is_valid.then_some(Self { at, method, target, status })
    }

    /// The path, also of a request that names a whole URL, as one to a proxy does.
    pub(super) fn path(&self) -> &str {
        let path = self.target.split_once('?').map_or(&*self.target, |(path, _)| path);
        if path.starts_with('/') || path == "*" {
            return path;
        }
        let host_and_path = path.split_once("://").map_or("", |(_, rest)| rest);
        host_and_path.find('/').map_or("/", |start| &host_and_path[start..])
    }

    fn parameter(&self, wanted: &str) -> Option<Cow<'_, str>> {
        let (_, query) = self.target.split_once('?')?;
        form_urlencoded::parse(query.as_bytes())
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    }
}
