//! The common and combined formats of Apache and nginx, which Traefik also writes:
//!
//! ```text
//! [host] address ident user [time] "request" status bytes ["referer" "user agent" ["forwarded for"]]
//! ```

use super::line::{Field, Line, Request};
use super::time;
use std::borrow::Cow;

pub(super) struct TextLine<'a> {
    text: &'a str,
    request: Request<'a>,
    host: &'a str,
    address: &'a str,
    user: &'a str,
    /// What follows the status.
    tail: &'a str,
}

impl<'a> TextLine<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        // A user's name may hold spaces and brackets, but its quotes are escaped.
        let (quote, _) = text.match_indices('"').find(|&(at, _)| text[..at].ends_with("] "))?;
        let (head, at) = text[..quote - 2].rsplit_once('[')?;
        let (host, address, user) = split_head(head.trim_end())?;

        let mut columns = Columns(&text[quote..]);
        let (method, target) = columns.next()?.split_once(' ')?;
        let version = target.rfind(' ').filter(|&at| target[at..].starts_with(" HTTP/"));
        let target = unescape(target[..version.unwrap_or(target.len())].trim_start());
        let status = match columns.next()? {
            "-" => 0,
            status => status.parse().ok()?,
        };
        let request = Request::new(time::parse(at)?, method, target, status)?;
        Some(Self { text, request, host, address, user, tail: columns.0 })
    }
}

/// The virtual host, the address and the user.
fn split_head(head: &str) -> Option<(&str, &str, &str)> {
    // The ident is nearly always `-`, which finds the address whatever stands before it.
    let ident = head.as_bytes().windows(3).position(|bytes| bytes == b" - ");
    let Some((before, user)) = ident.map(|at| (head[..at].trim_end(), &head[at + 3..])) else {
        let (address, rest) = head.split_once(' ')?;
        return Some(("", address, rest.split_once(' ')?.1));
    };
    // A forwarded address can be a list, with a space after each comma.
    let space = before.rmatch_indices(' ').find(|&(at, _)| !before[..at].ends_with(','));
    let (host, address) = space.map_or(("", before), |(at, _)| (&before[..at], &before[at + 1..]));
    Some((host.rsplit(' ').next()?, address, user))
}

impl Line for TextLine<'_> {
    fn request(&self) -> &Request<'_> {
        &self.request
    }

    fn logged(&self, field: &Field) -> Option<Cow<'_, str>> {
        let after_status = |count| Columns(self.tail).nth(count);
        let value = match field {
            Field::Address => self.address,
            // Apache writes an empty name so.
            Field::User if self.user == "\"\"" => "",
            Field::User => self.user,
            Field::Host => self.host,
            Field::Bytes => after_status(0)?,
            Field::Header(name) if name == "referer" => after_status(1)?,
            Field::Header(name) if name == "user-agent" => after_status(2)?,
            Field::Header(name) if name == "x-forwarded-for" => after_status(3)?,
            Field::Column(number) => Columns(self.text).nth(number.checked_sub(1)?)?,
            _ => return None,
        };
        Some(unescape(value))
    }
}

/// Words, of which one in quotes or brackets may hold spaces. One that is never closed was cut
/// short, and is left out.
struct Columns<'a>(&'a str);

impl<'a> Iterator for Columns<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let bytes = text.as_bytes();
        let closer = match bytes.first()? {
            b'"' => b'"',
            b'[' => b']',
            _ => {
                let end = bytes.iter().position(u8::is_ascii_whitespace).unwrap_or(bytes.len());
                self.0 = &text[end..];
                return Some(&text[..end]);
            }
        };
        let ends_word = |at: usize| bytes.get(at + 1).is_none_or(u8::is_ascii_whitespace);
        let mut end = 1;
        while *bytes.get(end)? != closer || !ends_word(end) {
            end += if bytes[end] == b'\\' { 2 } else { 1 };
        }
        self.0 = &text[end + 1..];
        Some(&text[1..end])
    }
}

/// Undoes `\"`, `\\` and `\xHH`. Bytes that make no text stay escaped, and so stay apart.
fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return text.into();
    }
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let byte;
        (byte, rest) = match rest {
            [] => return String::from_utf8(bytes).map_or(text.into(), Cow::Owned),
            [b'\\', byte @ (b'"' | b'\\'), rest @ ..] => (*byte, rest),
            [b'\\', b'x', high, low, after @ ..] => match hex(high).zip(hex(low)) {
                Some((high, low)) => (high << 4 | low, after),
                None => (b'\\', &rest[1..]),
            },
            [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
    }
}
