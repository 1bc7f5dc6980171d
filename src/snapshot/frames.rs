//! A snapshot's outer layer: a version, and a stream of bytes cut into checksummed frames.

use super::{corrupt, failed};
use crate::error::{Error, ErrorKind};
use crc32fast::Hasher;
use std::io::{self, Read, Write};

const MAGIC: [u8; 8] = *b"ratewell";
/// Each version only adds to the one before, so one reader takes them all.
const VERSION: u32 = 2;
/// No length in a file can make a reader allocate more than this at once.
const MAX_FRAME: usize = 1 << 16;

pub(super) struct Writer<'a> {
    output: &'a mut dyn Write,
    /// Of everything written but the checksums, so that frames cannot be lost or swapped.
    checksum: Hasher,
    pending: Vec<u8>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(output: &'a mut dyn Write) -> io::Result<Self> {
        let mut writer =
            Self { output, checksum: Hasher::new(), pending: Vec::with_capacity(2 * MAX_FRAME) };
        let header = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        writer.checksum.update(&header);
        writer.output.write_all(&header)?;
        Ok(writer)
    }

    pub(super) fn bytes(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    /// LEB128.
    pub(super) fn number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.pending.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.pending.push(number as u8);
    }

    pub(super) fn text(&mut self, text: &str) {
        self.number(text.len() as u64);
        self.bytes(text.as_bytes());
    }

    fn frame(&mut self, range: std::ops::Range<usize>) -> io::Result<()> {
        for part in [&(range.len() as u32).to_le_bytes(), &self.pending[range]] {
            self.checksum.update(part);
            self.output.write_all(part)?;
        }
        self.output.write_all(&self.checksum.clone().finalize().to_le_bytes())
    }

    /// Writes out the frames that are full.
    pub(super) fn spill(&mut self) -> io::Result<()> {
        let full = self.pending.len() / MAX_FRAME * MAX_FRAME;
        if full > 0 {
            (0..full)
                .step_by(MAX_FRAME)
                .try_for_each(|start| self.frame(start..start + MAX_FRAME))?;
            self.pending.drain(..full);
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.spill()?;
        if !self.pending.is_empty() {
            self.frame(0..self.pending.len())?;
        }
        self.frame(0..0)?;
        self.output.flush()
    }
}

/// It gives out no byte before the checksum of its frame has matched.
pub(super) struct Reader<'a> {
    input: &'a mut dyn Read,
    checksum: Hasher,
    frame: Vec<u8>,
    position: usize,
}

fn fill(input: &mut dyn Read, buffer: &mut [u8]) -> Result<(), Error> {
    input.read_exact(buffer).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            Error::new(ErrorKind::Snapshot, "the snapshot is truncated")
        }
        _ => failed("read", &error),
    })
}

fn four(input: &mut dyn Read) -> Result<[u8; 4], Error> {
    let mut bytes = [0; 4];
    fill(input, &mut bytes).map(|()| bytes)
}

impl<'a> Reader<'a> {
    pub(super) fn new(input: &'a mut dyn Read) -> Result<Self, Error> {
        let mut magic = [0; MAGIC.len()];
        fill(input, &mut magic)?;
        if magic != MAGIC {
            return Err(Error::new(ErrorKind::Snapshot, "this is not a ratewell snapshot"));
        }
        let version = u32::from_le_bytes(four(input)?);
        if !(1..=VERSION).contains(&version) {
            let message = format!(
                "the snapshot has format version {version}, and this release reads 1 to {VERSION}; it is corrupt, or from a newer release"
            );
            return Err(Error::new(ErrorKind::Snapshot, message));
        }
        let mut checksum = Hasher::new();
        checksum.update(&[&MAGIC[..], &version.to_le_bytes()].concat());
        Ok(Self { input, checksum, frame: Vec::new(), position: 0 })
    }

    /// Says whether it is a frame with contents, rather than the last.
    fn next_frame(&mut self) -> Result<bool, Error> {
        let length = four(self.input)?;
        let len = u32::from_le_bytes(length) as usize;
        if len > MAX_FRAME {
            return Err(corrupt("a frame is too long"));
        }
        self.frame.resize(len, 0);
        self.position = 0;
        fill(self.input, &mut self.frame)?;
        self.checksum.update(&length);
        self.checksum.update(&self.frame);
        if four(self.input)? != self.checksum.clone().finalize().to_le_bytes() {
            return Err(corrupt("a checksum does not match"));
        }
        Ok(len > 0)
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8, Error> {
        if self.position == self.frame.len() && !self.next_frame()? {
            return Err(corrupt("it ends in the middle of a value"));
        }
        self.position += 1;
        Ok(self.frame[self.position - 1])
    }

    pub(super) fn bytes(&mut self, buffer: &mut [u8]) -> Result<(), Error> {
        buffer.iter_mut().try_for_each(|byte| self.byte().map(|read| *byte = read))
    }

    /// A number that must be at most `max`.
    pub(super) fn number(&mut self, max: u64) -> Result<u64, Error> {
        let mut number = 0_u128;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u128::from(byte & 0x7f) << shift;
            if byte < 0x80 && number <= max.into() {
                return Ok(number as u64);
            }
            if byte < 0x80 {
                break;
            }
        }
        Err(corrupt("a number is out of range"))
    }

    pub(super) fn text(&mut self) -> Result<String, Error> {
        let mut bytes = vec![0; self.number(crate::bounds::MAX_NAME_BYTES as u64)? as usize];
        self.bytes(&mut bytes)?;
        String::from_utf8(bytes)
            .ok()
            .filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()))
            .ok_or_else(|| corrupt("a name is not one"))
    }

    /// Checks that the last frame comes next. Nothing after it is read.
    pub(super) fn finish(mut self) -> Result<(), Error> {
        if self.position < self.frame.len() || self.next_frame()? {
            Err(corrupt("it goes on after its end"))
        } else {
            Ok(())
        }
    }

    /// Checks every frame, without reading what they say.
    pub(super) fn verify(mut self) -> Result<(), Error> {
        while self.next_frame()? {}
        Ok(())
    }
}
