//! A column's words as values that outlast this process, its clock and this build's layouts.

use super::column::{Column, Format};
use super::keyed::Store;
use super::record::Record;
use super::stop::{Gone, Stop};
use crate::algorithm::assignment::Assignment;
use crate::algorithm::count::Count;
use crate::algorithm::gcra::{self, Level};
use crate::algorithm::overrides::Override;
use crate::algorithm::window::{Schedule, Tally};
use crate::algorithm::{Now, anchor, closing, first_request, interval, sliding_counter};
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
    /// In seconds.
    Anchor(u64),
    Closed {
        until: u64,
    },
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

    fn replacing(self, word: u128, end: u64, era: u16) -> u128 {
        Tally {
            count: self.count,
            sealed: self.sealed,
            mark: self.mark,
            ..Tally::of(word).reopened(end, era)
        }
        .word()
    }
}

/// The time of a restore, beside that of the save.
#[derive(Clone, Copy)]
pub(crate) struct Restoring {
    pub(crate) now: Now,
    pub(crate) saved_at: u64,
}

impl Restoring {
    /// A clock that is behind the save counts as one that stood still.
    fn wall(self) -> u64 {
        self.now.wall.max(self.saved_at)
    }

    /// Nanoseconds until a saved wall time.
    pub(crate) fn until(self, wall: u64) -> u64 {
        wall.saturating_sub(self.wall())
    }

    /// The end, in steps, and the era of a window that was saved with this `end`.
    ///
    /// If the clock is behind the save, either may be the wrong one. That is a step back like any
    /// other: the window holds for one length, and to its end if the clock is corrected by then.
    /// A window that lay far ahead of its own save is brought in, so that restarts cannot renew it.
    fn window(self, schedule: &Schedule, end: u64) -> (u64, u16) {
        let after_next = |wall| schedule.end_after(schedule.end_after(wall) * schedule.step());
        let (end, Now { wall, era, .. }) = (end.div_ceil(schedule.step()), self.now);
        if end <= 1 || (end - 1).saturating_mul(schedule.step()) <= wall {
            return (end, era);
        }
        let end = end.min(after_next(self.wall()));
        (end, if end > after_next(wall) { (era + Now::ERAS - 1) % Now::ERAS } else { era })
    }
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
            Format::FirstRequest { .. } => {
                let first_request::Window { end, count, mark, .. } =
                    first_request::Window::of(word);
                let window = SavedWindow { end: wall_at(end), count, sealed: false, mark };
                Some(Saved::Windows([window, SavedWindow::default()]))
            }
            Format::Anchor => anchor::of(word).map(Saved::Anchor),
            Format::Closing => {
                Some(Saved::Closed { until: now.wall + closing::left(word, now.elapsed) })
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
        restoring: Restoring,
    ) -> Result<(), Stop> {
        let now = restoring.now;
        let age = |wall: u64| restoring.wall().saturating_sub(wall);
        let set =
            |index: usize, step: &dyn Fn(u128) -> u128| record.update(column.first + index, step);
        match (&column.format, saved) {
            (Format::Gcra { window }, &Saved::Level { level, at }) => {
                set(0, &|word| gcra::import(word, *window, level, age(at), now.elapsed))?
            }
            (Format::Window(schedule) | Format::WindowPair(schedule), Saved::Windows(windows)) => {
                for (index, window) in windows.iter().enumerate().take(column.format.words()) {
                    let (end, era) = restoring.window(schedule, window.end);
                    set(index, &|word| window.replacing(word, end, era))?;
                }
            }
            (&Format::SlidingCounter { window }, &Saved::Windows([current, previous])) => {
                let (end, era) = restoring.window(&Schedule::every(window), current.end.max(1));
                for (saved, end, sealed) in [(current, end, false), (previous, end - 1, true)] {
                    set(sliding_counter::side(end), &|word| {
                        SavedWindow { sealed, ..saved }.replacing(word, end, era)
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
            (
                &Format::FirstRequest { window },
                &Saved::Windows([SavedWindow { end, count, mark, .. }, _]),
            ) => {
                let end = now.elapsed + restoring.until(end).min(window);
                set(0, &|word| first_request::Window::of(word).with(end, count, mark).word())?
            }
            (Format::Anchor, &Saved::Anchor(at)) => set(0, &|word| anchor::set(word, Some(at)))?,
            (Format::Assignment, Saved::Assignment(assignment)) => {
                set(0, &|word| assignment.replacing(word))?
            }
            _ => {}
        }
        Ok(())
    }
}
