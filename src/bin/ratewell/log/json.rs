//! The JSON access logs of Caddy and Traefik.

use super::line::{Field, Line, Request};
use super::members::{Members, Value};
use super::time;
use std::borrow::Cow;

/// Where a server puts each part of a request. Of several paths, the first that is there counts.
struct Layout {
    time: Paths,
    method: Paths,
    target: Paths,
    status: Paths,
    address: Paths,
    user: Paths,
    host: Paths,
    bytes: Paths,
    /// The object that holds the request's headers, and what it puts before each name.
    headers: (&'static [&'static str], &'static str),
}

type Paths = &'static [&'static [&'static str]];

const CADDY: Layout = Layout {
    time: &[&["ts"]],
    method: &[&["request", "method"]],
    target: &[&["request", "uri"]],
    status: &[&["status"]],
    address: &[&["request", "client_ip"], &["request", "remote_ip"], &["request", "remote_addr"]],
    user: &[&["user_id"]],
    host: &[&["request", "host"]],
    bytes: &[&["size"]],
    headers: (&["request", "headers"], ""),
};

const TRAEFIK: Layout = Layout {
    time: &[&["StartUTC"], &["StartLocal"], &["time"]],
    method: &[&["RequestMethod"]],
    target: &[&["RequestPath"]],
    status: &[&["DownstreamStatus"], &["OriginStatus"]],
    address: &[&["ClientHost"], &["ClientAddr"]],
    user: &[&["ClientUsername"]],
    host: &[&["RequestHost"]],
    bytes: &[&["DownstreamContentSize"]],
    headers: (&[], "request_"),
};

pub(super) struct JsonLine<'a> {
    members: &'a Members<'a>,
    layout: &'static Layout,
    request: Request<'a>,
}

impl<'a> JsonLine<'a> {
    pub(super) fn parse(members: &'a Members<'a>) -> Option<Self> {
        // Caddy's error and proxy logs repeat requests that its access log has.
        let logger = members.find(["logger"]).and_then(Value::as_str);
        if logger.is_some_and(|logger| !logger.starts_with("http.log.access")) {
            return None;
        }
        [&CADDY, &TRAEFIK].into_iter().find_map(|layout| {
            let method = first(members, layout.method)?.as_str()?;
            let target = first(members, layout.target)?.as_str()?;
            let at = match first(members, layout.time)? {
                Value::Integer(number) => time::from_unix(*number as f64),
                Value::Float(number) => time::from_unix(*number),
                text => time::parse(text.as_str()?),
            };
            let status = match first(members, layout.status)? {
                Value::Integer(status) => (*status).try_into().ok(),
                other => other.to_text()?.parse().ok(),
            };
            let request = Request::new(at?, method, target.into(), status?)?;
            Some(Self { members, layout, request })
        })
    }
}

fn first<'a>(members: &'a Members<'a>, paths: Paths) -> Option<&'a Value<'a>> {
    let mut values = paths.iter().filter_map(|path| members.find(path.iter().copied()));
    values.find(|value| value.as_str() != Some(""))
}

impl Line for JsonLine<'_> {
    fn request(&self) -> &Request<'_> {
        &self.request
    }

    fn logged(&self, field: &Field) -> Option<Cow<'_, str>> {
        let Self { members, layout, .. } = *self;
        let value = match field {
            Field::Address => first(members, layout.address),
            Field::User => first(members, layout.user),
            Field::Host => first(members, layout.host),
            Field::Bytes => first(members, layout.bytes),
            Field::Header(name) => {
                let (object, prefix) = layout.headers;
                members.find(object.iter().copied().chain([&*format!("{prefix}{name}")]))
            }
            Field::Member(path) => {
                members.find([&**path]).or_else(|| members.find(path.split('.')))
            }
            _ => None,
        };
        value?.to_text()
    }
}
