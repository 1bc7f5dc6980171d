//! What one line of a trace says.

use super::fields::{Fields, count, text, time, word};
use ratewell::Limit;
use serde_json::Value;
use std::time::SystemTime;

const MAX_REPEAT: u64 = 1_000_000_000;

pub(crate) struct Event {
    pub(crate) at: Option<SystemTime>,
    pub(crate) operation: Operation,
}

/// The `key` of a global limit may be left out.
pub(crate) enum Operation {
    Check(Check),
    Finish { id: String, ending: Ending<String> },
    Assign { key: String, plan: String, from: Option<SystemTime> },
    Override { limit: String, key: Option<String>, max: Option<u64>, until: Option<SystemTime> },
    Release { limit: String, key: Option<String>, amount: u64 },
    Reset { limit: String, key: Option<String> },
    Restart,
}

pub(crate) struct Check {
    pub(crate) is_peek: bool,
    pub(crate) target: Target,
    pub(crate) subjects: Vec<(String, String)>,
    pub(crate) plan: Option<String>,
    pub(crate) costs: Vec<(String, u64)>,
    pub(crate) request_id: Option<String>,
    /// At least 1, and exactly 1 with `hold`.
    pub(crate) repeat: u64,
    pub(crate) hold: Option<String>,
}

pub(crate) enum Target {
    Bucket(String),
    Route { method: String, path: String },
}

/// How a grant ends. `U` stands for a unit.
pub(crate) enum Ending<U> {
    Success,
    Failure,
    Refund,
    Settle(Vec<(U, u64)>),
}

impl Event {
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        let mut fields = Fields::parse(line)?;
        let at = fields.optional("at", time)?;
        let operation = Operation::read(&mut fields)?;
        fields.finish()?;
        Ok(Self { at, operation })
    }
}

impl Operation {
    fn read(fields: &mut Fields) -> Result<Self, String> {
        let name = fields.optional("op", word)?.map(|name| name.to_lowercase());
        Ok(match name.as_deref().unwrap_or("check") {
            "check" => Self::Check(Check::read(fields, false)?),
            "peek" => Self::Check(Check::read(fields, true)?),
            "finish" => Self::Finish { id: fields.required("id", text)?, ending: ending(fields)? },
            "assign" => Self::Assign {
                key: fields.required("key", text)?,
                plan: fields.required("plan", word)?,
                from: fields.optional("from", time)?,
            },
            "override" => Self::Override {
                limit: fields.required("limit", word)?,
                key: fields.optional("key", text)?,
                max: fields.required("max", max)?,
                until: fields.optional("until", time)?,
            },
            "release" => Self::Release {
                limit: fields.required("limit", word)?,
                key: fields.optional("key", text)?,
                amount: fields.required("amount", count)?,
            },
            "restart" => Self::Restart,
            "reset" => Self::Reset {
                limit: fields.required("limit", word)?,
                key: fields.optional("key", text)?,
            },
            other => {
                let known = "check, peek, finish, assign, override, release, reset or restart";
                return Err(format!("`op` must be {known}, not {other:?}"));
            }
        })
    }
}

impl Check {
    fn read(fields: &mut Fields, is_peek: bool) -> Result<Self, String> {
        let target = match (fields.optional("route", route)?, fields.optional("bucket", word)?) {
            (Some(_), Some(_)) => return Err("give `route` or `bucket`, not both".into()),
            (Some(route), None) => route,
            (None, bucket) => Target::Bucket(bucket.unwrap_or_else(|| "default".into())),
        };
        let mut subjects = fields.by_name("subjects", text)?.unwrap_or_default();
        if let Some(key) = fields.optional("key", text)? {
            if subjects
                .iter()
                .any(|(name, value)| name.eq_ignore_ascii_case("key") && *value != key)
            {
                return Err("`key` and `subjects.key` differ".into());
            }
            subjects.insert(0, ("key".into(), key));
        }
        let check = Self {
            is_peek,
            target,
            subjects,
            plan: fields.optional("plan", word)?,
            costs: fields.by_name("cost", count)?.unwrap_or_default(),
            request_id: fields.optional("request_id", text)?,
            repeat: fields.optional("repeat", count)?.unwrap_or(1),
            hold: fields.optional("hold", text)?,
        };
        match check {
            Self { repeat, .. } if !(1..=MAX_REPEAT).contains(&repeat) => {
                Err(format!("`repeat` must be 1 to {MAX_REPEAT}, not {repeat}"))
            }
            Self { hold: Some(_), repeat: 2.., .. } => {
                Err("give `repeat` or `hold`, not both".into())
            }
            Self { hold: Some(_), is_peek: true, .. } => {
                Err("a peek has no grant to `hold`".into())
            }
            _ => Ok(check),
        }
    }
}

fn route(value: Value) -> Result<Target, String> {
    let line = word(value)?;
    // Access logs give the whole request line.
    let line = line.rsplit_once(" HTTP/").map_or(&*line, |(request, _version)| request);
    let (method, path) = match line.split_once(char::is_whitespace) {
        Some((method, path)) if !line.starts_with('/') => (method, path.trim_start()),
        _ => ("GET", line),
    };
    if !path.starts_with('/') && path != "*" {
        return Err(r#"a method and a path, such as "POST /v1/x""#.into());
    }
    Ok(Target::Route { method: method.to_owned(), path: path.to_owned() })
}

fn ending(fields: &mut Fields) -> Result<Ending<String>, String> {
    let outcome = fields.optional("outcome", word)?.map(|outcome| outcome.to_lowercase());
    match (outcome.as_deref().unwrap_or("success"), fields.by_name("settle", count)?) {
        ("success", costs) => Ok(costs.map_or(Ending::Success, Ending::Settle)),
        ("failure", None) => Ok(Ending::Failure),
        ("refund", None) => Ok(Ending::Refund),
        ("failure" | "refund", Some(_)) => Err("give `outcome` or `settle`, not both".into()),
        (other, _) => Err(format!("`outcome` must be success, failure or refund, not {other:?}")),
    }
}

fn max(value: Value) -> Result<Option<u64>, String> {
    match &value {
        Value::Null => Ok(None),
        Value::String(text) if text.trim().eq_ignore_ascii_case("unlimited") => {
            Ok(Some(Limit::UNLIMITED))
        }
        _ => count(value).map(Some).map_err(|wanted| format!(r#"null, "unlimited" or {wanted}"#)),
    }
}
