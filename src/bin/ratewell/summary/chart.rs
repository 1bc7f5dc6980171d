//! Denials over time, in one line of bars.

use jiff::Timestamp;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

const MAX_BARS: u64 = 60;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const DAY: u64 = 86_400;
/// The seconds that a bar may stand for. Each divides the next, and after these they double.
const STEPS: [u64; 13] = [1, 5, 10, 30, 60, 300, 600, 1_800, 3_600, 10_800, 21_600, 43_200, DAY];

/// The first and the last second of a replay so far, since the Unix epoch.
pub(super) type Span = RangeInclusive<u64>;

#[derive(Clone)]
pub(super) struct Chart {
    step: u64,
    /// By the number of steps since the Unix epoch.
    counts: BTreeMap<u64, u64>,
}

impl Default for Chart {
    fn default() -> Self {
        Self { step: STEPS[0], counts: BTreeMap::new() }
    }
}

impl Chart {
    /// Counts denials in the last second of `span`.
    pub(super) fn add(&mut self, span: &Span, denials: u64) {
        self.fit(span);
        *self.counts.entry(span.end() / self.step).or_default() += denials;
    }

    fn fit(&mut self, span: &Span) {
        while span.end() / self.step - span.start() / self.step >= MAX_BARS {
            let wider = STEPS.into_iter().find(|&step| step > self.step).unwrap_or(2 * self.step);
            for (bar, count) in std::mem::take(&mut self.counts) {
                *self.counts.entry(bar * self.step / wider).or_default() += count;
            }
            self.step = wider;
        }
    }

    /// The bars and their scale, if there were denials and time passed.
    pub(super) fn draw(mut self, span: &Span) -> Option<[String; 2]> {
        self.fit(span);
        let tallest = *self.counts.values().max().filter(|_| span.start() < span.end())?;
        let height = |count: u64| (u128::from(count) * BARS.len() as u128).div_ceil(tallest.into());
        let bar =
            |bar| self.counts.get(&bar).map_or(' ', |&count| BARS[height(count) as usize - 1]);
        let bars: String = (span.start() / self.step..=span.end() / self.step).map(bar).collect();

        let units = [(DAY, "d"), (3_600, "h"), (60, "m"), (1, "s")];
        let (unit, name) = units.into_iter().find(|&(unit, _)| self.step >= unit)?;
        let start = Timestamp::from_second((span.start() / self.step * self.step) as i64).ok()?;
        let scale =
            format!("from {start}; a bar is {}{name}, and the tallest {tallest}", self.step / unit);
        Some([format!("|{bars}|"), scale])
    }
}
