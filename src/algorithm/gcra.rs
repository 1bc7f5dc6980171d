//! GCRA: a level that drains at a steady rate.
//!
//! Time is counted in ticks chosen so that a nanosecond and a unit are both whole numbers of them,
//! which keeps 7 a minute exact. The word holds the tick at which the level reaches 0, and the rate
//! that it was written under: a bare timestamp would turn into other units when the rate changes.

use super::{Charged, Receipt, Refusal, halves, joined, mask, saturated};
use crate::bounds::UNLIMITED;
use crate::status::Gauge;

const TICK_BITS: u32 = 96;
const TICK_MASK: u128 = (1 << TICK_BITS) - 1;
/// Time takes 63 + 32 bits of the 96, and the level gets as many.
const MAX_LEVEL: u128 = 1 << 95;
const MAX_TICKS_PER_NS: u64 = 1 << 32;

/// A rate code is `digits * 10^exponent` per window. Cutting a max to 17 bits of digits loses less
/// than 1 part in 13,107.
const DIGIT_BITS: u32 = 17;
const EXPONENT_BITS: u32 = 4;
/// Set in a code whose ticks are 2^12 times longer, because its burst would not fit otherwise.
const COARSE: u32 = 1 << (DIGIT_BITS + EXPONENT_BITS);
const COARSE_SHIFT: u32 = 12;
const CODE_MASK: u32 = 2 * COARSE - 1;
const NO_CODE: u32 = u32::MAX;

pub(crate) const TAG_SHIFT: u32 = TICK_BITS + CODE_MASK.count_ones();

/// Flips the top of the low half by the tag, or flips it back. A word is stored flipped, so that a
/// swap of its low half alone fails under another tag: after a reset, or for another key.
#[inline]
fn flipped(word: u128) -> u128 {
    word ^ word >> TAG_SHIFT << (TAG_SHIFT - 64)
}

/// The same level, under the next tag.
pub(crate) fn retagged(word: u128) -> u128 {
    State(State::of(word).0.wrapping_add(1 << TAG_SHIFT)).word()
}

/// A word taken apart. Code 0 is an empty level, whatever the other bits say.
#[derive(Clone, Copy)]
struct State(u128);

impl State {
    #[inline]
    fn of(word: u128) -> Self {
        Self(flipped(word))
    }

    #[inline]
    fn word(self) -> u128 {
        flipped(self.0)
    }

    #[inline]
    fn code(self) -> u32 {
        (self.0 >> TICK_BITS) as u32 & CODE_MASK
    }

    #[inline]
    fn empty_at(self) -> u128 {
        self.0 & TICK_MASK
    }

    fn tag(self) -> u128 {
        self.0 >> TAG_SHIFT
    }

    fn with(self, code: u32, empty_at: u128) -> u128 {
        Self(self.tag() << TAG_SHIFT | u128::from(code) << TICK_BITS | empty_at).word()
    }

    /// The rate that the word was written under, and its level in that rate's ticks.
    fn level(self, window: u64, now: u64) -> Option<(Rate, u128)> {
        self.level_at((self.code() != 0).then(|| Rate::decode(self.code(), window))?, now)
    }

    /// The same, if its rate is at hand.
    fn level_at(self, rate: Rate, now: u64) -> Option<(Rate, u128)> {
        let level = self.empty_at().saturating_sub(rate.ticks_at(now));
        (level > 0).then_some((rate, level))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Rate {
    code: u32,
    per_ns: u64,
    per_unit: u64,
}

impl Rate {
    /// `max` is finite and not 0. The ticks are chosen to hold a level of `units`.
    fn new(max: u64, window: u64, units: u64) -> Self {
        let (mut digits, mut exponent) = (max, 0);
        while digits >> DIGIT_BITS != 0 {
            digits /= 10;
            exponent += 1;
        }
        let fine = Self::decode(exponent << DIGIT_BITS | digits as u32, window);
        fine.holding(fine.ticks_of(units), window)
    }

    /// The same rate, in coarse ticks if a word has no room for `level` of these.
    fn holding(self, level: u128, window: u64) -> Self {
        if level <= MAX_LEVEL { self } else { Self::decode(self.code | COARSE, window) }
    }

    fn max_of(code: u32) -> u64 {
        let exponent = (code % COARSE) >> DIGIT_BITS;
        u64::from(code % (1 << DIGIT_BITS)) * 10_u64.pow(exponent)
    }

    fn decode(code: u32, window: u64) -> Self {
        let max = Self::max_of(code);
        let (mut per_ns, mut per_unit) = (max, window);
        while per_ns > MAX_TICKS_PER_NS {
            // Rounds the rate down, and not at all for a window of whole milliseconds.
            per_unit /= 10;
            per_ns = (u128::from(max) * u128::from(per_unit) / u128::from(window)) as u64;
        }
        if code & COARSE != 0 {
            // The extra tick pays for `ticks_at` rounding the start of a charge down.
            per_unit = per_unit.div_ceil(1 << COARSE_SHIFT) + 1;
        }
        Self { code, per_ns, per_unit }
    }

    fn shift(self) -> u32 {
        if self.code & COARSE == 0 { 0 } else { COARSE_SHIFT }
    }

    fn ticks_at(self, now: u64) -> u128 {
        (u128::from(now) * u128::from(self.per_ns)) >> self.shift()
    }

    #[inline]
    fn ticks_of(self, units: u64) -> u128 {
        u128::from(units) * u128::from(self.per_unit)
    }

    /// Nanoseconds from `now` until `ticks` have drained.
    fn time_to_drain(self, ticks: u128, now: u64) -> u64 {
        if let (0, Ok(ticks)) = (self.shift(), u64::try_from(ticks)) {
            return ticks.div_ceil(self.per_ns);
        }
        let drained_at = (self.ticks_at(now) + ticks) << self.shift();
        saturated(drained_at.div_ceil(self.per_ns.into()) - u128::from(now))
    }

    /// The units in `ticks` of this rate, counted in `per_unit` parts each and rounded by `round`.
    fn rescale(self, ticks: u128, per_unit: u64, round: fn(u128, u128) -> u128) -> u128 {
        let (from, to) = (u128::from(self.per_unit), u128::from(per_unit));
        if from == to {
            return ticks;
        }
        (ticks / from).saturating_mul(to).saturating_add(round(ticks % from * to, from))
    }
}

fn div_floor(dividend: u128, divisor: u128) -> u128 {
    dividend / divisor
}

/// A max and a burst, prepared for one window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Gcra {
    /// The code of words that `try_charge` can step: none, unless a full burst fits well within the
    /// low half of a word.
    short_code: u32,
    rate: Rate,
    /// The ticks of a full burst, if it is that short.
    capacity: u64,
    /// 2^64 over the ticks in a nanosecond, so that a denial needs no division.
    reciprocal: u64,
    burst: u64,
    window: u64,
}

/// A level in terms that do not depend on this build's ticks.
#[cfg(any(test, feature = "snapshot", feature = "redis"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Level {
    /// It drains at this many units a window.
    pub(crate) rate: u64,
    pub(crate) units: u64,
    /// A part of one more unit, out of the window's nanoseconds.
    pub(crate) fraction: u64,
}

impl Gcra {
    pub(crate) fn new(max: u64, burst: Option<u64>, window: u64) -> Self {
        let burst = match (max, burst) {
            (0 | UNLIMITED, _) | (_, None) => max,
            (_, Some(burst)) => burst,
        };
        if matches!(burst, 0 | UNLIMITED) {
            return Self { short_code: NO_CODE, burst, window, ..Self::default() };
        }
        let rate = Rate::new(max, window, burst);
        let capacity = rate.ticks_of(burst);
        let short_code = if rate.shift() == 0 && capacity >> 63 == 0 { rate.code } else { NO_CODE };
        Self {
            short_code,
            rate,
            capacity: capacity as u64,
            reciprocal: u64::MAX / rate.per_ns,
            burst,
            window,
        }
    }

    /// The max that statuses report.
    #[inline]
    pub(crate) fn burst(&self) -> u64 {
        self.burst
    }

    /// Nanoseconds for `units` to drain at this rate, rounded down.
    pub(crate) fn least_time_to_drain(&self, units: u128) -> u128 {
        let ticks = units.saturating_mul(self.rate.per_unit.into());
        ticks
            .checked_div(self.rate.per_ns.into())
            .unwrap_or(0)
            .saturating_mul(1 << self.rate.shift())
    }

    pub(crate) fn window(&self) -> u64 {
        self.window
    }

    /// In 64 bits: the word's low half with `cost` added, and the level that this makes. It takes
    /// a word of this rate, if that, the tick of `now` and the result all have the same high half.
    #[inline(always)]
    fn short_step(&self, word: u128, now: u64, cost: u64) -> Option<(u64, u64)> {
        let (tick, high_tick) = halves(u128::from(now) * u128::from(self.rate.per_ns));
        let (low, high) = halves(State::of(word).0);
        if high & mask(TAG_SHIFT - 64) != u64::from(self.short_code) << (TICK_BITS - 64) | high_tick
        {
            return None;
        }
        let low = low.max(tick).checked_add(cost.checked_mul(self.rate.per_unit)?)?;
        Some((low, low - tick))
    }

    /// The common case of an admitted [`charge`](Self::charge). It changes only the low half.
    #[inline(always)]
    pub(crate) fn try_charge(&self, word: u128, now: u64, cost: u64) -> Option<Charged> {
        let (low, level) = self.short_step(word, now, cost)?;
        let next = State(joined(low, halves(word).1)).word();
        (level <= self.capacity).then_some((next, Receipt(next)))
    }

    /// The common case of a [`charge`](Self::charge) that is refused with a wait.
    #[inline]
    pub(crate) fn try_wait(&self, word: u128, now: u64, cost: u64) -> Option<u64> {
        let (_, level) = self.short_step(word, now, cost).filter(|_| cost <= self.burst)?;
        let excess = level.checked_sub(self.capacity + 1)?;
        // The product is the quotient, or 1 less.
        let (_, nearly) = halves(u128::from(excess) * u128::from(self.reciprocal));
        Some(nearly + u64::from(excess - nearly * self.rate.per_ns >= self.rate.per_ns) + 1)
    }

    /// The rate that the word was written under, and its level in that rate's ticks.
    #[inline]
    fn level(&self, word: u128, now: u64) -> Option<(Rate, u128)> {
        match State::of(word) {
            state if state.code() == 0 => None,
            state if state.code() == self.rate.code => state.level_at(self.rate, now),
            state => state.level(self.window, now),
        }
    }

    /// The word with its level draining at this rate, if that is a change.
    #[inline]
    pub(crate) fn rerated(&self, word: u128, now: u64) -> Option<u128> {
        let is_other =
            |code: u32| code != 0 && self.rate.code != 0 && (code ^ self.rate.code) & !COARSE != 0;
        (is_other(State::of(word).code()) && self.level(word, now).is_some())
            .then(|| self.force(word, now, 0))
    }

    /// A wait is at this rate, whatever the word's. It holds once the word is `rerated`.
    pub(crate) fn charge(&self, word: u128, now: u64, cost: u64) -> Result<Charged, Refusal> {
        if self.burst == UNLIMITED {
            return Ok((word, Receipt::default()));
        }
        let room = self.burst.checked_sub(cost).ok_or(Refusal::Never)?;
        let word = self.rerated(word, now).unwrap_or(word);
        if let Some((rate, level)) = self.level(word, now)
            && level > rate.ticks_of(room)
        {
            return Err(Refusal::After(rate.time_to_drain(level - rate.ticks_of(room), now)));
        }
        let next = self.force(word, now, cost);
        Ok((next, Receipt(next)))
    }

    /// Charges `cost` even past the burst.
    pub(crate) fn force(&self, word: u128, now: u64, cost: u64) -> u128 {
        let held = self.level(word, now);
        let rate = match (self.burst, held) {
            (UNLIMITED, _) | (0, None) => return word,
            (0, Some((rate, _))) => rate,
            _ => self.rate,
        };
        let level_in = |rate: Rate| {
            held.map_or(0, |(old, level)| old.rescale(level, rate.per_unit, u128::div_ceil))
                .saturating_add(rate.ticks_of(cost))
        };
        // A settlement can leave far more than the burst that the ticks were chosen for.
        let rate = rate.holding(level_in(rate), self.window);
        State::of(word).with(rate.code, rate.ticks_at(now) + level_in(rate).min(MAX_LEVEL))
    }

    pub(crate) fn gauge(&self, word: u128, now: u64) -> Gauge {
        let (used, reset) = self.level(word, now).map_or((0, 0), |(rate, level)| {
            (saturated(level.div_ceil(rate.per_unit.into())), rate.time_to_drain(level, now))
        });
        Gauge { max: self.burst, used, reset: Some(reset) }
    }
}

/// Gives back `units` of a charge made at `charged_at`, less what has drained of it since.
pub(crate) fn refund(
    word: u128,
    window: u64,
    receipt: Receipt,
    charged_at: u64,
    now: u64,
    units: u64,
) -> u128 {
    let (state, after) = (State::of(word), State::of(receipt.0));
    let (Some((rate, level)), Some((then, left))) =
        (state.level(window, now), after.level(window, now))
    else {
        return word;
    };
    if state.tag() != after.tag() {
        return word;
    }
    let mut left = then.rescale(left, rate.per_unit, div_floor);
    if rate != then {
        // The word does not say when the rate changed, so take whichever rate drains more.
        let stood = after.empty_at().saturating_sub(then.ticks_at(charged_at));
        let drained = rate.ticks_at(now).saturating_sub(rate.ticks_at(charged_at));
        left = left.min(then.rescale(stood, rate.per_unit, div_floor).saturating_sub(drained));
    }
    State(state.0 - rate.ticks_of(units).min(left).min(level)).word()
}

/// One receipt for two charges, unless the level was reset between them.
pub(super) fn merged(earlier: Receipt, later: Receipt) -> Option<Receipt> {
    (State::of(earlier.0).tag() == State::of(later.0).tag()).then_some(later)
}

pub(crate) fn is_idle(word: u128, window: u64, now: u64) -> bool {
    State::of(word).level(window, now).is_none()
}

#[cfg(any(test, feature = "snapshot"))]
pub(crate) fn export(word: u128, window: u64, now: u64) -> Option<Level> {
    let (rate, level) = State::of(word).level(window, now)?;
    let per_unit = u128::from(rate.per_unit);
    Some(Level {
        rate: Rate::max_of(rate.code),
        units: saturated(level / per_unit),
        fraction: rate.rescale(level % per_unit, window, u128::div_ceil) as u64,
    })
}

/// Sets the word to `level` as it stood `age` nanoseconds before `now`. Its rate is in range.
#[cfg(any(test, feature = "snapshot", feature = "redis"))]
pub(crate) fn import(word: u128, window: u64, level: Level, age: u64, now: u64) -> u128 {
    let rate = Rate::new(level.rate, window, level.units.saturating_add(1));
    let fraction = rate.ticks_of(level.fraction).div_ceil(window.into());
    let ticks = (rate.ticks_of(level.units) + fraction).saturating_sub(rate.ticks_at(age));
    State::of(word).with(rate.code, rate.ticks_at(now) + ticks.min(MAX_LEVEL))
}
