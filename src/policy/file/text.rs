//! From a file as an editor saved it to plain text.

use crate::error::{Error, ErrorKind};
use crate::policy::capacity::FILE_BYTES;

/// The text of `bytes`, with no byte-order mark and every line ended by `\n` alone.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > FILE_BYTES {
        return Err(mistake(format!("the policy is larger than {} MiB", FILE_BYTES >> 20)));
    }
    // TOML starts with an ASCII character, so a zero byte gives away UTF-16 that has no mark.
    let (text, is_whole) = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => (String::new(), false),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if is_whole {
        return Ok(text);
    }
    let error = mistake("this is neither UTF-8 nor UTF-16; save the file as UTF-8");
    Err(error.at_line(line_of(&text, text.len())))
}

/// The text up to the first fault, and whether that is all of it.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let (pairs, odd) = bytes.as_chunks();
    let text: String =
        char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
    let is_whole = odd.is_empty() && text.encode_utf16().count() == pairs.len();
    (text, is_whole)
}

/// A mistake that the caller gives a line.
pub(super) fn mistake(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Policy, message)
}

/// The line, counted from 1, of the byte at `offset`.
pub(super) fn line_of(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}
