//! How large a policy may be: far above real use, and small enough to refuse quickly.

use crate::error::{Error, ErrorKind};

/// The most of something that a policy may have.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    most: usize,
    what: &'static str,
}

#[cfg(feature = "toml")]
pub(super) const FILE_BYTES: usize = 4 << 20;
pub(super) const PLANS: Capacity = Capacity { most: 1_000, what: "plans" };
pub(super) const LIMITS: Capacity = Capacity { most: 10_000, what: "limits" };
pub(super) const ALLOWANCES: Capacity = Capacity { most: 1_000_000, what: "plans times limits" };
pub(super) const BUCKETS: Capacity = Capacity { most: 10_000, what: "buckets" };
pub(super) const BUCKET_LIMITS: Capacity =
    Capacity { most: crate::bounds::MAX_BUCKET_LIMITS, what: "limits in one bucket" };
pub(super) const PATTERNS: Capacity = Capacity { most: 10_000, what: "route patterns" };
pub(super) const PATTERN_BYTES: Capacity = Capacity { most: 4_096, what: "bytes in a pattern" };
/// This bounds how deep a match recurses.
pub(super) const PATTERN_SEGMENTS: Capacity =
    Capacity { most: 63, what: "segments other than `**`" };
pub(super) const LABEL_BYTES: Capacity = Capacity { most: 1_024, what: "bytes in a label" };
pub(super) const HEADERS: Capacity = Capacity { most: 100, what: "extra headers" };
pub(super) const DENIALS: Capacity = Capacity { most: 10_000, what: "denials" };
pub(super) const BODY_DEPTH: Capacity = Capacity { most: 32, what: "levels in a body" };

impl Capacity {
    pub(super) fn check(self, count: usize) -> Result<(), Error> {
        let Self { most, what } = self;
        if count <= most {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Policy, format!("too many {what}: {count}; the most is {most}")))
    }
}

/// Checks the size of the plans-by-limits table.
pub(super) fn check_table(plans: usize, limits: usize) -> Result<(), Error> {
    LIMITS.check(limits)?;
    ALLOWANCES.check(plans.saturating_mul(limits))
}
