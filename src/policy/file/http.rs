//! Reads `[http]`.

use super::node::Node;
use crate::error::Error;
use crate::policy::{Denial, Http, Json, Reset, capacity};
use toml::de::{DeInteger, DeValue};

const RESETS: [(&str, Reset); 3] = [
    ("unix-seconds", Reset::UnixSeconds),
    ("unix-millis", Reset::UnixMillis),
    ("seconds", Reset::Seconds),
];

pub(super) fn read(table: Node<'_>) -> Result<Http, Error> {
    let [style, reset, report, retry_after, headers, denials] =
        table.fields(["style", "reset", "report", "retry_after", "headers", "denials"])?;
    let mut http = Http::new();
    if let Some(styles) = style {
        http = http.x_ratelimit(false).ietf(false);
        for style in styles.items() {
            let is_ietf = style.keyword("style", &[("x-ratelimit", false), ("ietf", true)])?;
            http = if is_ietf { http.ietf(true) } else { http.x_ratelimit(true) };
        }
    }
    if let Some(reset) = reset {
        http = http.reset(reset.keyword("reset", &RESETS)?);
    }
    if let Some(report) = report
        && report.keyword("report", &[("tightest", false), ("first", true)])?
    {
        http = http.report_first();
    }
    if let Some(retry_after) = retry_after
        && retry_after.keyword("retry_after", &[("exact", false), ("window", true)])?
    {
        http = http.retry_after_window();
    }
    for header in headers.map(Node::entries).transpose()?.into_iter().flatten() {
        http = http.header(header.key(), header.string()?);
    }
    for entry in denials.map(Node::tables).transpose()?.into_iter().flatten() {
        http = http.denial(denial(entry)?);
    }
    Ok(http)
}

fn denial(table: Node<'_>) -> Result<Denial, Error> {
    let [limits, status, body] = table.fields(["limits", "status", "body"])?;
    let mut denial = limits.map(Node::words).transpose()?.map_or_else(Denial::any, Denial::of);
    if let Some(status) = status {
        let number = status.value().as_integer().and_then(integer);
        let code = number.or_else(|| status.word().ok()?.parse().ok());
        let code = code.and_then(|code| code.try_into().ok());
        denial = denial.status(code.ok_or_else(|| status.expected("400 to 599"))?);
    }
    if let Some(body) = body {
        if !body.value().is_table() {
            return Err(body.expected("a table"));
        }
        denial = denial.body(json(body, 0)?);
    }
    Ok(denial)
}

fn json(node: Node<'_>, depth: usize) -> Result<Json, Error> {
    capacity::BODY_DEPTH.check(depth).map_err(|error| node.blame(error))?;
    let number = |number: Option<Json>| number.ok_or_else(|| node.expected("a number of 64 bits"));
    match node.value() {
        DeValue::String(template) => Ok(Json::from(&**template)),
        DeValue::Integer(text) => number(integer(text).map(Json::from)),
        DeValue::Float(text) => number(text.as_str().parse::<f64>().ok().map(Json::from)),
        DeValue::Boolean(value) => Ok(Json::from(*value)),
        DeValue::Datetime(time) => Ok(Json::from(time.to_string().as_str())),
        DeValue::Array(_) => {
            let items = node.items().map(|item| json(item, depth + 1));
            items.collect::<Result<Vec<_>, _>>().map(Json::array)
        }
        DeValue::Table(_) => {
            let fields = node.entries()?.map(|entry| Ok((entry.key(), json(entry, depth + 1)?)));
            fields.collect::<Result<Vec<_>, _>>().map(Json::object)
        }
    }
}

fn integer(text: &DeInteger<'_>) -> Option<i64> {
    i64::from_str_radix(text.as_str(), text.radix()).ok()
}
