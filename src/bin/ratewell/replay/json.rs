//! An answer as one line of JSON.
//!
//! It is written by hand to keep its fields in order. Names need no escaping: they are letters,
//! digits, `-` and `_`.

use crate::answer::Answer;
use ratewell::{Denied, Reason, Status};
use serde_json::Value;
use std::io::{self, Write};

pub(super) fn write(
    out: &mut impl Write,
    file: Option<&str>,
    line: u64,
    answer: &Answer<'_>,
    with_http: bool,
) -> io::Result<()> {
    let Answer { passed, denied, usage, .. } = answer;
    let (bucket, allowed) = (Value::from(usage.bucket()), denied.is_none());
    write!(out, r#"{{"line":{line},"bucket":{bucket},"allowed":{allowed},"passed":{passed}"#)?;
    if let Some(file) = file {
        write!(out, r#","file":{}"#, Value::from(file))?;
    }
    match (denied, usage.shadow_denials().collect::<Vec<_>>()) {
        (Some(denied), _) => write_denial(out, denied)?,
        (None, shadow) if shadow.is_empty() => {}
        (None, shadow) => write!(out, r#","shadow":{}"#, Value::from(shadow))?,
    }
    write!(out, r#","limits":{{"#)?;
    for (position, status) in usage.iter().enumerate() {
        write!(out, "{}", if position == 0 { "" } else { "," })?;
        write_status(out, status)?;
    }
    write!(out, "}}")?;
    if with_http {
        write_http(out, answer)?;
    }
    writeln!(out, "}}")
}

fn write_http(out: &mut impl Write, answer: &Answer<'_>) -> io::Result<()> {
    let request_id = answer.check.request_id.as_deref();
    let (status, headers, body) = match &answer.denied {
        Some(denied) => {
            let (head, body) =
                ratewell::http::denial(denied, &answer.usage, request_id).into_parts();
            (head.status.as_u16(), head.headers, format!(r#","body":{body}"#))
        }
        None => (200, ratewell::http::headers(&answer.usage, request_id), String::new()),
    };
    let headers: Value = headers
        .iter()
        .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())))
        .collect();
    write!(out, r#","http":{{"status":{status},"headers":{headers}{body}}}"#)
}

fn write_denial(out: &mut impl Write, denied: &Denied) -> io::Result<()> {
    write!(out, r#","denied_by":{}"#, Value::from(denied.limit()))?;
    match denied.reason() {
        Reason::RetryAfter(wait) => {
            write!(out, r#","retry":"after","wait_ns":{}"#, wait.as_nanos())
        }
        Reason::WhenFreed => write!(out, r#","retry":"when-freed""#),
        Reason::Never => write!(out, r#","retry":"never""#),
        _ => write!(out, r#","retry":null,"error":{}"#, Value::from(denied.to_string())),
    }
}

fn write_status(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let (name, used) = (status.name(), status.used());
    let reset = status.reset_after().and_then(|reset| reset.as_nanos().try_into().ok());
    let [max, remaining, reset] = [status.max(), status.remaining(), reset].map(Value::from);
    write!(
        out,
        r#""{name}":{{"max":{max},"used":{used},"remaining":{remaining},"reset_ns":{reset}}}"#
    )
}
