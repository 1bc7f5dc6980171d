//! A column's words as values that outlast this process, its clock and this build's layouts.

use super::Store;
use super::claim::Stop;
use super::column::{Column, Format};
use super::record::{Gone, Record};
use crate::algorithm::assignment::Assignment;
use crate::algorithm::count::Count;
use crate::algorithm::gcra::{self, Level};
use crate::algorithm::overrides::Override;
use crate::algorithm::window::{Schedule, Tally};
use crate::algorithm::{Now, interval, sliding_counter};
use crate::clock::Timer;

/// Every time here is a wall time, in nanoseconds since the Unix epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Saved {
    Level {
        level: Level,
        at: u64,
    },
    /// A window and its boost's pool, or a sliding counter's window and the one before.
    Windows([SavedWindow; 2]),
    /// Times and units, oldest first.
    Log {
        entries: Vec<(u64, u32)>,
        mark: u8,
    },
    Last {
        at: u64,
    },
    Held {
        count: u64,
        mark: u8,
    },
    Assignment(Assignment),
    Override(Override),
}

/// An `end` of 0 is no window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SavedWindow {
    pub(crate) end: u64,
    pub(crate) count: u64,
    pub(crate) sealed: bool,
    pub(crate) mark: u8,
}

impl SavedWindow {
    fn of(Tally { end, count, sealed, mark, .. }: Tally, step: u64) -> Self {
        Self { end: end * step, count, sealed, mark }
    }

    fn replacing(self, word: u128, end: u64, now: Now) -> u128 {
        Tally {
            count: self.count,
            sealed: self.sealed,
            mark: self.mark,
            ..Tally::of(word).reopened(end, now.era)
        }
        .word()
    }
}

/// The latest end that a restored window may have. One that lies further ahead was written by a
/// clock that was wrong, and must neither lock its key out nor be forgiven.
fn latest_end(schedule: &Schedule, now: Now) -> u64 {
    schedule.end_after(schedule.end_after(now.wall) * schedule.step())
}

impl Store {
    /// What the key has to remember in `column`, if anything.
    pub(crate) fn export(
        &self,
        column: &Column,
        record: Record<'_>,
        now: Now,
        timer: &Timer,
    ) -> Result<Option<Saved>, Gone> {
        if column.is_idle(record, &self.rings, now, timer)? {
            return Ok(None);
        }
        let wall_at =
            |elapsed: u64| now.wall.saturating_add_signed(elapsed as i64 - now.elapsed as i64);
        if let Some(log) = column.log(record, &self.rings) {
            let entries = log
                .entries()?
                .into_iter()
                .filter(|entry| entry.units > 0 && !entry.has_expired(log.window, now.elapsed));
            let entries = entries.map(|entry| (wall_at(entry.at), entry.units)).collect();
            return Ok(Some(Saved::Log { entries, mark: log.raise_mark(0, now.elapsed)? }));
        }
        let words @ [word, _] = column.load(record)?;
        Ok(match &column.format {
            Format::Gcra { window } => gcra::export(word, *window, now.elapsed)
                .map(|level| Saved::Level { level, at: now.wall }),
            Format::Window(schedule) | Format::WindowPair(schedule) => {
                let saved = |word| {
                    Some(SavedWindow::of(
                        schedule.in_force(word, now, timer)?.tally,
                        schedule.step(),
                    ))
                };
                Some(Saved::Windows(words.map(|word| saved(word).unwrap_or_default())))
            }
            Format::SlidingCounter { window } => {
                let view = sliding_counter::View::new(words, *window, now, timer);
                Some(Saved::Windows(
                    [view.current, view.previous].map(|tally| SavedWindow::of(tally, *window)),
                ))
            }
            Format::Interval => interval::last(word).map(|last| Saved::Last { at: wall_at(last) }),
            Format::Count => {
                Some(Saved::Held { count: Count::of(word).held, mark: Count::of(word).mark })
            }
            Format::Assignment => Some(Saved::Assignment(Assignment::of(word))),
            Format::Override => Some(Saved::Override(Override::of(word))),
            Format::SlidingLog { .. } => None,
        })
    }

    /// Puts a value, whose numbers are in range, in place of what the column holds. A value of
    /// another kind is ignored. Time since the value counts, and a time ahead of `now` is `now`.
    pub(crate) fn import(
        &self,
        column: &Column,
        record: Record<'_>,
        saved: &Saved,
        now: Now,
    ) -> Result<(), Stop> {
        let age = |wall: u64| now.wall.saturating_sub(wall);
        let set =
            |index: usize, step: &dyn Fn(u128) -> u128| record.update(column.first + index, step);
        match (&column.format, saved) {
            (Format::Gcra { window }, &Saved::Level { level, at }) => {
                set(0, &|word| gcra::import(word, *window, level, age(at), now.elapsed))?
            }
            (Format::Window(schedule) | Format::WindowPair(schedule), Saved::Windows(windows)) => {
                for (index, window) in windows.iter().enumerate().take(column.format.words()) {
                    let end = window.end.div_ceil(schedule.step());
                    let is_ahead = end > 1 && (end - 1).saturating_mul(schedule.step()) > now.wall;
                    let end = if is_ahead { end.min(latest_end(schedule, now)) } else { end };
                    set(index, &|word| window.replacing(word, end, now))?;
                }
            }
            (&Format::SlidingCounter { window }, &Saved::Windows([current, previous])) => {
                let end = current
                    .end
                    .div_ceil(window)
                    .min(latest_end(&Schedule::every(window), now))
                    .max(1);
                for (saved, end, sealed) in [(current, end, false), (previous, end - 1, true)] {
                    set(sliding_counter::side(end), &|word| {
                        SavedWindow { sealed, ..saved }.replacing(word, end, now)
                    })?;
                }
            }
            (Format::SlidingLog { window }, Saved::Log { entries, mark }) => {
                column.reset(record, &self.rings)?;
                let Some(log) = column.log(record, &self.rings) else { return Ok(()) };
                for &(at, units) in entries.iter().filter(|(at, _)| age(*at) < *window) {
                    log.charge(None, now.elapsed - age(at), units.into())?;
                    log.raise_mark(*mark, now.elapsed)?;
                }
            }
            // The origin is more than the longest interval.
            (Format::Interval, &Saved::Last { at }) if age(at) < Now::ORIGIN => {
                set(0, &|word| interval::with_last(word, now.elapsed - age(at)))?
            }
            (Format::Count, &Saved::Held { count, mark }) => {
                set(0, &|word| Count::of(word).holding(count).marked(mark).word())?
            }
            (Format::Assignment, Saved::Assignment(assignment)) => {
                set(0, &|word| assignment.replacing(word))?
            }
            (Format::Override, Saved::Override(own)) => set(0, &|word| own.replacing(word))?,
            _ => {}
        }
        Ok(())
    }
}
