//! Which limit a denial names.

use crate::algorithm::{Refusal, Rule};
use crate::denied::{Denied, Reason};
use crate::name::Name;
use std::time::Duration;

/// The kind of refusal, and then its wait.
type Rank = (u8, u64);

#[derive(Default)]
pub(crate) struct Verdict(Option<(Rank, Denied)>);

impl Verdict {
    /// Limits are added in the order of their bucket, and ties go to the first.
    pub(crate) fn add(&mut self, limit: Name, rule: &Rule, refusal: Refusal) {
        let rank = match (refusal, rule) {
            (Refusal::Never, _) => (3, 0),
            (Refusal::WhenFreed, Rule::Stock { .. }) => (2, 0),
            (Refusal::After(wait), _) => (1, wait),
            (Refusal::WhenFreed, _) => (0, 0),
        };
        if self.0.is_none_or(|(best, _)| rank > best) {
            let denied = Denied::refused(limit, rule.max(), refusal);
            self.0 = Some((rank, denied.by_size(matches!(rule, Rule::Size { .. }))));
        }
    }

    #[inline]
    pub(crate) fn denial(&self) -> Option<Denied> {
        self.0.map(|(_, denied)| denied)
    }
}

impl Denied {
    #[inline]
    pub(crate) fn refused(limit: Name, max: u64, refusal: Refusal) -> Self {
        let reason = match refusal {
            Refusal::After(wait) => Reason::RetryAfter(Duration::from_nanos(wait)),
            Refusal::WhenFreed => Reason::WhenFreed,
            Refusal::Never => Reason::Never,
        };
        Self::by(limit, max, reason)
    }
}
