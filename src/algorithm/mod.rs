//! One file for each kind of limit: (state, now, cost) to a verdict and a new state.
//!
//! Nothing here reads a clock or touches an atomic. State is one or two 128-bit words, and each
//! kind has a plain value type that owns the bits of its word.
//!
//! Every word has a tag. The store bumps it to make a compare-and-swap that is in flight fail, and
//! to void the receipts that are out. The steps here carry it along, and a new window bumps it too.

pub(crate) mod anchor;
pub(crate) mod assignment;
pub(crate) mod boost;
pub(crate) mod calendar;
pub(crate) mod closing;
pub(crate) mod count;
pub(crate) mod first_request;
pub(crate) mod gcra;
pub(crate) mod interval;
pub(crate) mod overrides;
mod rule;
pub(crate) mod sliding_counter;
pub(crate) mod sliding_log;
#[cfg(test)]
mod tests;
pub(crate) mod window;

pub(crate) use rule::{PlanRule, Rule, Swap};

/// A clock reading, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Now {
    /// Starts at [`Now::ORIGIN`], and ignores steps of the wall clock.
    pub(crate) elapsed: u64,
    /// Since the Unix epoch.
    pub(crate) wall: u64,
    /// How many times the wall clock has stepped back, modulo [`Now::ERAS`].
    pub(crate) era: u16,
}

impl Now {
    /// More than the longest window, so that restored usage can predate the process.
    pub(crate) const ORIGIN: u64 = 1 << 55;
    pub(crate) const ERAS: u16 = 1 << 10;

    /// `by` is far less than the origin.
    #[inline]
    pub(crate) fn earlier_by(self, by: u64) -> Self {
        Self { elapsed: self.elapsed - by, wall: self.wall.saturating_sub(by), ..self }
    }
}

/// What the clock remembers of its steps back.
pub(crate) trait Eras {
    /// The elapsed time at which `era` ended, or `None` if it is the present one.
    fn ended(&self, era: u16) -> Option<u64>;
}

/// Why one limit does not admit a cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Nanoseconds to wait.
    After(u64),
    WhenFreed,
    Never,
}

/// What a refund needs to know of the charge. Each kind gives the bits its own meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
// Padding before a grant's receipts would have the compiler copy them.
#[repr(C, packed(8))]
pub(crate) struct Receipt(pub(crate) u128);

/// A word's next value, and the receipt for it.
pub(crate) type Charged = (u128, Receipt);

/// Alert thresholds that a word can record as passed.
pub(crate) const MAX_MARK: u8 = 7;

/// The low `bits` bits.
const fn mask(bits: u32) -> u64 {
    (1 << bits) - 1
}

const fn halves(word: u128) -> (u64, u64) {
    (word as u64, (word >> 64) as u64)
}

const fn joined(low: u64, high: u64) -> u128 {
    low as u128 | (high as u128) << 64
}

fn saturated(value: u128) -> u64 {
    u64::try_from(value).unwrap_or(u64::MAX)
}
