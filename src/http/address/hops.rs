//! The addresses in `X-Forwarded-For` and `Forwarded`.
//!
//! Proxies append to what the client sent, so everything is read from the right. Nothing that a
//! client writes, such as a quote left open, can then change the reading of a proxy's entry.

use crate::http::credentials::sole_value;
use http::header::{FORWARDED, HeaderMap, HeaderName};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Where proxies say who called them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Header {
    XForwardedFor,
    Forwarded,
    /// One that a proxy sets to a single address, in place of whatever the client sent.
    Single(HeaderName),
}

/// Finds the address in one entry of a list.
type Read = fn(&[u8]) -> Option<IpAddr>;

impl Header {
    /// Every entry of every line, the last first. `None` is an entry that is not an address.
    pub(super) fn hops(&self, headers: &HeaderMap) -> impl Iterator<Item = Option<IpAddr>> {
        let (list, single): (Option<(_, Read)>, _) = match self {
            Self::XForwardedFor => {
                (Some((const { HeaderName::from_static("x-forwarded-for") }, node)), None)
            }
            Self::Forwarded => (Some((FORWARDED, element)), None),
            Self::Single(name) => {
                (None, headers.contains_key(name).then(|| sole_value(headers, name).and_then(node)))
            }
        };
        let listed = list.into_iter().flat_map(|(name, read)| {
            let lines = headers.get_all(name).into_iter().rev();
            let entries = lines.flat_map(|line| split_from_right(line.as_bytes(), b','));
            // In any HTTP list, an empty entry means nothing.
            entries.filter(|entry| !entry.is_empty()).map(read)
        });
        listed.chain(single)
    }
}

/// The pieces of `text`, trimmed and the last first. A quoted string is never split.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let mut is_quoted = false;
        let cut = (0..text.len()).rev().find(|&at| {
            let is_escaped = is_quoted && text[..at].ends_with(b"\\");
            is_quoted ^= text[at] == b'"' && !is_escaped;
            text[at] == separator && !is_quoted
        });
        rest = cut.map(|cut| &text[..cut]);
        Some(text[cut.map_or(0, |cut| cut + 1)..].trim_ascii())
    })
}

/// The one `for` of an element such as `for="[2001:db8::1]:443";proto=https`.
fn element(text: &[u8]) -> Option<IpAddr> {
    let mut values = split_from_right(text, b';').filter_map(|pair| {
        let (name, value) = pair.split_at_checked("for=".len())?;
        name.eq_ignore_ascii_case(b"for=").then_some(value)
    });
    match (values.next()?, values.next()) {
        ([b'"', value @ .., b'"'] | value, None) => node(value),
        (_, Some(_)) => None,
    }
}

/// An address, with or without a port.
fn node(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    if let Ok(address) = text.parse() {
        return Some(address);
    }
    let (address, rest) = match text.strip_prefix('[') {
        Some(bracketed) => {
            let (address, rest) = bracketed.split_once(']')?;
            (address.parse::<Ipv6Addr>().ok()?.into(), rest)
        }
        None => {
            let (address, rest) = text.split_at(text.find(':')?);
            (address.parse::<Ipv4Addr>().ok()?.into(), rest)
        }
    };
    (rest.is_empty() || rest.strip_prefix(':').is_some_and(is_port)).then_some(address)
}

/// A number, or an obfuscated port such as `_a1`.
fn is_port(text: &str) -> bool {
    match text.as_bytes() {
        [b'_', name @ ..] => name.iter().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(b)),
        digits => (1..=5).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit),
    }
}
