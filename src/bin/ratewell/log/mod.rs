//! Access logs, merged and sorted by time.

mod json;
mod line;
mod mapping;
mod members;
mod sorter;
mod text;
mod time;
mod watermark;

pub(crate) use mapping::LogOptions;

use crate::console::counted;
use crate::event::{Event, Operation};
use crate::failure::Failure;
use crate::input::Input;
use crate::source::{FORMATS, Source};
use json::JsonLine;
use line::Line;
use mapping::{Mapping, Packed};
use members::Members;
use ratewell::Policy;
use sorter::{Position, Sorter};
use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, SystemTime};
use text::TextLine;
use watermark::{WINDOW, Watermark};

/// The most memory for lines that wait to be sorted.
const SORT_BYTES: usize = 64 << 20;
const NO_REQUEST: &str = "no line is a logged request, and the first is no event of a trace";

pub(crate) struct Logs {
    inputs: Vec<Input>,
    /// One for each input.
    watermarks: Vec<Watermark>,
    /// The inputs that have not ended, by how far in time they have come. The one that is furthest
    /// behind is read next, so files from different days are never in memory together.
    unfinished: BinaryHeap<Reverse<(u64, usize)>>,
    mapping: Mapping,
    sorter: Sorter<Packed>,
    /// The last event's line, and the time at which it was played.
    played: Position,
    skipped: Tally,
    late: Tally,
    /// Lines within the window whose place had been passed for want of memory.
    unsorted: Tally,
}

/// How many lines of some sort there were, and where the first was.
#[derive(Default)]
struct Tally(Option<(u64, String)>);

impl Tally {
    fn add(&mut self, input: &Input) {
        self.0.get_or_insert_with(|| (0, input.place())).0 += 1;
    }

    fn note(&self, what: &str) -> Option<String> {
        let (count, first) = self.0.as_ref()?;
        Some(format!("{} {what} (first at {first})", counted(*count, "line")))
    }
}

impl Logs {
    pub(crate) fn new(
        inputs: Vec<Input>,
        options: &LogOptions,
        policy: &Policy,
    ) -> Result<Self, Failure> {
        Ok(Self {
            watermarks: vec![Watermark::default(); inputs.len()],
            unfinished: (0..inputs.len()).map(|input| Reverse((0, input))).collect(),
            inputs,
            mapping: Mapping::new(options, policy)?,
            sorter: Sorter::new(SORT_BYTES),
            played: Position::default(),
            skipped: Tally::default(),
            late: Tally::default(),
            unsorted: Tally::default(),
        })
    }

    /// Gives the sorter the next request of one input.
    fn read(&mut self, index: usize) -> Result<(), Failure> {
        let (input, watermark) = (&mut self.inputs[index], &mut self.watermarks[index]);
        // An empty file is a log that was just rotated.
        let is_untried = watermark.is_unused() && !input.has_ended();
        while !input.has_ended() {
            let Some((at, request)) = parse(input.bytes(), &mut self.mapping) else {
                self.skipped.add(input);
                input.advance()?;
                continue;
            };
            if watermark.is_late(at) {
                self.late.add(input);
            } else {
                watermark.advance(at);
                if at < self.played.at {
                    self.unsorted.add(input);
                }
            }
            let bytes = request.len();
            self.sorter.push(Position { at, input: index, line: input.line() }, request, bytes);
            self.unfinished.push(Reverse((at.min(watermark.time()), index)));
            return input.advance();
        }
        if is_untried {
            return Err(format!("{}: {NO_REQUEST}\n{FORMATS}", input.name()).into());
        }
        Ok(())
    }
}

impl Source for Logs {
    fn next_event(&mut self) -> Result<Option<Event>, Failure> {
        loop {
            let behind = self.unfinished.peek().map(|&Reverse(behind)| behind);
            let horizon = behind.map_or(u64::MAX, |(at, _)| at.saturating_sub(WINDOW));
            if let Some((position, request)) = self.sorter.pop(horizon) {
                // Time cannot go back, so a line that missed its place is played now.
                self.played = Position { at: position.at.max(self.played.at), ..position };
                return Ok(Some(Event {
                    at: Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.played.at)),
                    operation: Operation::Check(self.mapping.unpack(&request)),
                }));
            }
            let Some(Reverse((_, index))) = self.unfinished.pop() else { return Ok(None) };
            self.read(index)?;
        }
    }

    fn inputs(&self) -> &[Input] {
        &self.inputs
    }

    fn origin(&self) -> (&Input, u64) {
        (&self.inputs[self.played.input], self.played.line)
    }

    fn lacked(&mut self, subject: &'static str) {
        self.mapping.lacked(subject);
    }

    fn notes(&self) -> Vec<String> {
        let tallies = [
            self.skipped.note("skipped for holding no request"),
            self.late.note("more than 10 minutes late, and played as soon as possible"),
            self.unsorted.note("played out of order, as 10 minutes of lines did not fit in memory"),
        ];
        tallies.into_iter().flatten().chain(self.mapping.notes()).collect()
    }
}

/// The time and the request of a line in any format.
fn parse(bytes: &[u8], mapping: &mut Mapping) -> Option<(u64, Packed)> {
    if bytes.starts_with(b"{") {
        let text = escape_invalid(bytes, r"\\x");
        let members = Members::parse(&text);
        JsonLine::parse(&members).map(|line| (line.request().at, mapping.pack(&line)))
    } else {
        let text = escape_invalid(bytes, r"\x");
        TextLine::parse(&text).map(|line| (line.request().at, mapping.pack(&line)))
    }
}

/// Spells out the bytes that are not UTF-8, so that values which differ in them still differ.
fn escape_invalid<'a>(bytes: &'a [u8], escape: &str) -> Cow<'a, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().map(|byte| format!("{escape}{byte:02x}")));
    }
    text.into()
}
