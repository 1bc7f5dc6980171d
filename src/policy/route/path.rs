//! A request's path, normalised as it is read.
//!
//! Segments are read from last to first. In that direction `..` means "skip the next one", which
//! takes a counter, where reading forward would take a stack as deep as the path.

/// A path without its query.
#[derive(Clone, Copy)]
pub(super) struct Path<'a> {
    bytes: &'a [u8],
    has_escapes: bool,
}

/// A non-empty segment, as it was sent.
#[derive(Clone, Copy)]
pub(super) struct Segment<'a> {
    bytes: &'a [u8],
    may_have_escapes: bool,
}

impl<'a> Path<'a> {
    pub(super) fn new(target: &'a str) -> Self {
        let target = target.as_bytes();
        let end =
            |rest: &[u8], stop: fn(&u8) -> bool| rest.iter().position(stop).unwrap_or(rest.len());
        let plain = end(target, |byte| matches!(byte, b'?' | b'#' | b'%'));
        let escaped = end(&target[plain..], |byte| matches!(byte, b'?' | b'#'));
        Self { bytes: &target[..plain + escaped], has_escapes: escaped > 0 }
    }

    fn sent_segments(self) -> impl Iterator<Item = Segment<'a>> {
        self.bytes
            .rsplit(|&byte| byte == b'/')
            .filter(|bytes| !bytes.is_empty())
            .map(move |bytes| Segment { bytes, may_have_escapes: self.has_escapes })
    }

    /// The segments that are left once dots are resolved, last first.
    pub(super) fn segments_backward(self) -> impl Iterator<Item = Segment<'a>> {
        let mut to_skip = 0_usize;
        self.sent_segments().filter(move |segment| {
            if segment.is(b"..") {
                to_skip += 1;
                false
            } else if segment.is(b".") {
                false
            } else {
                let is_kept = to_skip == 0;
                to_skip = to_skip.saturating_sub(1);
                is_kept
            }
        })
    }

    pub(super) fn has_dot_segment(self) -> bool {
        self.sent_segments().any(|segment| segment.is(b".") || segment.is(b".."))
    }
}

impl Segment<'_> {
    /// Whether the segment's normal form is `normal`.
    #[inline]
    pub(super) fn is(self, normal: &[u8]) -> bool {
        if self.may_have_escapes { self.decodes_to(normal) } else { self.bytes == normal }
    }

    #[cold]
    fn decodes_to(self, normal: &[u8]) -> bool {
        normalise(self.bytes).eq(normal.iter().copied())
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

/// The byte that the escape at the start of `bytes` stands for.
pub(super) fn escape(bytes: &[u8]) -> Option<u8> {
    let &[b'%', high, low, ..] = bytes else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}
