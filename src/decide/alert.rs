//! Telling the application that a key nears a limit.

use crate::bounds::UNLIMITED;
use crate::key::KeyBuf;
use crate::status::{Gauge, Status};
use std::fmt;
use std::sync::Arc;

/// A key has reached a share of a limit. See [`Options::alerts`](crate::Options::alerts).
#[derive(Clone, Debug)]
pub struct Alert {
    pub(super) key: KeyBuf,
    pub(super) percent: u8,
    pub(super) status: Status,
}

impl Alert {
    /// The key, as a digest if it is secret.
    pub fn key(&self) -> &KeyBuf {
        &self.key
    }

    /// The threshold that was reached.
    pub fn percent(&self) -> u8 {
        self.percent
    }

    /// The limit, and where the key stands against it.
    pub fn status(&self) -> &Status {
        &self.status
    }
}

#[derive(Clone)]
pub(crate) struct Alerts {
    /// Ascending, and not empty.
    pub(crate) percents: Vec<u8>,
    pub(crate) notify: Arc<dyn Fn(&Alert) + Send + Sync>,
}

/// The least usage that reaches `percent` of a finite `max`.
fn threshold(max: u64, percent: u8) -> u64 {
    (u128::from(max) * u128::from(percent)).div_ceil(100).max(1) as u64
}

impl Alerts {
    /// How many thresholds the usage has reached.
    pub(super) fn passed(&self, Gauge { max, used, .. }: Gauge) -> u8 {
        let is_reached = |&&percent: &&u8| max != UNLIMITED && used >= threshold(max, percent);
        self.percents.iter().take_while(is_reached).count() as u8
    }

    /// The most of `max` that can be used with no alert.
    pub(super) fn most_without_any(&self, max: u64) -> u64 {
        if max == UNLIMITED { max } else { threshold(max, self.percents[0]) - 1 }
    }
}

impl fmt::Debug for Alerts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.percents.fmt(f)
    }
}
