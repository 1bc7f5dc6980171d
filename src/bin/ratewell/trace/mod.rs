//! A trace: one JSON event on each line.

mod event;
mod fields;
mod lines;

pub(crate) use event::{Check, Ending, Event, Operation, Target};

use crate::failure::Failure;
use lines::Lines;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

pub(crate) struct Trace {
    name: String,
    lines: Lines<Box<dyn BufRead>>,
    line: u64,
    size: Option<u64>,
}

impl Trace {
    pub(crate) fn open(path: &Path) -> Result<Self, Failure> {
        let name =
            if crate::is_stdin(path) { "<stdin>".into() } else { path.display().to_string() };
        let open = || {
            if crate::is_stdin(path) {
                return Ok((Lines::new(Box::new(io::stdin().lock()) as Box<dyn BufRead>)?, None));
            }
            let file = File::open(path)?;
            let size =
                Some(file.metadata()?).filter(|about| about.is_file()).map(|about| about.len());
            Ok((Lines::new(Box::new(BufReader::new(file)) as _)?, size))
        };
        let (lines, size) =
            open().map_err(|error: io::Error| format!("{name}: cannot read the trace: {error}"))?;
        Ok(Self { name, lines, line: 0, size })
    }

    /// The next event, past any blank lines.
    pub(crate) fn next_event(&mut self) -> Result<Option<Event>, Failure> {
        loop {
            self.line += 1;
            match self.lines.next_line().map_err(|error| error.to_string())? {
                None => return Ok(None),
                Some(text) if text.is_empty() => {}
                Some(text) => return Ok(Some(Event::parse(&text)?)),
            }
        }
    }

    /// The line last read, counted from 1.
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    /// The file and the line last read.
    pub(crate) fn place(&self) -> String {
        format!("{}: line {}", self.name, self.line)
    }

    /// How much has been read, in percent. A stream has no known end.
    pub(crate) fn percent_read(&self) -> Option<u64> {
        (self.lines.bytes_read() * 100).checked_div(self.size?)
    }

    /// Whether the next line may be slow to come.
    pub(crate) fn is_stream(&self) -> bool {
        self.size.is_none()
    }
}
