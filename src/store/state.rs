//! One key's state in one limit: each kind's pure steps, joined to a record's words.

use super::keyed::Store;
use super::log::Log;
use super::record::Record;
use super::stop::{Gone, Stop};
use crate::algorithm::boost::{self, Split};
use crate::algorithm::count::Count;
use crate::algorithm::window::{self, Open, Schedule, Tally};
use crate::algorithm::{
    Now, Receipt, Refusal, Rule, Swap, first_request, gcra, interval, sliding_counter,
};
use crate::bounds::UNLIMITED;
use crate::clock::Timer;
use crate::status::Gauge;
use crate::sync::Backoff;
use std::ops::Range;

#[derive(Clone, Copy)]
pub(crate) struct State<'a> {
    pub(crate) rule: &'a Rule,
    store: &'a Store,
    /// Starts at the limit's first word.
    record: Record<'a>,
    /// The customer's billing anchor.
    anchor: Option<u64>,
    timer: &'a Timer,
}

/// Whether a charge may be refused.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bound {
    Max,
    None,
}

impl Bound {
    fn of(self, max: u64) -> u64 {
        if self == Self::Max { max } else { UNLIMITED }
    }
}

impl<'a> State<'a> {
    /// The limit's words begin at `first`, in a record of `store`.
    #[inline]
    pub(crate) fn new(
        rule: &'a Rule,
        store: &'a Store,
        record: Record<'a>,
        first: usize,
        anchor: Option<u64>,
        timer: &'a Timer,
    ) -> Self {
        Self { rule, store, record: record.starting_at(first), anchor, timer }
    }

    fn log(&self, window: u64) -> Log<'a> {
        Log::new(self.record, 0, &self.store.rings, window)
    }

    fn window(&self, schedule: &Schedule, word: u128, now: Now) -> Open {
        match self.rule {
            Rule::Billing { .. } => schedule.open_from(self.anchor, word, now, self.timer),
            _ => schedule.open(word, now, self.timer),
        }
    }

    /// Whether the limit admits `cost`, and the swap that charges it, if one swap does. If not, it
    /// takes `charge`. Nothing is written.
    pub(crate) fn test(&self, now: Now, cost: u64) -> Result<Option<Swap>, Stop> {
        let (record, timer) = (self.record, self.timer);
        match *self.rule {
            Rule::Size { max } if cost > max => return Err(Refusal::Never.into()),
            Rule::Size { .. } | Rule::SlidingLog { max: UNLIMITED, .. } => {}
            Rule::SlidingLog { window, max } => self.log(window).test(max, now.elapsed, cost)?,
            Rule::Boosted { ref boosted, max } => {
                boosted.view(record.load_pair()?, max, now, timer).charge(cost)?;
            }
            Rule::SlidingCounter { window, max } => {
                sliding_counter::View::new(record.load_pair()?, window, now, timer)
                    .charge(max, cost)?;
            }
            _ => return self.test_word(now, cost).map(Some),
        }
        Ok(None)
    }

    /// Charges `cost` if the limit admits it, however many threads come between.
    #[inline]
    pub(crate) fn charge(&self, now: Now, cost: u64) -> Result<Receipt, Stop> {
        self.commit(Bound::Max, now, cost)
    }

    /// Charges `cost` even past the max.
    pub(crate) fn force(&self, now: Now, cost: u64) -> Result<(), Stop> {
        self.commit(Bound::None, now, cost).map(drop)
    }

    /// Has a GCRA level that was written under another rate drain at this one from now on.
    #[inline]
    pub(crate) fn rerate(&self, now: Now) -> Result<(), Gone> {
        let (Rule::Gcra(gcra), false) = (self.rule, self.record.is_vacant()) else { return Ok(()) };
        self.record.update(0, |word| gcra.rerated(word, now.elapsed).unwrap_or(word))
    }

    /// `test`, for the kinds that have one word.
    #[inline]
    pub(crate) fn test_word(&self, now: Now, cost: u64) -> Result<Swap, Stop> {
        self.step_word(Bound::Max, now, cost)
    }

    #[inline(always)]
    fn step_word(&self, bound: Bound, now: Now, cost: u64) -> Result<Swap, Stop> {
        let word = self.record.load(0)?;
        let charged = match *self.rule {
            Rule::Gcra(ref gcra) if bound == Bound::None => {
                (gcra.force(word, now.elapsed, cost), Receipt::default())
            }
            Rule::Gcra(ref gcra) => gcra.charge(word, now.elapsed, cost)?,
            Rule::Window { ref schedule, max } | Rule::Billing { ref schedule, max } => {
                self.window(schedule, word, now).charge(bound.of(max), cost)?
            }
            Rule::FirstRequest { window, max } => {
                first_request::Window::of(word).charge(window, bound.of(max), now.elapsed, cost)?
            }
            Rule::Permits { max } => Count::of(word).charge(max, 1)?,
            Rule::Stock { max } => Count::of(word).charge(bound.of(max), cost)?,
            Rule::Interval { every } => interval::charge(word, every, now.elapsed)?,
            _ => unreachable!("callers match the other kinds first"),
        };
        Ok(Swap::whole(0, word, charged))
    }

    fn commit(&self, bound: Bound, now: Now, cost: u64) -> Result<Receipt, Stop> {
        let (record, timer) = (self.record, self.timer);
        let mut backoff = Backoff::default();
        loop {
            let committed = match *self.rule {
                Rule::Size { .. } | Rule::SlidingLog { max: UNLIMITED, .. } => {
                    Some(Receipt::default())
                }
                Rule::SlidingLog { window, max } => Some(self.log(window).charge(
                    (bound == Bound::Max).then_some(max),
                    now.elapsed,
                    cost,
                )?),
                Rule::SlidingCounter { window, max } => {
                    let words = record.load_pair()?;
                    let view = sliding_counter::View::new(words, window, now, timer);
                    let (current, receipt) = view.charge(bound.of(max), cost)?;
                    let (side, previous) =
                        (sliding_counter::side(view.current.end), view.previous.word());
                    let sealed = words[1 - side] == previous
                        || record.swap(1 - side, words[1 - side], previous);
                    (sealed && record.swap(side, words[side], current)).then_some(receipt)
                }
                Rule::Boosted { ref boosted, max } => {
                    let words = record.load_pair()?;
                    let view = boosted.view(words, max, now, timer);
                    let split =
                        if bound == Bound::Max { view.charge(cost)? } else { view.force(cost) };
                    self.commit_split(words, split, cost)?
                }
                _ => {
                    let swap = self.step_word(bound, now, cost)?;
                    record.swap(0, swap.old, swap.new).then_some(swap.receipt)
                }
            };
            match committed {
                Some(receipt) => return Ok(receipt),
                None => backoff.pause(),
            }
        }
    }

    fn commit_split(
        &self,
        [sustained, pool]: [u128; 2],
        split: Split,
        cost: u64,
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
        self.record.update(1, |pool| boost::refund_pool(pool, split.receipt, cost))?;
        Err(Stop::Again)
    }

    /// Gives back `units` of a charge made at the elapsed time `charged_at`. What has expired or
    /// was reset is lost.
    #[inline]
    pub(crate) fn refund(&self, receipt: Receipt, charged_at: u64, units: u64) {
        let record = self.record;
        let from_window = |index| record.update(index, |word| window::refund(word, receipt, units));
        // A record that is gone had nothing left to give back.
        let (Ok(()) | Err(Gone)) = match *self.rule {
            // The clock is read after the word, so that no drained unit is given back.
            Rule::Gcra(ref gcra) => record.update(0, |word| {
                gcra::refund(
                    word,
                    gcra.window(),
                    receipt,
                    charged_at,
                    self.timer.now().elapsed,
                    units,
                )
            }),
            Rule::Window { .. } | Rule::Billing { .. } => from_window(0),
            Rule::FirstRequest { .. } => {
                record.update(0, |word| first_request::Window::of(word).refund(receipt, units))
            }
            Rule::SlidingCounter { .. } => {
                from_window(sliding_counter::side(Tally::of(receipt.0).end))
            }
            Rule::Boosted { .. } => from_window(0)
                .and_then(|()| record.update(1, |word| boost::refund_pool(word, receipt, units))),
            Rule::SlidingLog { window, .. } => {
                self.log(window).refund(receipt, units).map_err(|_| Gone)
            }
            Rule::Permits { .. } | Rule::Stock { .. } => {
                record.update(0, |word| Count::of(word).refund(receipt, units))
            }
            Rule::Interval { .. } => {
                record.update(0, |word| interval::refund(word, receipt, charged_at))
            }
            Rule::Size { .. } => Ok(()),
        };
    }

    /// `None` for a limit that keeps no state.
    pub(crate) fn gauge(&self, now: Now) -> Result<Option<Gauge>, Gone> {
        let (record, timer) = (self.record, self.timer);
        Ok(Some(match *self.rule {
            Rule::Gcra(ref gcra) => gcra.gauge(record.load(0)?, now.elapsed),
            Rule::Window { ref schedule, max } | Rule::Billing { ref schedule, max } => {
                self.window(schedule, record.load(0)?, now).gauge(max)
            }
            Rule::FirstRequest { max, .. } => {
                first_request::Window::of(record.load(0)?).gauge(max, now.elapsed)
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

    /// Lowers the mark of stock whose max has risen, so that the next threshold alerts again.
    pub(crate) fn rearm(&self, passed: impl Fn(Gauge) -> u8) -> Result<(), Gone> {
        let Rule::Stock { max } = *self.rule else { return Ok(()) };
        self.record.update(0, |word| {
            let count = Count::of(word);
            count
                .marked(count.mark.min(passed(Gauge { max, used: count.held, reset: None })))
                .word()
        })
    }

    /// Records how many alert thresholds the usage has passed, as `passed` counts them, and returns
    /// those that are new. Of racing threads, only one is told of each. A window keeps its mark
    /// until it ends; stock has no window, so its mark falls with it.
    pub(crate) fn mark(
        &self,
        now: Now,
        passed: impl Fn(Gauge) -> u8,
    ) -> Result<Option<(Range<u8>, Gauge)>, Gone> {
        let (record, timer) = (self.record, self.timer);
        let raise = |index: usize, word: u128, tally: Tally, gauge: Gauge| {
            let mark = passed(gauge);
            (mark <= tally.mark || record.swap(index, word, Tally { mark, ..tally }.word()))
                .then_some((tally.mark..mark, gauge))
        };
        loop {
            let marked = match *self.rule {
                Rule::Window { ref schedule, max } | Rule::Billing { ref schedule, max } => {
                    let word = record.load(0)?;
                    let open = self.window(schedule, word, now);
                    raise(0, word, open.tally, open.gauge(max))
                }
                Rule::FirstRequest { max, .. } => Some(record.try_update(0, |word| {
                    let old = first_request::Window::of(word);
                    let gauge = old.gauge(max, now.elapsed);
                    let new = old.with(old.end, old.count, old.mark.max(passed(gauge)));
                    Ok::<_, Gone>((new.word(), (old.mark..new.mark, gauge)))
                })?),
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
