//! One limit's part in one request: each kind's pure step, committed to a record.

use super::index::Full;
use super::log::Log;
use super::record::{Gone, Record};
use super::ring::Rings;
use crate::algorithm::boost::{self, Split};
use crate::algorithm::count::Count;
use crate::algorithm::window::{self, Tally};
use crate::algorithm::{Charged, Now, Receipt, Refusal, Rule, gcra, interval, sliding_counter};
use crate::bounds::UNLIMITED;
use crate::clock::Timer;
use crate::status::Gauge;
use crate::sync::Backoff;

/// Why a claim was not charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Refused(Refusal),
    /// The record was reclaimed, or a part of the charge was made and undone. Start over.
    Again,
    /// There is no memory for a longer log.
    Full,
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Gone> for Stop {
    fn from(_: Gone) -> Self {
        Self::Again
    }
}

impl From<Full> for Stop {
    fn from(_: Full) -> Self {
        Self::Full
    }
}

/// A cost against one limit of one key.
#[derive(Clone, Copy)]
pub(crate) struct Claim<'a> {
    pub(crate) rule: &'a Rule,
    /// Starts at the limit's first word.
    pub(crate) record: Record<'a>,
    pub(crate) rings: &'a Rings,
    pub(crate) cost: u64,
    pub(crate) shadow: bool,
}

/// Whether a charge may be refused.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bound {
    Max,
    None,
}

impl<'a> Claim<'a> {
    /// An enforced claim with no cost yet.
    #[inline(always)]
    pub(crate) fn idle(rule: &'a Rule, record: Record<'a>, rings: &'a Rings) -> Self {
        Self { rule, record, rings, cost: 0, shadow: false }
    }

    fn log(self, window: u64) -> Log<'a> {
        Log { record: self.record, rings: self.rings, window }
    }

    /// The first word and its next value, in the common case that `Rule::try_charge` covers.
    #[inline(always)]
    fn try_step(self, now: Now) -> Option<(u128, Charged)> {
        let word = self.record.try_load(0)?;
        Some((word, self.rule.try_charge(word, now, self.cost)?))
    }

    /// Whether the limit would admit the cost. It writes nothing.
    #[inline(always)]
    pub(crate) fn test(self, now: Now, timer: &Timer) -> Result<(), Stop> {
        if self.try_step(now).is_some() { Ok(()) } else { self.test_fully(now, timer) }
    }

    pub(crate) fn admits(self, now: Now, timer: &Timer) -> Result<bool, Gone> {
        match self.test(now, timer) {
            Err(Stop::Again) => Err(Gone),
            tested => Ok(tested.is_ok()),
        }
    }

    #[inline(never)]
    fn test_fully(self, now: Now, timer: &Timer) -> Result<(), Stop> {
        let Self { record, cost, .. } = self;
        match *self.rule {
            Rule::Size { max } if cost > max => Err(Refusal::Never.into()),
            Rule::Size { .. } | Rule::SlidingLog { max: UNLIMITED, .. } => Ok(()),
            Rule::SlidingLog { window, max } => self.log(window).test(max, now.elapsed, cost),
            Rule::Boosted { ref boosted, max } => {
                Ok(boosted.view(record.load_pair()?, max, now, timer).charge(cost).map(drop)?)
            }
            Rule::SlidingCounter { window, max } => {
                Ok(sliding_counter::View::new(record.load_pair()?, window, now, timer)
                    .charge(max, cost)
                    .map(drop)?)
            }
            _ => Ok(self.step_word(record.load(0)?, Bound::Max, now, timer).map(drop)?),
        }
    }

    #[inline(always)]
    pub(crate) fn charge(self, now: Now, timer: &Timer) -> Result<Receipt, Stop> {
        match self.try_step(now) {
            Some((old, (new, receipt))) if self.record.swap(0, old, new) => Ok(receipt),
            stepped => self.charge_fully(stepped.is_some(), now, timer),
        }
    }

    #[inline(never)]
    fn charge_fully(self, lost_race: bool, now: Now, timer: &Timer) -> Result<Receipt, Stop> {
        if lost_race {
            Backoff::default().pause();
        }
        self.commit(Bound::Max, now, timer)
    }

    /// Charges the cost even past the max.
    pub(crate) fn force(self, now: Now, timer: &Timer) -> Result<(), Stop> {
        self.commit(Bound::None, now, timer).map(drop)
    }

    /// The step of the kinds that have one word.
    #[inline(always)]
    fn step_word(
        self,
        word: u128,
        bound: Bound,
        now: Now,
        timer: &Timer,
    ) -> Result<Charged, Refusal> {
        match *self.rule {
            Rule::Gcra(ref gcra) if bound == Bound::None => {
                Ok((gcra.force(word, now.elapsed, self.cost), Receipt::default()))
            }
            Rule::Gcra(ref gcra) => gcra.charge(word, now.elapsed, self.cost),
            Rule::Window { ref schedule, max } => {
                schedule.open(word, now, timer).charge(bound.of(max), self.cost)
            }
            Rule::Permits { max } => Count::of(word).charge(max, 1),
            Rule::Stock { max } => Count::of(word).charge(bound.of(max), self.cost),
            Rule::Interval { every } => interval::charge(word, every, now.elapsed),
            _ => unreachable!("callers match the other kinds first"),
        }
    }

    #[inline(always)]
    fn commit(self, bound: Bound, now: Now, timer: &Timer) -> Result<Receipt, Stop> {
        let Self { record, cost, .. } = self;
        match *self.rule {
            Rule::Size { max } if cost > bound.of(max) => Err(Refusal::Never.into()),
            Rule::Size { .. } | Rule::SlidingLog { max: UNLIMITED, .. } => Ok(Receipt::default()),
            Rule::SlidingLog { window, max } => {
                self.log(window).charge((bound == Bound::Max).then_some(max), now.elapsed, cost)
            }
            Rule::SlidingCounter { window, max } => self.commit_pair(|words| {
                let view = sliding_counter::View::new(words, window, now, timer);
                let (current, receipt) = view.charge(bound.of(max), cost)?;
                let (side, previous) =
                    (sliding_counter::side(view.current.end), view.previous.word());
                let sealed =
                    words[1 - side] == previous || record.swap(1 - side, words[1 - side], previous);
                Ok((sealed && record.swap(side, words[side], current)).then_some(receipt))
            }),
            Rule::Boosted { ref boosted, max } => self.commit_pair(|words| {
                let view = boosted.view(words, max, now, timer);
                self.commit_split(
                    words,
                    if bound == Bound::Max { view.charge(cost)? } else { view.force(cost) },
                )
            }),
            _ => record.try_update(0, |word| Ok(self.step_word(word, bound, now, timer)?)),
        }
    }

    /// Repeats `attempt` on both words until it does not lose a race.
    fn commit_pair(
        self,
        attempt: impl Fn([u128; 2]) -> Result<Option<Receipt>, Stop>,
    ) -> Result<Receipt, Stop> {
        let mut backoff = Backoff::default();
        loop {
            if let Some(receipt) = attempt(self.record.load_pair()?)? {
                return Ok(receipt);
            }
            backoff.pause();
        }
    }

    fn commit_split(
        self,
        [sustained, pool]: [u128; 2],
        split: Split,
    ) -> Result<Option<Receipt>, Stop> {
        if split.pool.is_some_and(|next| !self.record.swap(1, pool, next)) {
            return Ok(None);
        }
        if split.sustained.is_none_or(|next| self.record.swap(0, sustained, next)) {
            return Ok(Some(split.receipt));
        }
        if split.pool.is_none() {
            return Ok(None);
        }
        self.record.update(1, |pool| boost::refund_pool(pool, split.receipt, self.cost))?;
        Err(Stop::Again)
    }

    /// Gives back the cost, out of a charge made at the elapsed time `charged_at`. What has expired
    /// or was reset is lost.
    pub(crate) fn refund(self, receipt: Receipt, charged_at: u64, timer: &Timer) {
        let Self { record, cost, .. } = self;
        let from_window = |index| record.update(index, |word| window::refund(word, receipt, cost));
        // A record that is gone had nothing left to give back.
        let (Ok(()) | Err(Gone)) = match *self.rule {
            // The clock is read after the word, so that no drained unit is given back.
            Rule::Gcra(ref gcra) => record.update(0, |word| {
                gcra::refund(word, gcra.window(), receipt, charged_at, timer.now().elapsed, cost)
            }),
            Rule::Window { .. } => from_window(0),
            Rule::SlidingCounter { .. } => {
                from_window(sliding_counter::side(Tally::of(receipt.0).end))
            }
            Rule::Boosted { .. } => from_window(0)
                .and_then(|()| record.update(1, |word| boost::refund_pool(word, receipt, cost))),
            Rule::SlidingLog { window, .. } => {
                self.log(window).refund(receipt, cost).map_err(|_| Gone)
            }
            Rule::Permits { .. } | Rule::Stock { .. } => {
                record.update(0, |word| Count::of(word).refund(receipt, cost))
            }
            Rule::Interval { .. } => {
                record.update(0, |word| interval::refund(word, receipt, charged_at))
            }
            Rule::Size { .. } => Ok(()),
        };
    }

    /// `None` for a limit that keeps no state.
    pub(crate) fn gauge(self, now: Now, timer: &Timer) -> Result<Option<Gauge>, Gone> {
        let record = self.record;
        Ok(Some(match *self.rule {
            Rule::Gcra(ref gcra) => gcra.gauge(record.load(0)?, now.elapsed),
            Rule::Window { ref schedule, max } => {
                schedule.open(record.load(0)?, now, timer).gauge(max)
            }
            Rule::Permits { max } | Rule::Stock { max } => {
                Gauge { max, used: Count::of(record.load(0)?).held, reset: None }
            }
            Rule::Boosted { ref boosted, max } => {
                boosted.view(record.load_pair()?, max, now, timer).gauge()
            }
            Rule::SlidingCounter { window, max } => {
                sliding_counter::View::new(record.load_pair()?, window, now, timer).gauge(max)
            }
            Rule::SlidingLog { window, max } => self.log(window).gauge(max, now.elapsed)?,
            Rule::Interval { every } => interval::gauge(record.load(0)?, every, now.elapsed),
            Rule::Size { .. } => return Ok(None),
        }))
    }

    /// Records how many alert thresholds the usage has passed, as `passed` counts them. Of racing
    /// threads, only one is told of each threshold. A window keeps its mark until it ends; stock
    /// has no window, so its mark falls with it.
    pub(crate) fn mark(
        self,
        now: Now,
        timer: &Timer,
        passed: impl Fn(Gauge) -> u8,
    ) -> Result<Option<(std::ops::Range<u8>, Gauge)>, Gone> {
        let record = self.record;
        let raise = |index: usize, word: u128, tally: Tally, gauge: Gauge| {
            let mark = passed(gauge);
            (mark <= tally.mark || record.swap(index, word, Tally { mark, ..tally }.word()))
                .then_some((tally.mark..mark, gauge))
        };
        loop {
            let marked = match *self.rule {
                Rule::Window { ref schedule, max } => {
                    let word = record.load(0)?;
                    let open = schedule.open(word, now, timer);
                    raise(0, word, open.tally, open.gauge(max))
                }
                Rule::Boosted { ref boosted, max } => {
                    let words = record.load_pair()?;
                    let view = boosted.view(words, max, now, timer);
                    raise(0, words[0], view.sustained.tally, view.gauge())
                }
                Rule::SlidingCounter { window, max } => {
                    let words = record.load_pair()?;
                    let view = sliding_counter::View::new(words, window, now, timer);
                    let side = sliding_counter::side(view.current.end);
                    raise(side, words[side], view.current, view.gauge(max))
                }
                Rule::SlidingLog { window, max } => {
                    let gauge = self.log(window).gauge(max, now.elapsed)?;
                    Some((
                        self.log(window).raise_mark(passed(gauge), now.elapsed)?..passed(gauge),
                        gauge,
                    ))
                }
                Rule::Stock { max } => Some(record.try_update(0, |word| {
                    let count = Count::of(word);
                    let gauge = Gauge { max, used: count.held, reset: None };
                    Ok::<_, Gone>((
                        count.marked(passed(gauge)).word(),
                        (count.mark..passed(gauge), gauge),
                    ))
                })?),
                _ => return Ok(None),
            };
            if marked.is_some() {
                return Ok(marked);
            }
        }
    }
}

impl Bound {
    fn of(self, max: u64) -> u64 {
        match self {
            Self::Max => max,
            Self::None => UNLIMITED,
        }
    }
}
