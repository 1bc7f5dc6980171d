//! The words that every record of a store keeps for one purpose.

use super::log::{self, Log};
use super::record::Record;
use super::ring::Rings;
use super::stop::Gone;
use crate::algorithm::assignment::{self, Assignment};
use crate::algorithm::count::{self, Count};
use crate::algorithm::overrides::{self, Override};
use crate::algorithm::window::{Schedule, Tally};
use crate::algorithm::{
    Eras, Now, anchor, closing, first_request, gcra, interval, sliding_counter,
};
use crate::sync::{AtomicBool, AtomicU64, Relaxed};

/// What a column's words mean. It knows no max, so it holds for every plan and across reloads.
#[derive(Clone, Debug)]
pub(crate) enum Format {
    Gcra {
        window: u64,
    },
    Window(Schedule),
    /// A fixed window with room for a boost's pool.
    WindowPair(Schedule),
    SlidingCounter {
        window: u64,
    },
    SlidingLog {
        window: u64,
    },
    FirstRequest {
        #[cfg_attr(not(feature = "snapshot"), allow(dead_code, reason = "only a restore asks"))]
        window: u64,
    },
    Interval,
    Count,
    Assignment,
    Anchor,
    Override,
    Closing,
}

impl Format {
    pub(crate) fn words(&self) -> usize {
        match self {
            Self::WindowPair(_) | Self::SlidingCounter { .. } => 2,
            _ => 1,
        }
    }

    /// An empty word under the next tag.
    ///
    /// Where the tag is short, bits that an empty word does not use hold the record's generation,
    /// so that it differs from the empty word of any other key.
    fn blank(&self, word: u128, generation: u64) -> u128 {
        let stamp = match self {
            Self::Interval
            | Self::Count
            | Self::Assignment
            | Self::Anchor
            | Self::Override
            | Self::Closing => 0,
            _ => generation as u32,
        };
        match self.tag_shift() {
            Some(shift) => self.bumped(word) >> shift << shift | u128::from(stamp),
            None => Tally { count: stamp.into(), ..Tally::of(word).reopened(0, 0) }.word(),
        }
    }

    fn bumped(&self, word: u128) -> u128 {
        match (self, self.tag_shift()) {
            (Self::Gcra { .. }, _) => gcra::retagged(word),
            (_, Some(shift)) => word.wrapping_add(1 << shift),
            (_, None) => Tally::of(word).retagged().word(),
        }
    }

    /// Where the tag begins, if it is the top of the word. A window keeps its own.
    fn tag_shift(&self) -> Option<u32> {
        match self {
            Self::Gcra { .. } => Some(gcra::TAG_SHIFT),
            Self::Window(_) | Self::WindowPair(_) | Self::SlidingCounter { .. } => None,
            Self::SlidingLog { .. } => Some(log::TAG_SHIFT),
            Self::Interval => Some(interval::TAG_SHIFT),
            Self::FirstRequest { .. } => Some(first_request::TAG_SHIFT),
            Self::Anchor => Some(anchor::TAG_SHIFT),
            Self::Closing => Some(closing::TAG_SHIFT),
            Self::Count => Some(count::TAG_SHIFT),
            Self::Assignment => Some(assignment::TAG_SHIFT),
            Self::Override => Some(overrides::TAG_SHIFT),
        }
    }
}

pub(crate) struct Column {
    pub(crate) format: Format,
    /// Its first word in a record.
    pub(crate) first: usize,
    /// Set once a reload has removed its limit: what it holds no longer keeps a key.
    retired: AtomicBool,
    /// For an interval, the longest on any plan.
    longest_interval: AtomicU64,
}

impl Column {
    pub(super) fn new(format: Format, first: usize) -> Self {
        Self { format, first, retired: AtomicBool::new(false), longest_interval: AtomicU64::new(0) }
    }

    // Both flags only say when a key may be forgotten, and publish nothing else.
    pub(crate) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub(super) fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(crate) fn set_longest_interval(&self, interval: u64) {
        self.longest_interval.store(interval, Relaxed);
    }

    pub(super) fn log<'a>(&self, record: Record<'a>, rings: &'a Rings) -> Option<Log<'a>> {
        match self.format {
            Format::SlidingLog { window } => Some(Log::new(record, self.first, rings, window)),
            _ => None,
        }
    }

    /// The column's words, and 0 for a second that it does not have.
    pub(super) fn load(&self, record: Record<'_>) -> Result<[u128; 2], Gone> {
        let second = if self.format.words() == 2 { record.load(self.first + 1)? } else { 0 };
        Ok([record.load(self.first)?, second])
    }

    fn are_idle(&self, words: [u128; 2], now: Now, eras: &dyn Eras) -> bool {
        let [word, _] = words;
        match &self.format {
            Format::Gcra { window } => gcra::is_idle(word, *window, now.elapsed),
            Format::Window(schedule) | Format::WindowPair(schedule) => {
                words.iter().all(|&word| schedule.is_idle(word, now, eras))
            }
            Format::SlidingCounter { window } => {
                sliding_counter::View::new(words, *window, now, eras).is_idle()
            }
            Format::Interval => {
                interval::wait(word, self.longest_interval.load(Relaxed), now.elapsed) == 0
            }
            Format::FirstRequest { .. } => !first_request::Window::of(word).is_in_use(now.elapsed),
            Format::Anchor => anchor::of(word).is_none(),
            Format::Closing => closing::left(word, now.elapsed) == 0,
            Format::Count => Count::of(word).held == 0,
            Format::Assignment => Assignment::of(word) == Assignment::default(),
            Format::Override => Override::of(word).max_at(now.wall).is_none(),
            Format::SlidingLog { .. } => false,
        }
    }

    /// Whether the key has nothing to remember here.
    pub(super) fn is_idle(
        &self,
        record: Record<'_>,
        rings: &Rings,
        now: Now,
        eras: &dyn Eras,
    ) -> Result<bool, Gone> {
        if self.is_retired() {
            return Ok(true);
        }
        match self.log(record, rings) {
            Some(log) => log.is_idle(now.elapsed),
            None => Ok(self.are_idle(self.load(record)?, now, eras)),
        }
    }

    /// Bumps the tags if the words are idle. They keep their values, which still bind a thread
    /// with an older reading if the record lives on.
    pub(super) fn void(
        &self,
        record: Record<'_>,
        rings: &Rings,
        now: Now,
        eras: &dyn Eras,
    ) -> Result<bool, Gone> {
        let retired = self.is_retired();
        if let Some(log) = self.log(record, rings) {
            return log.void((!retired).then_some(now.elapsed), |word| self.format.bumped(word));
        }
        let words = self.load(record)?;
        let bump = |index: usize| {
            record.swap(self.first + index, words[index], self.format.bumped(words[index]))
        };
        Ok((retired || self.are_idle(words, now, eras)) && (0..self.format.words()).all(bump))
    }

    /// Forgets the key's usage, and voids the receipts that are out.
    pub(super) fn reset(&self, record: Record<'_>, rings: &Rings) -> Result<(), Gone> {
        let blank = |word| self.format.blank(word, record.found.generation());
        match self.log(record, rings) {
            Some(log) => log.clear(blank),
            None => (0..self.format.words())
                .try_for_each(|index| record.update(self.first + index, blank)),
        }
    }

    /// Empties the words of a record that no other thread can swap, for its next key.
    #[inline]
    pub(super) fn prepare(&self, record: Record<'_>) {
        for word in &record.words[self.first..][..self.format.words()] {
            // A thread that loads this then sees that the old key's header is gone.
            word.store(self.format.blank(word.load(), record.found.generation()));
        }
    }
}
