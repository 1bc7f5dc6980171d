//! One key's own max for one limit.

use super::mask;
use crate::bounds::{MAX_TIME, UNLIMITED};

const MAX_BITS: u32 = 51;

pub(crate) const TAG_SHIFT: u32 = MAX_BITS + MAX_TIME.count_ones();

/// A word taken apart. The default has always expired.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Override {
    pub(crate) max: u64,
    /// The wall time at which it ends; `MAX_TIME` is never.
    pub(crate) until: u64,
}

impl Override {
    pub(crate) fn of(word: u128) -> Self {
        let max = word as u64 & mask(MAX_BITS);
        Self {
            max: if max == mask(MAX_BITS) { UNLIMITED } else { max },
            until: (word >> MAX_BITS) as u64 & MAX_TIME,
        }
    }

    /// This override, under the tag of `word`.
    pub(crate) fn replacing(self, word: u128) -> u128 {
        (word >> TAG_SHIFT << TAG_SHIFT)
            + (u128::from(self.until) << MAX_BITS)
            + u128::from(self.max & mask(MAX_BITS))
    }

    pub(crate) fn max_at(self, wall: u64) -> Option<u64> {
        (wall < self.until || self.until == MAX_TIME).then_some(self.max)
    }
}
