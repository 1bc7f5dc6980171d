//! The HTTP settings once they are checked.

use super::json::Tree;
use super::settings::{Denial, Http, Report, Reset, RetryAfter};
use super::template::Template;
use crate::error::Error;
use crate::policy::capacity;
use crate::policy::fault::{Fault, Locate, each};
use crate::policy::index::Index;
use std::collections::HashSet;

// Parsed here, so that no response pays for it.
#[cfg(feature = "http")]
type FieldName = ::http::HeaderName;
#[cfg(not(feature = "http"))]
type FieldName = String;

/// Valid HTTP settings.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct HttpSpec {
    pub(crate) x_ratelimit: bool,
    pub(crate) ietf: bool,
    pub(crate) reset: Reset,
    pub(crate) report: Report,
    pub(crate) retry_after: RetryAfter,
    /// Distinct field names in lower case. Their text parts are printable ASCII; what a
    /// placeholder brings, a label or a request id, can be anything.
    pub(crate) headers: Vec<(FieldName, Template)>,
    pub(crate) denials: Vec<DenialSpec>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DenialSpec {
    /// Places in `Terms::limits`, ascending. `None` is any limit.
    pub(crate) limits: Option<Vec<usize>>,
    /// 400 to 599.
    pub(crate) status: Option<u16>,
    /// Like those of `HttpSpec`, which they replace.
    pub(crate) headers: Vec<(FieldName, Template)>,
    pub(crate) body: Option<Tree<Template>>,
}

/// Headers that say how to read a response, which a template would corrupt.
const FRAMING: [&str; 7] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

impl HttpSpec {
    pub(in crate::policy) fn new(http: &Http, limits: &Index) -> Result<Self, Fault> {
        capacity::DENIALS.check(http.denials.len()).at("denials")?;
        let headers = headers(&http.headers, limits).at("headers")?;
        let denials = each(&http.denials, |denial| DenialSpec::new(denial, limits));
        Ok(Self {
            x_ratelimit: http.x_ratelimit,
            ietf: http.ietf,
            reset: http.reset,
            report: http.report,
            retry_after: http.retry_after,
            headers,
            denials: denials.about("in", "http.denials").at("denials")?,
        })
    }
}

fn headers(
    given: &[(String, String)],
    limits: &Index,
) -> Result<Vec<(FieldName, Template)>, Fault> {
    capacity::HEADERS.check(given.len())?;
    let mut headers = Vec::new();
    for (name, text) in given {
        headers.push(header(name, text, &headers, limits).about("header", name).at(name)?);
    }
    Ok(headers)
}

fn header(
    name: &str,
    text: &str,
    earlier: &[(FieldName, Template)],
    limits: &Index,
) -> Result<(FieldName, Template), Fault> {
    let name = name.to_ascii_lowercase();
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    if !(1..=256).contains(&name.len()) || !name.bytes().all(is_token) {
        Err(Fault::new("a header's name must be 1 to 256 letters, digits or marks such as `-`"))
    } else if FRAMING.contains(&name.as_str()) {
        Err(Fault::new("it says how to read the response, so a policy cannot set it"))
    } else if earlier.iter().any(|(known, _)| known.as_str() == name) {
        Err(Fault::new("it is given twice"))
    } else if let Some(bad) = text.chars().find(|c| !matches!(c, ' '..='~')) {
        Err(Fault::new(format!("a header's text must be printable ASCII, which {bad:?} is not")))
    } else {
        let name = field_name(name)?;
        Ok((name, Template::parse(text.trim(), limits)?))
    }
}

#[cfg(feature = "http")]
fn field_name(name: String) -> Result<FieldName, Fault> {
    // Copying a static name counts no reference, which all threads would contend for.
    match ["x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset", "x-ratelimit-used"]
        .into_iter()
        .find(|common| *common == name)
    {
        Some(common) => Ok(FieldName::from_static(common)),
        None => name.parse().map_err(|_| Fault::new("it is not a header's name")),
    }
}

#[cfg(not(feature = "http"))]
fn field_name(name: String) -> Result<FieldName, Fault> {
    Ok(name)
}

impl DenialSpec {
    fn new(denial: &Denial, limits: &Index) -> Result<Self, Fault> {
        if let Some(status @ (..400 | 600..)) = denial.status {
            let message = format!("`status` must be 400 to 599, not {status}");
            return Err(Error::setting(message)).at("status");
        }
        let places = denial.limits.as_deref().map(|names| places(names, limits));
        Ok(Self {
            limits: places.transpose().at("limits")?,
            status: denial.status,
            headers: headers(&denial.headers, limits).at("headers")?,
            body: denial
                .body
                .as_ref()
                .map(|json| body(&json.0, 0, limits))
                .transpose()
                .at("body")?,
        })
    }
}

fn places(names: &[String], limits: &Index) -> Result<Vec<usize>, Fault> {
    if names.is_empty() {
        return Err(Fault::new("`limits` is empty; leave it out to answer for any limit"));
    }
    let mut places = each(names, |name| limits.find(name))?;
    places.sort_unstable();
    places.dedup();
    Ok(places)
}

fn body(value: &Tree<String>, depth: usize, limits: &Index) -> Result<Tree<Template>, Fault> {
    capacity::BODY_DEPTH.check(depth)?;
    Ok(match value {
        &Tree::Bool(value) => Tree::Bool(value),
        &Tree::Integer(value) => Tree::Integer(value),
        &Tree::Float(value) if value.is_finite() => Tree::Float(value),
        Tree::Float(value) => return Err(Fault::new(format!("JSON has no number {value}"))),
        Tree::String(text) => Tree::String(Template::parse(text, limits)?),
        Tree::Array(items) => Tree::Array(each(items, |item| body(item, depth + 1, limits))?),
        Tree::Object(fields) => {
            let mut seen = HashSet::new();
            if let Some((key, _)) = fields.iter().find(|(key, _)| !seen.insert(key)) {
                return Err(Fault::new(format!("the body has the key {key:?} twice")));
            }
            let field = |(key, value): &(String, _)| {
                Ok((key.clone(), body(value, depth + 1, limits).at(key)?))
            };
            Tree::Object(fields.iter().map(field).collect::<Result<_, Fault>>()?)
        }
    })
}
