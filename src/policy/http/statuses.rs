//! The HTTP statuses that a limit counts as a success.

use crate::error::Error;
use crate::limit::{Kind, Limit};
use std::ops::RangeInclusive;

const VALID: RangeInclusive<u16> = 100..=599;

/// A set of statuses, as a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Statuses([u128; 5]);

impl Statuses {
    pub(crate) fn successes_of(limit: &Limit) -> Result<Self, Error> {
        // A form that creates something usually answers with a redirect.
        let end = if limit.kind == Kind::Stock { 400 } else { 300 };
        let listed = limit.success.clone().unwrap_or_else(|| (200..end).chain([101]).collect());
        if listed.is_empty() {
            return Err(Error::setting("`success` must name at least one status"));
        }
        let mut set = Self::default();
        for status in listed {
            if !VALID.contains(&status) {
                return Err(Error::setting(format!("a status is 100 to 599, not {status}")));
            }
            set.0[usize::from(status / 128)] |= 1 << (status % 128);
        }
        Ok(set)
    }

    #[cfg(any(feature = "actix", feature = "cli", feature = "tower"))]
    #[inline]
    pub(crate) fn contains(&self, status: u16) -> bool {
        self.0.get(usize::from(status / 128)).is_some_and(|bits| bits >> (status % 128) & 1 == 1)
    }
}
