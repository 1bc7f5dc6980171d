//! A file or standard input, plain or gzip, read line by line.

mod lines;

use crate::failure::Failure;
use flate2::bufread::MultiGzDecoder;
use lines::Lines;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek};
use std::path::Path;
use std::sync::Arc;

const BUFFER_BYTES: usize = 64 << 10;
const GZIP_MARK: [u8; 2] = [0x1F, 0x8B];

/// It stands on a line that is not blank, until it has ended.
pub(crate) struct Input {
    name: String,
    lines: Lines,
    line: u64,
    has_ended: bool,
    /// A regular file and its size.
    file: Option<(Arc<File>, u64)>,
}

pub(crate) fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

impl Input {
    pub(crate) fn open(path: &Path) -> Result<Self, Failure> {
        let name = if is_stdin(path) { "<stdin>".into() } else { path.display().to_string() };
        let open = || {
            if is_stdin(path) {
                return Ok((unpack(io::stdin().lock())?, None));
            }
            let file = Arc::new(File::open(path)?);
            let about = file.metadata()?;
            let lines = unpack(BufReader::with_capacity(BUFFER_BYTES, Arc::clone(&file)))?;
            Ok((lines, about.is_file().then_some((file, about.len()))))
        };
        let (lines, file) = open()
            .map_err(|error: io::Error| format!("{name}: cannot read the trace or log: {error}"))?;
        let mut input = Self { name, lines, line: 0, has_ended: false, file };
        input.advance()?;
        Ok(input)
    }

    /// Moves to the next line that is not blank.
    pub(crate) fn advance(&mut self) -> Result<(), Failure> {
        loop {
            self.line += 1;
            let advanced = self.lines.advance();
            self.has_ended =
                !advanced.map_err(|error| format!("{}: cannot be read: {error}", self.place()))?;
            let may_be_blank = !self.lines.bytes().first().is_some_and(u8::is_ascii_graphic);
            if self.has_ended || !(may_be_blank && self.lines.text() == Ok("")) {
                return Ok(());
            }
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// The line, or its first MiB, whatever it holds.
    pub(crate) fn bytes(&self) -> &[u8] {
        self.lines.bytes()
    }

    /// The line, if it is whole and is text.
    pub(crate) fn text(&self) -> Result<&str, String> {
        self.lines.text().map_err(str::to_owned)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    /// The number of the line, from 1.
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    pub(crate) fn place(&self) -> String {
        self.place_of(self.line)
    }

    pub(crate) fn place_of(&self, line: u64) -> String {
        format!("{}: line {line}", self.name)
    }

    /// Whether the next line may be slow to come.
    pub(crate) fn is_stream(&self) -> bool {
        self.file.is_none()
    }
}

/// How much of `inputs` has been read. A stream has no known end.
pub(crate) fn percent_read(inputs: &[Input]) -> Option<u64> {
    let (read, size) = inputs.iter().try_fold((0, 0), |(read, size), input| {
        let (file, bytes) = input.file.as_ref()?;
        Some((read + (&**file).stream_position().ok()?, size + bytes))
    })?;
    Some((read * 100).checked_div(size)?.min(100))
}

fn unpack(input: impl BufRead + 'static) -> io::Result<Lines> {
    let (start, input) = lines::peek(input)?;
    Lines::new(if start == GZIP_MARK {
        Box::new(BufReader::with_capacity(BUFFER_BYTES, MultiGzDecoder::new(input)))
    } else {
        Box::new(input)
    })
}
