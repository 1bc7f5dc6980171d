//! The JSON bodies of denials.

use super::outcome::Outcome;
use super::template::Value;
use crate::policy::http::{Template, Tree};
use http::StatusCode;
use serde_json::Value as Json;

const QUOTA_EXCEEDED: &str = "https://iana.org/assignments/http-problem-types#quota-exceeded";

/// An RFC 9457 problem: the IETF draft's `quota-exceeded` if any limits were `violated`, and else one
/// that says no more than its status. `detail` is this crate's own text, and needs no escapes.
pub(super) fn problem(status: StatusCode, detail: &str, violated: &[&str]) -> String {
    let (kind, title) = match violated {
        [_, ..] => (QUOTA_EXCEEDED, "Quota Exceeded"),
        [] => ("about:blank", status.canonical_reason().unwrap_or("Refused")),
    };
    let mut json = String::with_capacity(256);
    json.extend([r#"{"type":""#, kind, r#"","title":""#, title]);
    json.extend([r#"","status":"#, status.as_str(), r#","detail":""#, detail, "\""]);
    if !violated.is_empty() {
        json.extend([r#","violated-policies":[""#, &violated.join(r#"",""#), "\"]"]);
    }
    json + "}"
}

impl<'a> Outcome<'a> {
    /// Fills in a policy's body, whose keys keep their order.
    pub(super) fn json(&self, tree: &'a Tree<Template>) -> String {
        let leaf = match tree {
            Tree::Array(items) => {
                let items: Vec<_> = items.iter().map(|item| self.json(item)).collect();
                return format!("[{}]", items.join(","));
            }
            Tree::Object(fields) => {
                let field = |(key, value): &'a (String, _)| {
                    format!("{}:{}", Json::from(key.as_str()), self.json(value))
                };
                return format!("{{{}}}", fields.iter().map(field).collect::<Vec<_>>().join(","));
            }
            &Tree::Bool(value) => value.into(),
            &Tree::Integer(value) => value.into(),
            &Tree::Float(value) => value.into(),
            Tree::String(template) => match self.fill(template) {
                Some(Value::Number(number)) => number.into(),
                Some(Value::Text(text)) => text.into(),
                None => Json::Null,
            },
        };
        leaf.to_string()
    }
}
