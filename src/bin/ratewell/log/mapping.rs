//! From the fields of a log line to the subjects and costs of a request.

use super::line::{Field, Line};
use crate::event::{Check, Outcome, Target};
use crate::failure::Failure;
use http::{HeaderMap, HeaderValue};
use ratewell::Policy;
use ratewell::http::ClientAddress;
use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::Write;
use std::net::{IpAddr, SocketAddr};

const IP: &str = "ip";
/// No text holds this byte.
const SEPARATOR: u8 = 0xFF;

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Options for access logs")]
pub(crate) struct LogOptions {
    /// Take a subject from a field of the log, as in key=user or key=header.X-Api-Key
    ///
    /// FIELD is ip, user, host, bytes, method, path, referer, user-agent, x-forwarded-for,
    /// query.NAME, header.NAME, the number of a column, or a member of a JSON line such as
    /// request.tls.server_name. The subjects ip and user need no option.
    #[arg(long, value_name = "NAME=FIELD", value_parser = name_and_field)]
    subject: Vec<(String, String)>,
    /// Take the cost in a unit from a field of the log, as in egress=bytes
    #[arg(long, value_name = "UNIT=FIELD", value_parser = name_and_field)]
    cost: Vec<(String, String)>,
    /// Put every caller on this plan [default: the policy's first]
    #[arg(long, value_name = "NAME")]
    plan: Option<String>,
    /// In a list of addresses, pass over these proxies, as in 10.0.0.0/8,192.0.2.1
    #[arg(long, value_name = "NETWORKS", value_delimiter = ',')]
    trust: Vec<String>,
    /// Count IPv6 addresses that share this many bits as one caller [default: 64]
    #[arg(long, value_name = "BITS")]
    ipv6_prefix: Option<u8>,
}

fn name_and_field(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=').map(|(name, field)| (name.trim(), field.trim())) {
        None | Some(("", _) | (_, "")) => Err("write a name, `=` and a field of the log"),
        Some((name, field)) => Ok((name.to_owned(), field.to_owned())),
    }
}

pub(super) struct Mapping {
    subjects: Vec<Rule>,
    costs: Vec<Rule>,
    plan: Option<String>,
    client: ClientAddress,
    /// The subjects that requests needed and no rule gives.
    unmapped: BTreeSet<&'static str>,
}

/// Which field gives one subject or unit.
struct Rule {
    name: String,
    field: Field,
    /// The option that asked for it, until a line has a value for it.
    unmet: Option<String>,
}

/// A request in as few bytes as will do, since many wait to be sorted: its method, its path and
/// the value of each rule, with separators between them.
pub(super) struct Packed {
    text: Box<[u8]>,
    status: Option<u16>,
}

impl Packed {
    pub(super) fn len(&self) -> usize {
        self.text.len()
    }
}

impl Mapping {
    pub(super) fn new(options: &LogOptions, policy: &Policy) -> Result<Self, Failure> {
        let rules = |option: &str, given: &[(String, String)]| {
            let rule = |(name, field): &(String, String)| Rule {
                name: name.clone(),
                field: Field::named(field),
                unmet: Some(format!("--{option} {name}={field}")),
            };
            given.iter().map(rule).collect::<Vec<_>>()
        };
        let mut subjects = rules("subject", &options.subject);
        for name in [IP, "user"] {
            let is_given = subjects.iter().any(|rule| rule.name.eq_ignore_ascii_case(name));
            if !is_given && ratewell::__cli::has_subject(policy, name) {
                subjects.push(Rule { name: name.into(), field: Field::named(name), unmet: None });
            }
        }
        let mut client = ClientAddress::new().trust(&options.trust)?;
        if let Some(bits) = options.ipv6_prefix {
            client = client.ipv6_prefix(bits)?;
        }
        Ok(Self {
            subjects,
            costs: rules("cost", &options.cost),
            plan: options.plan.clone(),
            client,
            unmapped: BTreeSet::new(),
        })
    }

    pub(super) fn pack(&mut self, line: &impl Line) -> Packed {
        let request = line.request();
        let mut text = Vec::with_capacity(128);
        text.extend_from_slice(request.method.as_bytes());
        text.push(SEPARATOR);
        text.extend_from_slice(request.path().as_bytes());
        for rule in &mut self.subjects {
            text.push(SEPARATOR);
            let is_ip = rule.name.eq_ignore_ascii_case(IP);
            // A request that came through no proxy has no forwarded address.
            let peer = || line.get(&Field::Address).filter(|_| is_ip);
            let Some(value) = rule.read(line, |_| true).or_else(peer) else { continue };
            match (is_ip || rule.field.holds_addresses()).then(|| client(&self.client, &value)) {
                // A vector takes all that is written to it.
                Some(Some(address)) => drop(write!(text, "{address}")),
                _ => text.extend_from_slice(value.as_bytes()),
            }
        }
        for rule in &mut self.costs {
            text.push(SEPARATOR);
            let cost = rule.read(line, |value| value.parse::<u64>().is_ok());
            text.extend_from_slice(cost.unwrap_or_default().as_bytes());
        }
        Packed { text: text[..].into(), status: request.status }
    }

    pub(super) fn unpack(&self, packed: &Packed) -> Check {
        let mut values = packed.text.split(|&byte| byte == SEPARATOR);
        let mut next = || values.next().and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or("");
        let target = Target::Route { method: next().into(), path: next().into() };
        let subjects = self.subjects.iter().filter_map(|rule| {
            let value = Some(next()).filter(|value| !value.is_empty())?;
            Some((rule.name.clone(), value.to_owned()))
        });
        let subjects = subjects.collect();
        let costs =
            self.costs.iter().filter_map(|rule| Some((rule.name.clone(), next().parse().ok()?)));
        Check {
            is_peek: false,
            target,
            subjects,
            plan: self.plan.clone(),
            anchor: None,
            costs: costs.collect(),
            request_id: None,
            repeat: 1,
            hold: None,
            outcome: packed.status.map_or(Outcome::Unknown, Outcome::Status),
        }
    }

    pub(super) fn lacked(&mut self, subject: &'static str) {
        if !self.subjects.iter().any(|rule| rule.name.eq_ignore_ascii_case(subject)) {
            self.unmapped.insert(subject);
        }
    }

    /// The options that were missing, and those whose field no line had.
    pub(super) fn notes(&self) -> impl Iterator<Item = String> {
        let missing = self.unmapped.iter().map(|subject| {
            format!("no field gives `{subject}`; name one, as in `--subject {subject}=ip`")
        });
        let unmet = self.subjects.iter().chain(&self.costs).filter_map(|rule| rule.unmet.as_ref());
        missing.chain(unmet.map(|option| format!("no line has a value for `{option}`")))
    }
}

impl Rule {
    fn read<'l>(&mut self, line: &'l impl Line, fits: fn(&str) -> bool) -> Option<Cow<'l, str>> {
        let value = line.get(&self.field).filter(|value| fits(value))?;
        self.unmet = None;
        Some(value)
    }
}

/// Whom the layer would count a request against, if the last of `addresses` were its peer and had
/// forwarded the others. `None` for a host's name.
fn client(client: &ClientAddress, addresses: &str) -> Option<IpAddr> {
    let mut headers = HeaderMap::new();
    let (forwarded, peer) = addresses.rsplit_once(',').unwrap_or(("", addresses));
    if !forwarded.is_empty() {
        headers.extend(
            HeaderValue::from_str(forwarded)
                .map(|value| (http::HeaderName::from_static("x-forwarded-for"), value)),
        );
    }
    let peer = peer.trim();
    let with_port = || peer.parse::<SocketAddr>().map(|socket| socket.ip());
    // Without brackets and a zone, as in `[fe80::1%eth0]`.
    let bare = |_| peer.trim_start_matches('[').split([']', '%']).next().unwrap_or("").parse();
    let peer = peer.parse().or_else(|_| with_port()).or_else(bare).ok()?;
    Some(client.resolve(peer, &headers))
}
