//! The headers that tell a caller where it stands.

use super::outcome::{Outcome, SECOND};
use super::template::Value;
use crate::policy::http::Template;
use crate::policy::{Policy, Reset};
use crate::status::Status;
use http::header::{HeaderMap, HeaderName, HeaderValue, RETRY_AFTER};
use std::fmt::Write;

const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
pub(super) const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");
pub(super) const IETF_POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
pub(super) const IETF_STATE: HeaderName = HeaderName::from_static("ratelimit");

/// The names of the headers that responses under `policy` can have. A browser shows a script from
/// another origin only those that `Access-Control-Expose-Headers` lists.
///
/// ```
/// let policy = ratewell::Policy::builder().build()?;
/// let names = ratewell::http::header_names(&policy);
/// assert!(names.iter().any(|name| name == "x-ratelimit-remaining"));
/// # Ok::<(), ratewell::Error>(())
/// ```
pub fn header_names(policy: &Policy) -> Vec<HeaderName> {
    let settings = &policy.0.http;
    let of_denials = settings.denials.iter().flat_map(|denial| &denial.headers);
    let mut names = vec![RETRY_AFTER];
    names.extend(settings.x_ratelimit.then_some([LIMIT, REMAINING, RESET]).into_iter().flatten());
    names.extend(settings.ietf.then_some([IETF_POLICY, IETF_STATE]).into_iter().flatten());
    names.extend(settings.headers.iter().chain(of_denials).map(|(name, _)| name.clone()));
    names.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
    names.dedup();
    names
}

impl<'a> Outcome<'a> {
    #[inline]
    pub(super) fn add_templates(
        &self,
        list: &'a [(HeaderName, Template)],
        headers: &mut HeaderMap,
    ) {
        for (name, template) in list {
            match self.fill(template) {
                Some(Value::Number(figure)) => add_number(headers, name.clone(), Some(figure)),
                Some(Value::Text(text)) => add_text(headers, name.clone(), printable(&text)),
                None => {}
            }
        }
    }

    /// Adds each header that is not there yet, so the policy's own win over the standard ones.
    pub(super) fn add_headers(&self, headers: &mut HeaderMap) {
        let settings = self.settings();
        if self.denier.is_some() || self.reported.is_some() {
            self.add_templates(&settings.headers, headers);
        }
        if let Some(status) = self.reported.filter(|_| settings.x_ratelimit) {
            add_number(headers, LIMIT, status.max());
            add_number(headers, REMAINING, status.remaining());
            add_number(headers, RESET, self.reset(status));
        }
        if let Some([policy, state]) = settings.ietf.then(|| self.ietf_fields()).flatten() {
            add_text(headers, IETF_POLICY, policy);
            add_text(headers, IETF_STATE, state);
        }
        if let Some(seconds) = self.retry_after() {
            add_number(headers, RETRY_AFTER, Some(seconds));
        }
    }

    fn reset(&self, status: &Status) -> Option<u64> {
        Some(match self.settings().reset {
            Reset::UnixSeconds => self.reset_at(status)?.div_ceil(SECOND),
            Reset::UnixMillis => self.reset_at(status)?.div_ceil(SECOND / 1_000),
            Reset::Seconds => self.reset_after(status)?.div_ceil(SECOND),
        })
    }
}

#[inline]
fn add_number(headers: &mut HeaderMap, name: HeaderName, figure: Option<u64>) {
    if let Some(figure) = figure {
        add(headers, name, number(figure));
    }
}

fn add_text(headers: &mut HeaderMap, name: HeaderName, text: String) {
    if let Some(value) = HeaderValue::try_from(text).ok().filter(|value| !value.is_empty()) {
        add(headers, name, value);
    }
}

#[inline]
fn add(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    // Going through a response's few names is quicker than an `Entry`.
    if !headers.keys().any(|present| *present == name) {
        // Only a map of 32,768 headers has no room, and then the response goes without.
        _ = headers.try_append(name, value);
    }
}

/// Every number below 10,000, in four digits. Most figures are that small, and need no allocation.
static NUMBERS: &str = {
    static DIGITS: [u8; 40_000] = {
        let (mut digits, mut at) = ([0; 40_000], 0);
        while at < digits.len() {
            digits[at] = b'0' + (at / 4 / 10_usize.pow(3 - at as u32 % 4) % 10) as u8;
            at += 1;
        }
        digits
    };
    match str::from_utf8(&DIGITS) {
        Ok(numbers) => numbers,
        Err(_) => unreachable!(),
    }
};

#[inline]
fn number(number: u64) -> HeaderValue {
    if number >= 10_000 {
        let value = HeaderValue::from_str(itoa::Buffer::new().format(number));
        return value.expect("digits are a valid value");
    }
    let end = 4 * (number as usize + 1);
    let digits = 1 + [10, 100, 1_000].iter().filter(|&&least| number >= least).count();
    HeaderValue::from_static(&NUMBERS[end - digits..end])
}

/// Percent-encodes what is not printable ASCII, so that no label or request id can end the header
/// or start another.
fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for byte in text.trim_matches(' ').bytes() {
        match byte {
            b' '..=b'~' => printable.push(byte.into()),
            _ => _ = write!(printable, "%{byte:02X}"),
        }
    }
    printable
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_are_written_in_decimal() {
        for number in (0..10_100).chain([u64::MAX]) {
            assert_eq!(super::number(number), number.to_string());
        }
    }
}
