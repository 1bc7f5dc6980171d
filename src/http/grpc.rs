//! Refusals and outcomes in gRPC, whose status travels in headers or trailers.

use super::outcome::Outcome;
use crate::denied::{Denied, Reason};
use crate::report::Usage;
use http::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use std::time::Duration;

const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const DETAILS: HeaderName = HeaderName::from_static("grpc-status-details-bin");
/// What the retry policies of gRPC's own clients read.
const PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");

const INVALID_ARGUMENT: u8 = 3;
const RESOURCE_EXHAUSTED: u8 = 8;
pub(super) const INTERNAL: u8 = 13;
const UNAVAILABLE: u8 = 14;
const UNAUTHENTICATED: u8 = 16;

/// The HTTP status that each code corresponds to, from `google/rpc/code.proto`.
const HTTP_STATUSES: [u16; 17] =
    [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401];

/// The content type, if it is that of gRPC or gRPC-Web.
#[inline]
pub(super) fn content_type(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(CONTENT_TYPE).filter(|value| value.as_bytes().starts_with(b"application/grpc"))
}

/// The outcome that headers or trailers give, if they give one, as an HTTP status.
pub(super) fn outcome(headers: &HeaderMap) -> Option<u16> {
    let code = headers.get(STATUS)?.to_str().ok().and_then(|code| code.parse::<usize>().ok());
    Some(code.and_then(|code| HTTP_STATUSES.get(code).copied()).unwrap_or(500))
}

/// Adds the status of a denial, and when to try again.
pub(super) fn add_denial(denied: &Denied, usage: &Usage, headers: &mut HeaderMap) {
    let outcome = Outcome::new(usage.borrowed(), Some(denied), None);
    let retry = denied.retry_after().or(outcome.retry_after().map(Duration::from_secs));
    let code = match denied.reason() {
        Reason::SubjectMissing(_) => UNAUTHENTICATED,
        Reason::TableFull | Reason::Unavailable => UNAVAILABLE,
        Reason::AmbiguousPath => INVALID_ARGUMENT,
        Reason::Never | Reason::RetryAfter(_) | Reason::WhenFreed | Reason::QueueFull => {
            RESOURCE_EXHAUSTED
        }
    };
    let message = denied.to_string();
    add_status(code, &message, headers);
    if let Some(retry) = retry {
        headers.insert(PUSHBACK, (retry.as_nanos().div_ceil(1_000_000) as u64).into());
        let details = base64(&details(code, &message, retry));
        headers.extend(HeaderValue::try_from(details).ok().map(|details| (DETAILS, details)));
    } else if code == RESOURCE_EXHAUSTED {
        // A negative value tells the client not to retry.
        headers.insert(PUSHBACK, (-1).into());
    }
}

pub(super) fn add_status(code: u8, message: &str, headers: &mut HeaderMap) {
    let escape = |byte: u8| match byte {
        b' '..=b'~' if byte != b'%' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let message = HeaderValue::try_from(message.bytes().map(escape).collect::<String>());
    headers.insert(STATUS, u16::from(code).into());
    headers.extend(message.ok().map(|message| (MESSAGE, message)));
    headers.remove(DETAILS);
}

/// A `google.rpc.Status` that holds a `google.rpc.RetryInfo`, in protobuf's encoding.
fn details(code: u8, message: &str, retry: Duration) -> Vec<u8> {
    let delay = [number(1, retry.as_secs()), number(2, retry.subsec_nanos().into())].concat();
    let kind = b"type.googleapis.com/google.rpc.RetryInfo";
    let any = [bytes(1, kind), bytes(2, &bytes(1, &delay))].concat();
    [number(1, code.into()), bytes(2, message.as_bytes()), bytes(3, &any)].concat()
}

fn number(field: u8, value: u64) -> Vec<u8> {
    if value == 0 { Vec::new() } else { [vec![field << 3], varint(value)].concat() }
}

fn bytes(field: u8, value: &[u8]) -> Vec<u8> {
    [&[field << 3 | 2][..], &varint(value.len() as u64), value].concat()
}

fn varint(mut value: u64) -> Vec<u8> {
    let mut encoded = Vec::new();
    while value >= 0x80 {
        encoded.push(value as u8 | 0x80);
        value >>= 7;
    }
    encoded.push(value as u8);
    encoded
}

/// Without padding, as gRPC prefers.
fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let group = |group: &[u8]| {
        let bits = group.iter().zip([16, 8, 0]).map(|(&byte, shift)| usize::from(byte) << shift);
        let bits: usize = bits.sum();
        (0..=group.len()).map(move |digit| char::from(DIGITS[bits >> (18 - 6 * digit) & 63]))
    };
    bytes.chunks(3).flat_map(group).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected texts come from Python's `googleapis-common-protos`.
    #[test]
    fn details_are_encoded_as_protobuf_does() {
        let encoded = |message: &str, retry| base64(&details(8, message, retry));
        assert_eq!(
            encoded("over", Duration::from_secs(60)),
            "CAgSBG92ZXIaMAoodHlwZS5nb29nbGVhcGlzLmNvbS9nb29nbGUucnBjLlJldHJ5SW5mbxIECgIIPA"
        );
        assert_eq!(
            encoded("ab", Duration::from_nanos(1)),
            "CAgSAmFiGjAKKHR5cGUuZ29vZ2xlYXBpcy5jb20vZ29vZ2xlLnJwYy5SZXRyeUluZm8SBAoCEAE"
        );
        let end = "eBo2Cih0eXBlLmdvb2dsZWFwaXMuY29tL2dvb2dsZS5ycGMuUmV0cnlJbmZvEgoKCAgBEIDKte4B";
        assert_eq!(
            encoded(&"x".repeat(200), Duration::from_millis(1_500)),
            format!("CAgSyAF4{}{end}", "eHh4".repeat(66))
        );
    }
}
