//! The fields of a JSON object, taken one by one.
//!
//! No error quotes a value that could be a key, since keys may be secret.

use jiff::Timestamp;
use serde_json::Value;
use std::time::{Duration, SystemTime};

/// Reads one value. Its error finishes the sentence "`field` must be".
pub(super) type Reader<T> = fn(Value) -> Result<T, String>;

pub(super) struct Fields {
    rest: Vec<(String, Value)>,
    asked: Vec<&'static str>,
}

impl Fields {
    pub(super) fn parse(line: &str) -> Result<Self, String> {
        match serde_json::from_str(line) {
            Ok(Value::Object(fields)) => {
                Ok(Self { rest: fields.into_iter().collect(), asked: Vec::new() })
            }
            Ok(_) => Err(r#"an event must be a JSON object, such as {"key": "a"}"#.into()),
            Err(error) => {
                // Its own position counts from this line, not from the start of the file.
                let message = error.to_string();
                let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
                Err(format!(
                    "not one JSON object on one line: {cause}, at column {}",
                    error.column()
                ))
            }
        }
    }

    fn take(&mut self, name: &'static str) -> Option<Value> {
        self.asked.push(name);
        let position = self.rest.iter().position(|(key, _)| key.eq_ignore_ascii_case(name))?;
        Some(self.rest.swap_remove(position).1)
    }

    /// A field that may be left out or null.
    pub(super) fn optional<T>(
        &mut self,
        name: &'static str,
        read: Reader<T>,
    ) -> Result<Option<T>, String> {
        let value = self.take(name).filter(|value| !value.is_null());
        value.map(|value| read_as(name, value, read)).transpose()
    }

    pub(super) fn required<T>(&mut self, name: &'static str, read: Reader<T>) -> Result<T, String> {
        read_as(name, self.take(name).ok_or_else(|| format!("`{name}` is missing"))?, read)
    }

    /// A field that is an object of values by name. Null ones are left out.
    pub(super) fn by_name<T>(
        &mut self,
        name: &'static str,
        read: Reader<T>,
    ) -> Result<Option<Vec<(String, T)>>, String> {
        let Some(entries) = self.optional(name, object)? else { return Ok(None) };
        let given = entries.into_iter().filter(|(_, value)| !value.is_null());
        let entry = |(key, value): (String, Value)| match read(value) {
            Ok(value) => Ok((key, value)),
            Err(wanted) => Err(format!("`{name}.{}` must be {wanted}", key.escape_debug())),
        };
        given.map(entry).collect::<Result<_, _>>().map(Some)
    }

    /// Refuses a field that nobody asked for: a misspelt one would silently change the answers.
    pub(super) fn finish(self) -> Result<(), String> {
        let Some((key, _)) = self.rest.iter().find(|(_, value)| !value.is_null()) else {
            return Ok(());
        };
        let (key, known) = (key.escape_debug(), self.asked.join(", "));
        Err(format!("unexpected field `{key}`; this event takes one each of: {known}"))
    }
}

fn read_as<T>(name: &str, value: Value, read: Reader<T>) -> Result<T, String> {
    read(value).map_err(|wanted| format!("`{name}` must be {wanted}"))
}

fn object(value: Value) -> Result<serde_json::Map<String, Value>, String> {
    match value {
        Value::Object(entries) => Ok(entries),
        _ => Err("an object".into()),
    }
}

/// A key or an id, exactly as written. A number stands for its digits.
pub(super) fn text(value: Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Number(number) if !number.is_f64() => Ok(number.to_string()),
        _ => Err("a string or an integer".into()),
    }
}

/// A key, or a list of them for a limit per several subjects.
pub(super) fn key(value: Value) -> Result<Vec<String>, String> {
    let parts = match value {
        Value::Array(parts) => parts.into_iter().map(text).collect(),
        single => text(single).map(|key| vec![key]),
    };
    parts.map_err(|wanted| format!("{wanted}, or a list of those"))
}

pub(super) fn duration(value: Value) -> Result<Duration, String> {
    let parsed = ratewell::__cli::duration(value.as_str().unwrap_or_default());
    parsed.ok_or_else(|| format!(r#"a duration such as "90s", "15m" or "1d", not {value}"#))
}

/// A name or a keyword, in which outer spaces mean nothing.
pub(super) fn word(value: Value) -> Result<String, String> {
    Ok(text(value)?.trim().to_owned())
}

pub(super) fn count(value: Value) -> Result<u64, String> {
    /// Beyond this a float may not be the integer that was written.
    const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
    let whole = value.as_f64().filter(|float| float.fract() == 0.0 && (0.0..EXACT).contains(float));
    let count = value.as_u64().or(whole.map(|float| float as u64));
    count
        .or_else(|| value.as_str()?.trim().parse().ok())
        .ok_or_else(|| format!("a whole number from 0 to {}, not {value}", u64::MAX))
}

pub(super) fn time(value: Value) -> Result<SystemTime, String> {
    let stamp = value.as_str().and_then(|text| text.trim().parse::<Timestamp>().ok());
    let stamp = stamp.ok_or_else(|| {
        format!(r#"an RFC 3339 time with an offset, such as "2026-03-10T12:00:00Z", not {value}"#)
    })?;
    match i64::try_from(stamp.as_nanosecond()).map(u64::try_from) {
        Ok(Ok(nanos)) => Ok(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos)),
        _ => Err(format!("between 1970 and 2262, not {value}")),
    }
}
