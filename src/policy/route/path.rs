//! A request's path, and the two ways to read it.

use smallvec::SmallVec;
use std::ops::Range;

/// A rewritten path. Only a very long one allocates.
pub(super) type Buffer = SmallVec<[u8; 512]>;

/// Routers disagree on what a path means, so it is read both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reading {
    /// Nothing is decoded, and empty and dot segments are like any other.
    AsSent,
    /// Escapes of unreserved characters are decoded, and empty and dot segments are resolved.
    Resolved,
}

/// Whether `target` surely has no query and reads the same both ways.
#[inline]
pub(super) fn is_plain(target: &[u8]) -> bool {
    /// Whether any byte of `after` is odd, given the one before it. This compiles to vector code.
    #[inline]
    fn has_odd<const N: usize>(before: &[u8; N], after: &[u8; N]) -> bool {
        (0..N).fold(false, |found, at| found | is_odd(before[at], after[at]))
    }

    #[inline]
    fn is_odd(before: u8, byte: u8) -> bool {
        // As signed bytes, `#` and all beyond ASCII are below `%`. `.` is `/` less its lowest bit.
        (byte as i8 <= b'%' as i8) | (byte == b'?') | (before == b'/') & (byte | 1 == b'/')
    }

    /// `None` if there are fewer than `N` bytes.
    #[inline]
    fn scan<const N: usize>(mut before: &[u8], mut after: &[u8]) -> Option<bool> {
        let mut found = has_odd::<N>(before.last_chunk()?, after.last_chunk()?);
        while after.len() > N {
            found |= has_odd::<N>(before.first_chunk()?, after.first_chunk()?);
            (before, after) = (&before[N..], &after[N..]);
        }
        Some(found)
    }

    let ([b'/', after @ ..], [before @ .., last]) = (target, target) else { return false };
    let has_odd = scan::<16>(before, after)
        .or_else(|| scan::<8>(before, after))
        .unwrap_or_else(|| before.iter().zip(after).any(|(&before, &byte)| is_odd(before, byte)));
    !has_odd && (*last != b'/' || after.is_empty())
}

pub(super) fn without_query(target: &[u8]) -> &[u8] {
    target.split(|byte| matches!(byte, b'?' | b'#')).next().unwrap_or_default()
}

pub(super) fn has_dot_segment(path: &[u8]) -> bool {
    let is_dots = |segment| normalise(segment).eq(*b".") || normalise(segment).eq(*b"..");
    path.split(|&byte| byte == b'/').any(is_dots)
}

impl Reading {
    /// `path`, which has no query, with a slash before each segment. The root is empty or a slash.
    pub(super) fn of(self, path: &[u8]) -> Buffer {
        let mut read = Buffer::new();
        let path = path.strip_prefix(b"/").unwrap_or(path);
        if self == Self::AsSent {
            read.push(b'/');
            read.extend_from_slice(path);
            return read;
        }
        for segment in path.split(|&byte| byte == b'/') {
            let start = read.len();
            read.push(b'/');
            read.extend(normalise(segment));
            match &read[start..] {
                b"/" | b"/." => read.truncate(start),
                b"/.." => {
                    let parent = read[..start].iter().rposition(|&byte| byte == b'/');
                    read.truncate(parent.unwrap_or(0));
                }
                _ => {}
            }
        }
        read
    }
}

/// A path that has been read, as a list of segments. A segment's place is that of its slash.
#[derive(Clone, Copy)]
pub(super) struct Segments<'a>(&'a [u8]);

impl<'a> Segments<'a> {
    #[inline]
    pub(super) fn new(path: &'a [u8]) -> Self {
        Self(if path.len() == 1 { &[] } else { path })
    }

    #[inline]
    pub(super) fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// The segment at `place`, if any is left. Its end is the place of the next.
    #[inline]
    pub(super) fn at(self, place: usize) -> Option<Range<usize>> {
        let (start, rest) = (place + 1, self.0.get(place + 1..)?);
        Some(start..start + rest.iter().position(|&byte| byte == b'/').unwrap_or(rest.len()))
    }

    /// Whether a wildcard can match `segment`: any but the empty one after a final slash.
    #[inline]
    pub(super) fn fits_wildcard(self, segment: &Range<usize>) -> bool {
        segment.start < self.0.len()
    }
}

/// The bytes of a segment, with the escapes of unreserved characters decoded and the others in
/// upper case. Bytes beyond ASCII are decoded too, so that a pattern can spell `/café` as it reads.
pub(super) fn normalise(mut rest: &[u8]) -> impl Iterator<Item = u8> {
    let mut digits_left = 0;
    std::iter::from_fn(move || {
        let (&byte, after) = rest.split_first()?;
        let escaped = escape(rest);
        rest = after;
        Some(match escaped {
            Some(plain)
                if plain.is_ascii_alphanumeric() || b"-._~".contains(&plain) || plain > 127 =>
            {
                rest = &rest[2..];
                plain
            }
            Some(_) => {
                digits_left = 2;
                byte
            }
            None if digits_left > 0 => {
                digits_left -= 1;
                byte.to_ascii_uppercase()
            }
            None => byte,
        })
    })
}

/// `text` with every escape decoded.
pub(super) fn decode(mut text: &[u8]) -> Buffer {
    let mut decoded = Buffer::new();
    while let Some(&byte) = text.first() {
        let (byte, length) = escape(text).map_or((byte, 1), |plain| (plain, 3));
        decoded.push(byte);
        text = &text[length..];
    }
    decoded
}

/// `text` with only the escapes that it needs, which include the bytes beyond ASCII.
pub(super) fn as_clients_send(text: &[u8]) -> Vec<u8> {
    let spell = |byte: u8| if byte > 127 { format!("%{byte:02X}").into() } else { vec![byte] };
    normalise(text).flat_map(spell).collect()
}

/// The byte that the escape at the start of `bytes` stands for.
pub(super) fn escape(bytes: &[u8]) -> Option<u8> {
    let &[b'%', high, low, ..] = bytes else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}
