//! Streams the lines of a file as UTF-8, however an editor saved it.

use std::io::{self, BufRead, Chain, Cursor, Read};

/// Far above any event or request, and what bounds memory on a file that has neither.
const MAX_LINE_BYTES: usize = 1 << 20;
const TOO_LONG: &str = "the line is longer than 1 MiB";
const NOT_TEXT: &str = "this is neither UTF-8 nor UTF-16; save the file as UTF-8";

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

pub(super) struct Lines {
    input: Peeked<Box<dyn BufRead>>,
    encoding: Encoding,
    /// What ends a line.
    end: u8,
    line: Vec<u8>,
    /// Why `line` is not all that the file has there.
    flaw: Option<&'static str>,
}

/// The first bytes of a stream, then the rest.
type Peeked<R> = Chain<Cursor<Vec<u8>>, R>;

/// The first two bytes of `input`, and all of it.
pub(super) fn peek<R: Read>(mut input: R) -> io::Result<(Vec<u8>, Peeked<R>)> {
    let mut start = Vec::new();
    input.by_ref().take(2).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(input)))
}

impl Lines {
    pub(super) fn new(input: Box<dyn BufRead>) -> io::Result<Self> {
        let (start, mut input) = peek(input)?;
        // A line starts with an ASCII character, so one zero byte gives away UTF-16 with no mark.
        let encoding = match start[..] {
            [0xFF, 0xFE] | [1..=0xFF, 0] => Encoding::Utf16(u16::from_le_bytes),
            [0xFE, 0xFF] | [0, 1..=0xFF] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        };
        let ahead = input.get_mut().1.fill_buf()?;
        // The last few bytes may be the first half of a CRLF.
        let has_cr = ahead[..ahead.len().saturating_sub(4)].contains(&b'\r');
        let end = if has_cr && !ahead.contains(&b'\n') { b'\r' } else { b'\n' };
        Ok(Self { input, encoding, end, line: Vec::new(), flaw: None })
    }

    /// Moves to the next line, if there is one.
    pub(super) fn advance(&mut self) -> io::Result<bool> {
        while self.flaw == Some(TOO_LONG) && !self.line.ends_with(&[self.end]) {
            self.read()?;
        }
        self.read()?;
        Ok(!self.line.is_empty())
    }

    /// Reads to the end of a line, or as much of one as may be kept.
    fn read(&mut self) -> io::Result<()> {
        self.line.clear();
        if let Encoding::Utf8 = self.encoding {
            skip_zeros(&mut self.input)?;
        }
        let mut input = self.input.by_ref().take(MAX_LINE_BYTES as u64 + 2);
        match self.encoding {
            Encoding::Utf8 => drop(input.read_until(self.end, &mut self.line)?),
            Encoding::Utf16(unit) => read_utf16_line(&mut input, unit, self.end, &mut self.line)?,
        }
        self.flaw = (self.line.len() > MAX_LINE_BYTES).then_some(TOO_LONG);
        if let Encoding::Utf16(unit) = self.encoding {
            let (pairs, odd) = self.line.as_chunks();
            let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
            let is_text = odd.is_empty() && char::decode_utf16(units.clone()).all(|c| c.is_ok());
            self.flaw = self.flaw.or((!is_text).then_some(NOT_TEXT));
            let cut = if odd.is_empty() { "" } else { "\u{fffd}" };
            self.line = (String::from_utf16_lossy(&units) + cut).into_bytes();
        }
        Ok(())
    }

    /// What was kept of the line, without the space around it or a byte-order mark.
    pub(super) fn bytes(&self) -> &[u8] {
        // Files joined end to end bring their marks with them, so any line may have one.
        let mut line = &self.line[..];
        while let Some(rest) = line.strip_prefix("\u{feff}".as_bytes()) {
            line = rest;
        }
        line.trim_ascii()
    }

    /// The line, if it is whole and is text.
    pub(super) fn text(&self) -> Result<&str, &'static str> {
        self.flaw.map_or(Ok(()), Err)?;
        let text = str::from_utf8(self.bytes()).ok().filter(|text| !text.contains('\0'));
        text.map(str::trim).ok_or(NOT_TEXT)
    }
}

/// A log that was emptied while its server wrote to it starts with a run of zero bytes.
fn skip_zeros(input: &mut impl BufRead) -> io::Result<()> {
    while let zeros @ 1.. = input.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
        input.consume(zeros);
    }
    Ok(())
}

/// Reads by whole units, since a newline's byte can also be half of another character.
fn read_utf16_line(
    input: &mut impl BufRead,
    unit: fn([u8; 2]) -> u16,
    end: u8,
    line: &mut Vec<u8>,
) -> io::Result<()> {
    for byte in input.bytes() {
        line.push(byte?);
        if let ([.., last], []) = line.as_chunks()
            && unit(*last) == u16::from(end)
        {
            break;
        }
    }
    Ok(())
}
