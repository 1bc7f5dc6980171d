//! Why the store did not do what it was asked.

use crate::algorithm::Refusal;

/// The record was reclaimed, so its key had nothing to remember. Look the key up again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gone;

/// There is no room or no memory for another key, or for a longer log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Full;

/// Why a limit was not charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Refused(Refusal),
    /// Another thread came between. Start over.
    Again,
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
