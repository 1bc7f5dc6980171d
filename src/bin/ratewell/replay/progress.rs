//! Shows how far a long replay has come.

use std::io::Write;
use std::time::{Duration, Instant};

/// A replay shorter than this shows nothing.
const INTERVAL: Duration = Duration::from_millis(250);

/// One line on a terminal, redrawn in place and gone when dropped.
pub(super) struct Progress<W: Write> {
    terminal: Option<W>,
    due: Instant,
    /// The length of the line on show.
    shown: usize,
}

impl<W: Write> Progress<W> {
    pub(super) fn new(terminal: Option<W>, now: Instant) -> Self {
        Self { terminal, due: now + INTERVAL, shown: 0 }
    }

    pub(super) fn update(
        &mut self,
        line: u64,
        percent: impl FnOnce() -> Option<u64>,
        now: Instant,
    ) {
        if now >= self.due {
            self.due = now + INTERVAL;
            let share = percent().map(|percent| format!(" ({percent}%)")).unwrap_or_default();
            let text = format!("replaying line {line}{share}");
            self.shown = text.len();
            self.draw(&text);
        }
    }

    /// Makes room for other output.
    pub(super) fn clear(&mut self) {
        if let width @ 1.. = std::mem::take(&mut self.shown) {
            self.draw(&format!("{:width$}\r", ""));
        }
    }

    fn draw(&mut self, text: &str) {
        if let Some(terminal) = &mut self.terminal {
            // Progress is not worth stopping for.
            let _ = write!(terminal, "\r{text}");
        }
    }
}

impl<W: Write> Drop for Progress<W> {
    fn drop(&mut self) {
        self.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(updates: &[(u64, Duration)]) -> String {
        let (mut screen, start) = (Vec::new(), Instant::now());
        let mut progress = Progress::new(Some(&mut screen), start);
        for &(line, after) in updates {
            progress.update(line, || Some(50), start + after);
        }
        drop(progress);
        String::from_utf8(screen).unwrap()
    }

    #[test]
    fn a_short_replay_shows_nothing() {
        assert_eq!(drawn(&[(1, INTERVAL / 2)]), "");
    }

    #[test]
    fn a_long_one_is_drawn_at_intervals_and_then_wiped() {
        let wanted = format!("\rreplaying line 7 (50%)\r{}\r", " ".repeat(22));
        assert_eq!(drawn(&[(7, INTERVAL), (8, INTERVAL * 3 / 2)]), wanted);
    }
}
