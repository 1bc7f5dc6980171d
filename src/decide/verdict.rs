//! Which limit a denial names.

use super::compiled::{CompiledPolicy, Step};
use crate::algorithm::Refusal;
use crate::denied::{Denied, Reason};
use crate::limit::Kind;
use crate::name::Name;
use std::time::Duration;

/// The kind of refusal, and then its wait.
type Rank = (u8, u64);

#[derive(Default)]
pub(crate) struct Verdict(Option<(Rank, Denied)>);

impl Verdict {
    /// Limits are added in the order of their bucket, and ties go to the first.
    #[inline]
    pub(crate) fn add(&mut self, limit: Name, kind: Kind, max: u64, refusal: Refusal) {
        let rank = match refusal {
            Refusal::Never => (3, 0),
            Refusal::WhenFreed if kind == Kind::Stock => (2, 0),
            Refusal::After(wait) => (1, wait),
            Refusal::WhenFreed => (0, 0),
        };
        if self.0.is_none_or(|(best, _)| rank > best) {
            self.0 = Some((rank, Denied::refused(limit, kind, max, refusal)));
        }
    }

    pub(super) fn admits(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub(crate) fn denial(&self) -> Option<Denied> {
        self.0.map(|(_, denied)| denied)
    }
}

impl Denied {
    #[inline]
    pub(crate) fn refused(limit: Name, kind: Kind, max: u64, refusal: Refusal) -> Self {
        let reason = match refusal {
            Refusal::After(wait) => Reason::RetryAfter(Duration::from_nanos(wait)),
            Refusal::WhenFreed => Reason::WhenFreed,
            Refusal::Never => Reason::Never,
        };
        Self::by(limit, kind, max, reason)
    }
}

impl CompiledPolicy {
    pub(crate) fn refused(&self, step: &Step, max: u64, refusal: Refusal) -> Denied {
        Denied::refused(step.name, self.spec(&step.limit).shape.kind(), max, refusal)
    }
}
