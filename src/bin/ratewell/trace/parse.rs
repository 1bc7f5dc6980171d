//! What one line of a trace says.

use super::fields::{Fields, count, duration, key, text, time, word};
use crate::event::{Account, Check, Ending, Event, Operation, Outcome, Target};
use ratewell::Limit;
use serde_json::Value;

const MAX_REPEAT: u64 = 1_000_000_000;

pub(super) fn event(line: &str) -> Result<Event, String> {
    let mut fields = Fields::parse(line)?;
    let at = fields.optional("at", time)?;
    let operation = Operation::read(&mut fields)?;
    fields.finish()?;
    Ok(Event { at, operation })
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
            "anchor" => Self::Anchor {
                key: fields.required("key", text)?,
                from: fields.required("from", time)?,
            },
            "override" => Self::Override {
                account: account(fields)?,
                max: fields.required("max", max)?,
                until: fields.optional("until", time)?,
            },
            "pause" => Self::Pause {
                account: account(fields)?,
                duration: fields.required("for", duration)?,
            },
            "release" => Self::Release {
                account: account(fields)?,
                amount: fields.required("amount", count)?,
            },
            "restart" => Self::Restart,
            "reset" => Self::Reset { account: account(fields)? },
            other => {
                let known = "check, peek, finish, assign, anchor, override, pause, release, reset or restart";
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
            anchor: fields.optional("anchor", time)?,
            costs: fields.by_name("cost", count)?.unwrap_or_default(),
            request_id: fields.optional("request_id", text)?,
            repeat: fields.optional("repeat", count)?.unwrap_or(1),
            hold: fields.optional("hold", text)?,
            outcome: Outcome::Success,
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

fn account(fields: &mut Fields) -> Result<Account, String> {
    let limit = fields.required("limit", word)?;
    Ok(Account { limit, key: fields.optional("key", key)?.unwrap_or_default() })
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
        ("success", costs) => Ok(costs.map_or(Ending::As(Outcome::Success), Ending::Settle)),
        ("failure", None) => Ok(Ending::As(Outcome::Failure)),
        ("refund", None) => Ok(Ending::As(Outcome::Refund)),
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
