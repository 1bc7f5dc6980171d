//! The sliding counter: this window's count, plus a share of the previous one's.
//!
//! Even and odd windows each have a word. Before the first charge in a window, the other word is
//! sealed as the previous one. That stops a thread with an older reading from adding to a count
//! that others have already weighed.

use super::window::{Plain, Tally};
use super::{Charged, Eras, Now, Refusal};
use crate::bounds::UNLIMITED;
use crate::status::Gauge;

/// The two windows that count at some instant.
#[derive(Clone, Copy, Debug)]
pub(crate) struct View {
    pub(crate) current: Tally,
    /// Sealed. The stored word must become this before `current` is charged.
    pub(crate) previous: Tally,
    window: u64,
    /// The nanoseconds of the current window that are still to run.
    left: u64,
    /// How far the reading is before the start of the current window.
    lead: u64,
    /// After a step back of the clock, when both counts are dropped.
    dropped_in: Option<u64>,
}

/// Which of the two words holds the window that ends at step `end`.
pub(crate) fn side(end: u64) -> usize {
    (end % 2) as usize
}

/// The latest window that the word shows to have begun.
fn front(tally: Tally) -> u64 {
    tally.end + u64::from(tally.sealed)
}

/// The common case of a charge: both windows are open already, in the present era, with room for
/// the cost under `cap`. Returns which word it changes and what that holds, too.
#[inline]
pub(super) fn try_charge(
    words: [u128; 2],
    window: u64,
    cap: u64,
    now: Now,
    cost: u64,
) -> Option<(usize, u128, Charged)> {
    let [even, odd] = words;
    let (side, word, other) = if Tally::of(even).sealed { (1, odd, even) } else { (0, even, odd) };
    let (current, previous) = (Plain::of(word, now)?, Plain::of(other, now)?);
    let end = current.tally().end;
    (!current.tally().sealed && previous.tally().sealed && previous.tally().end + 1 == end)
        .then_some(())?;
    let left = (end * window).wrapping_sub(now.wall);
    (left.wrapping_sub(1) < window).then_some(())?;
    let room = cap.checked_sub(cost)?.checked_sub(current.count())?;
    let weighs_little = || {
        u128::from(previous.count()) * u128::from(left) < u128::from(room + 1) * u128::from(window)
    };
    (previous.count() <= room || weighs_little()).then(|| (side, word, current.plus(cost)))
}

impl View {
    /// Windows that lie ahead are treated as `window::Schedule::in_force` describes.
    pub(crate) fn new(words: [u128; 2], window: u64, now: Now, eras: &dyn Eras) -> Self {
        let mut tallies = words.map(Tally::of);
        let present = now.wall / window + 1;
        let (mut end, mut era, mut dropped_in) = (present, now.era, None);
        for tally in tallies.iter_mut().filter(|tally| tally.end != 0) {
            if tally.era != now.era {
                let Some(stepped_at) = eras.ended(tally.era) else {
                    // The word is newer than the reading, which predates a step.
                    let start = (front(*tally) - 1) * window;
                    return Self::new(
                        words,
                        window,
                        Now { wall: start, era: tally.era, ..now },
                        eras,
                    );
                };
                if front(*tally) >= present {
                    let held = (stepped_at + window).saturating_sub(now.elapsed);
                    if held == 0 {
                        *tally = tally.reopened(0, now.era);
                    } else if held < front(*tally) * window - now.wall {
                        dropped_in = Some(held);
                    }
                }
            }
            if front(*tally) > end {
                (end, era) = (front(*tally), tally.era);
            }
        }
        let counted = |end: u64| match tallies[side(end)] {
            tally if tally.end == end && end != 0 => Tally { era, ..tally },
            tally => tally.reopened(end, era),
        };
        let until_end = end * window - now.wall;
        Self {
            current: counted(end),
            previous: Tally { sealed: true, ..counted(end - 1) },
            window,
            left: until_end.min(window),
            lead: until_end.saturating_sub(window),
            dropped_in,
        }
    }

    fn or_when_dropped(&self, wait: u64) -> u64 {
        self.dropped_in.map_or(wait, |dropped_in| wait.min(dropped_in))
    }

    /// The most of a window that can be left for `count` to weigh no more than `room`.
    fn left_to_fit(&self, count: u64, room: u64) -> u64 {
        (((u128::from(room) + 1) * u128::from(self.window) - 1) / u128::from(count)) as u64
    }

    pub(crate) fn charge(&self, max: u64, cost: u64) -> Result<Charged, Refusal> {
        if max == UNLIMITED {
            return Ok(self.current.plus(cost));
        }
        let room = max.checked_sub(cost).ok_or(Refusal::Never)?;
        let wait = match room.checked_sub(self.current.count) {
            Some(room) => {
                let weighed = u128::from(self.previous.count) * u128::from(self.left);
                if weighed < u128::from(room + 1) * u128::from(self.window) {
                    return Ok(self.current.plus(cost));
                }
                self.left - self.left_to_fit(self.previous.count, room)
            }
            None => self.left + self.window - self.left_to_fit(self.current.count, room),
        };
        Err(Refusal::After(self.or_when_dropped(self.lead + wait)))
    }

    pub(crate) fn gauge(&self, max: u64) -> Gauge {
        let share =
            u128::from(self.previous.count) * u128::from(self.left) / u128::from(self.window);
        let reset = self.or_when_dropped(self.lead + self.left);
        Gauge { max, used: share as u64 + self.current.count, reset: Some(reset) }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.current.count == 0 && self.previous.count == 0 && self.current.mark == 0
    }
}
