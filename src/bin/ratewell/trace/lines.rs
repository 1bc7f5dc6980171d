//! Streams the lines of a file, however an editor saved it.

use std::io::{self, BufRead, Chain, Cursor, Read};

/// Far above any event, and what bounds memory on a file that is not a trace at all.
const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

pub(crate) struct Lines<R> {
    /// The bytes that told the encoding, then the rest.
    input: Chain<Cursor<Vec<u8>>, R>,
    encoding: Encoding,
    bytes_read: u64,
}

impl<R: BufRead> Lines<R> {
    pub(crate) fn new(mut input: R) -> io::Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(2).read_to_end(&mut start)?;
        // JSON starts with an ASCII character, so a zero byte gives away UTF-16 that has no mark.
        let encoding = match start[..] {
            [0xFF, 0xFE] | [_, 0] => Encoding::Utf16(u16::from_le_bytes),
            [0xFE, 0xFF] | [0, _] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        };
        Ok(Self { input: Cursor::new(start).chain(input), encoding, bytes_read: 0 })
    }

    pub(crate) fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    /// The next line, without the space around it or a byte-order mark.
    pub(crate) fn next_line(&mut self) -> io::Result<Option<String>> {
        let mut input = self.input.by_ref().take(MAX_LINE_BYTES as u64 + 2);
        let mut bytes = Vec::new();
        match self.encoding {
            Encoding::Utf8 => drop(input.read_until(b'\n', &mut bytes)?),
            Encoding::Utf16(unit) => read_utf16_line(&mut input, unit, &mut bytes)?,
        }
        self.bytes_read += bytes.len() as u64;
        if bytes.is_empty() {
            return Ok(None);
        }
        if bytes.len() > MAX_LINE_BYTES {
            return Err(io::Error::other("the line is longer than 1 MiB"));
        }
        let line =
            self.encoding.decode(bytes).filter(|line| !line.contains('\0')).ok_or_else(|| {
                io::Error::other("this is neither UTF-8 nor UTF-16; save the file as UTF-8")
            })?;
        // Files joined end to end bring their marks with them, so any line may have one.
        Ok(Some(line.trim_start_matches('\u{feff}').trim().to_owned()))
    }
}

impl Encoding {
    fn decode(self, bytes: Vec<u8>) -> Option<String> {
        match (self, bytes.as_chunks()) {
            (Self::Utf8, _) => String::from_utf8(bytes).ok(),
            (Self::Utf16(unit), (pairs, [])) => {
                char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok).collect()
            }
            (Self::Utf16(_), _) => None,
        }
    }
}

/// Reads by whole units, since a newline's byte can also be half of another character.
fn read_utf16_line(
    input: &mut impl BufRead,
    unit: fn([u8; 2]) -> u16,
    line: &mut Vec<u8>,
) -> io::Result<()> {
    for byte in input.bytes() {
        line.push(byte?);
        if let ([.., last], []) = line.as_chunks()
            && unit(*last) == u16::from(b'\n')
        {
            break;
        }
    }
    Ok(())
}
