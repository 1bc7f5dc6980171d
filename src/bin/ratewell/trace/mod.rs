//! A trace: one JSON event on each line.

mod fields;
mod parse;

use crate::event::Event;
use crate::failure::Failure;
use crate::input::Input;
use crate::source::{FORMATS, Source};

pub(crate) struct Trace {
    input: Input,
    has_begun: bool,
}

impl Trace {
    pub(crate) fn new(input: Input) -> Self {
        Self { input, has_begun: false }
    }

    /// Whether `input` starts as a trace does. One that starts with a mistake is still a trace, so
    /// that the mistake is named.
    pub(crate) fn is_in(input: &Input) -> bool {
        const OF_LOGS: [&str; 5] = ["ts", "level", "ClientAddr", "ClientHost", "RequestPath"];
        let line = String::from_utf8_lossy(input.bytes());
        let is_from_a_log = || OF_LOGS.iter().any(|field| line.contains(&format!("\"{field}\"")));
        parse::event(line.trim()).is_ok() || line.starts_with('{') && !is_from_a_log()
    }
}

impl Source for Trace {
    fn next_event(&mut self) -> Result<Option<Event>, Failure> {
        let is_first = !std::mem::replace(&mut self.has_begun, true);
        if !is_first {
            self.input.advance()?;
        }
        if self.input.has_ended() {
            return Ok(None);
        }
        self.input.text().and_then(parse::event).map(Some).map_err(|mistake| {
            let formats = if is_first { format!("\n{FORMATS}") } else { String::new() };
            Failure::Input(mistake + &formats).at(self.input.place())
        })
    }

    fn inputs(&self) -> &[Input] {
        std::slice::from_ref(&self.input)
    }

    fn origin(&self) -> (&Input, u64) {
        (&self.input, self.input.line())
    }
}
