//! A lockout or a pause: the word holds the elapsed time until which a limit is closed to a key.

use super::{Refusal, halves, joined};
use crate::bounds::MAX_TIME;

pub(crate) const TAG_SHIFT: u32 = 64;

/// Nanoseconds until the limit opens, or 0.
pub(crate) fn left(word: u128, now: u64) -> u64 {
    halves(word).0.saturating_sub(now)
}

/// Closes the limit for at least `length` from `now`.
pub(crate) fn extended(word: u128, now: u64, length: u64) -> u128 {
    let (until, tag) = halves(word);
    joined(until.max(now.saturating_add(length).min(MAX_TIME)), tag)
}

/// The answer of a limit that is closed for `left` more, whose rule gave `own`.
pub(crate) fn refusal(own: Option<Refusal>, left: u64) -> Refusal {
    match own {
        Some(Refusal::Never) => Refusal::Never,
        Some(Refusal::After(wait)) => Refusal::After(wait.max(left)),
        Some(Refusal::WhenFreed) | None => Refusal::After(left),
    }
}
