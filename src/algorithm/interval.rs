//! One request, then a pause: the word holds when the last one was admitted, or 0.

use super::{Charged, Receipt, Refusal, halves, joined};
use crate::status::Gauge;

pub(crate) const TAG_SHIFT: u32 = 64;

pub(crate) fn last(word: u128) -> Option<u64> {
    Some(halves(word).0).filter(|&last| last != 0)
}

pub(crate) fn with_last(word: u128, last: u64) -> u128 {
    joined(last, halves(word).1)
}

/// Nanoseconds until the pause is over.
pub(crate) fn wait(word: u128, every: u64, now: u64) -> u64 {
    last(word).map_or(0, |last| (last + every).saturating_sub(now))
}

pub(crate) fn charge(word: u128, every: u64, now: u64) -> Result<Charged, Refusal> {
    match wait(word, every, now) {
        0 => Ok((with_last(word, now), Receipt(word))),
        wait => Err(Refusal::After(wait)),
    }
}

/// Puts back the word from before a charge made at `charged_at`, if that is still the last one.
pub(crate) fn refund(word: u128, receipt: Receipt, charged_at: u64) -> u128 {
    if word == with_last(receipt.0, charged_at) { receipt.0 } else { word }
}

pub(crate) fn gauge(word: u128, every: u64, now: u64) -> Gauge {
    let wait = wait(word, every, now);
    Gauge { max: 1, used: u64::from(wait > 0), reset: Some(wait) }
}
