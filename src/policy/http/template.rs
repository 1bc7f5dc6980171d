//! Text with placeholders, parsed ahead of the requests that fill them in.

use crate::error::{Error, ErrorKind};
use crate::name::{excerpt, unknown};
use crate::policy::index::Index;

/// No text part is empty or next to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Template(pub(crate) Vec<Part>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Text(String),
    /// With the place of the limit that it names, if it names one.
    Placeholder(Placeholder, Option<usize>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Placeholder {
    Limit,
    Label,
    Bucket,
    Plan,
    Max,
    Used,
    Remaining,
    RetryAfter,
    ResetAt,
    ResetAfter,
    Window,
    RequestId,
}

const PLACEHOLDERS: [(&str, Placeholder); 12] = [
    ("limit", Placeholder::Limit),
    ("label", Placeholder::Label),
    ("bucket", Placeholder::Bucket),
    ("plan", Placeholder::Plan),
    ("max", Placeholder::Max),
    ("used", Placeholder::Used),
    ("remaining", Placeholder::Remaining),
    ("retry_after", Placeholder::RetryAfter),
    ("reset_at", Placeholder::ResetAt),
    ("reset_after", Placeholder::ResetAfter),
    ("window", Placeholder::Window),
    ("request_id", Placeholder::RequestId),
];

impl Template {
    pub(super) fn parse(source: &str, limits: &Index) -> Result<Self, Error> {
        let mut template = Self(Vec::new());
        let mut rest = source;
        while let Some(at) = rest.find(['{', '}']) {
            template.push_text(&rest[..at]);
            let (brace, after) = rest[at..].split_at(1);
            let doubled = after.strip_prefix(brace);
            rest = if doubled.is_some() || brace == "}" {
                template.push_text(brace);
                doubled.unwrap_or(after)
            } else {
                let (name, after) = after.split_once('}').ok_or_else(|| unclosed(source))?;
                template.0.push(Part::placeholder(name.trim(), limits)?);
                after
            };
        }
        template.push_text(rest);
        Ok(template)
    }

    fn push_text(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Part::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.0.push(Part::Text(text.to_owned())),
        }
    }
}

impl Part {
    /// Reads `remaining`, or `tokens.remaining`.
    fn placeholder(text: &str, limits: &Index) -> Result<Self, Error> {
        let Some((limit, name)) = text.split_once('.') else {
            return Ok(Self::Placeholder(Placeholder::named(text)?, None));
        };
        match (limits.find(limit)?, Placeholder::named(name)?) {
            (_, Placeholder::Bucket | Placeholder::Plan | Placeholder::RequestId) => {
                let message = format!("`{name}` belongs to the request, so write `{{{name}}}`");
                Err(Error::new(ErrorKind::Policy, message))
            }
            (limit, placeholder) => Ok(Self::Placeholder(placeholder, Some(limit))),
        }
    }
}

impl Placeholder {
    fn named(name: &str) -> Result<Self, Error> {
        match PLACEHOLDERS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some(&(_, placeholder)) => Ok(placeholder),
            None => Err(unknown("placeholder", name, PLACEHOLDERS.map(|(known, _)| known))),
        }
    }
}

fn unclosed(source: &str) -> Error {
    let message =
        format!("a `{{` in {:?} is never closed; write `{{{{` for a brace", excerpt(source));
    Error::new(ErrorKind::Policy, message)
}
