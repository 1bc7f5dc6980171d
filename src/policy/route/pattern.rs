//! Reads a route pattern. What could never match as its author meant is refused.

use super::path::{escape, normalise};
use crate::error::{Error, ErrorKind};
use crate::name::unknown;
use crate::policy::capacity;

/// A closed list, so that a misspelt method is an error and not a route that never matches.
const METHODS: [&str; 22] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "CONNECT",
    "TRACE",
    "QUERY",
    "COPY",
    "LINK",
    "LOCK",
    "MKCOL",
    "MOVE",
    "PROPFIND",
    "PROPPATCH",
    "PURGE",
    "REPORT",
    "SEARCH",
    "UNLINK",
    "UNLOCK",
];

pub(super) struct Pattern {
    pub(super) method: Option<&'static str>,
    pub(super) steps: Vec<Step>,
}

pub(super) enum Step {
    /// One segment with this normal form.
    Literal(Box<[u8]>),
    /// Any one segment.
    One,
    /// Any number of segments.
    Many,
}

impl Pattern {
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        capacity::PATTERN_BYTES.check(text.len())?;
        let (method, path) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [path] if path.starts_with('/') => (None, path),
            [name, path] if path.starts_with('/') && !name.starts_with('/') => {
                (Some(method(name)?), path)
            }
            _ => return Err(refuse("write `/path` or `METHOD /path`")),
        };
        let steps = path.split('/').filter(|segment| !segment.is_empty()).map(Step::parse);
        let pattern = Self { method, steps: steps.collect::<Result<_, _>>()? };
        capacity::PATTERN_SEGMENTS.check(pattern.fixed_segments())?;
        Ok(pattern)
    }

    /// The number of steps that take exactly one segment.
    pub(super) fn fixed_segments(&self) -> usize {
        self.steps.iter().filter(|step| !matches!(step, Step::Many)).count()
    }
}

fn method(name: &str) -> Result<&'static str, Error> {
    let known = METHODS.into_iter().find(|known| known.eq_ignore_ascii_case(name));
    known.ok_or_else(|| unknown("method", name, METHODS))
}

impl Step {
    fn parse(text: &str) -> Result<Self, Error> {
        let is_name = |name: &str| {
            !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
        };
        let braced = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        if text == "**" {
            return Ok(Self::Many);
        }
        if text == "*" || braced.is_some_and(is_name) {
            return Ok(Self::One);
        }
        let normal: Box<[u8]> = normalise(text.as_bytes()).collect();
        let is_bad_escape = |(at, _)| escape(&text.as_bytes()[at..]).is_none();
        if text.contains(['*', '{', '}']) {
            Err(refuse("`*`, `**` and `{name}` must each be a whole segment"))
        } else if text.strip_prefix(':').is_some_and(is_name) {
            Err(refuse(format!("write `{{{}}}` to match any one segment", &text[1..])))
        } else if text.contains(['?', '#']) {
            Err(refuse("the query is cut before matching, so a pattern cannot have `?` or `#`"))
        } else if text.match_indices('%').any(is_bad_escape) {
            Err(refuse("`%` must be followed by two hexadecimal digits"))
        } else if matches!(&*normal, b"." | b"..") {
            Err(refuse("dot segments are resolved before matching, so a pattern cannot have one"))
        } else {
            Ok(Self::Literal(normal))
        }
    }
}

fn refuse(why: impl Into<String>) -> Error {
    Error::new(ErrorKind::Policy, why)
}
