//! A customer's billing anchor, in seconds since the Unix epoch: the word holds it plus 1, or 0.

use super::{halves, joined};

pub(crate) const TAG_SHIFT: u32 = 64;

pub(crate) fn of(word: u128) -> Option<u64> {
    halves(word).0.checked_sub(1)
}

pub(crate) fn set(word: u128, anchor: Option<u64>) -> u128 {
    joined(anchor.map_or(0, |anchor| anchor + 1), halves(word).1)
}
