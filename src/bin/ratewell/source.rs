//! Where a replay's events come from.

use crate::event::Event;
use crate::failure::Failure;
use crate::input::Input;

/// What a file may hold, for the error when it holds none of them.
pub(crate) const FORMATS: &str = "ratewell reads access logs in the common and combined formats \
    of Apache and nginx, the JSON logs of Caddy and Traefik, and its own JSON Lines traces, \
    each plain or gzip";

/// A trace, or access logs.
pub(crate) trait Source {
    /// The next event. None is earlier than the one before, unless that is a mistake in a trace.
    fn next_event(&mut self) -> Result<Option<Event>, Failure>;

    fn inputs(&self) -> &[Input];

    /// The input and the line that the last event came from.
    fn origin(&self) -> (&Input, u64);

    /// Hears that the last event was refused for want of a subject.
    fn lacked(&mut self, _subject: &'static str) {}

    /// What the user should know of the lines that were read, a sentence each.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    fn place(&self) -> String {
        let (input, line) = self.origin();
        input.place_of(line)
    }
}
