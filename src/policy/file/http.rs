//! Reads `[http]`.

use super::node::Node;
use crate::error::Error;
use crate::policy::capacity;
use crate::policy::http::{Denial, Http, Json, Reset};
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
    let [limits, status, headers, body] = table.fields(["limits", "status", "headers", "body"])?;
    let mut denial = limits.map(Node::words).transpose()?.map_or_else(Denial::any, Denial::of);
    if let Some(status) = status {
        denial = denial.status(status_code(status).ok_or_else(|| status.expected("400 to 599"))?);
    }
    for header in headers.map(Node::entries).transpose()?.into_iter().flatten() {
        denial = denial.header(header.key(), header.string()?);
    }
    if let Some(body) = body {
        if !body.value().is_table() {
            return Err(body.expected("a table"));
        }
        denial = denial.body(json(body, 0)?);
    }
    Ok(denial)
}

/// Reads a list of statuses and classes, such as `["2xx", 303]`.
pub(super) fn statuses(list: Node<'_>) -> Result<Vec<u16>, Error> {
    let class = |item: Node<'_>| match item.word().ok()?.to_ascii_lowercase().as_bytes() {
        [digit @ b'1'..=b'5', b'x', b'x'] => Some(u16::from(digit - b'0') * 100),
        _ => None,
    };
    let mut statuses = std::collections::BTreeSet::new();
    for item in list.items() {
        statuses.extend(match (class(item), status_code(item)) {
            (Some(first), _) => first..=first + 99,
            (_, Some(status)) => status..=status,
            _ => return Err(item.expected(r#"a status such as 303, or a class such as "2xx""#)),
        });
    }
    Ok(statuses.into_iter().collect())
}

fn status_code(node: Node<'_>) -> Option<u16> {
    let number = node.value().as_integer().and_then(integer);
    number.or_else(|| node.word().ok()?.parse().ok())?.try_into().ok()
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
