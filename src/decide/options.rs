//! Settings of the process rather than of the pricing page.

use super::alert::{Alert, Alerts};
use crate::algorithm::MAX_MARK;
use crate::clock::Clock;
use crate::error::Error;
use crate::name::Name;
use std::sync::Arc;

const MAX_CAPACITY: usize = 1_000_000_000;

/// How a [`Limiter`](crate::Limiter) or an [`Engine`](crate::Engine) runs.
///
/// ```
/// use ratewell::{Limit, Limiter, Options};
///
/// let options = Options::new()
///     .max_keys(100_000)
///     .alerts([80, 100], |alert| println!("{} is at {}%", alert.key(), alert.percent()));
/// let limiter = Limiter::with_options([Limit::monthly(10_000)], options)?;
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) clock: Clock,
    pub(crate) max_keys: usize,
    pub(crate) capacity: usize,
    pub(crate) admit_when_full: bool,
    pub(crate) secret_keys: bool,
    /// Subjects to store as digests although they are not secret, because a snapshot has them so.
    pub(crate) concealed: Vec<Name>,
    /// The servers that each limit is divided among, for a Redis engine's local share.
    pub(crate) sharers: u64,
    pub(crate) statistics: Option<bool>,
    pub(crate) alerts: Option<Alerts>,
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            clock: Clock::default(),
            max_keys: 1 << 24,
            capacity: 0,
            admit_when_full: false,
            secret_keys: false,
            concealed: Vec::new(),
            sharers: 1,
            statistics: None,
            alerts: None,
        }
    }

    /// Sets the clock: a [`Clock`], or a [`ManualClock`](crate::ManualClock) in tests.
    pub fn clock(mut self, clock: impl Into<Clock>) -> Self {
        self.clock = clock.into();
        self
    }

    /// Caps the keys stored for each subject: at least 1, and 16,777,216 by default.
    ///
    /// A key with usage to remember is never evicted, so at the cap a new key is denied as
    /// [`TableFull`](crate::Reason::TableFull). Assignments, overrides, stock that is set,
    /// settlements and restored keys are stored even past the cap.
    pub fn max_keys(mut self, max_keys: usize) -> Self {
        self.max_keys = max_keys;
        self
    }

    /// At [`max_keys`](Self::max_keys), admits a new key without counting its usage.
    pub fn admit_when_full(mut self) -> Self {
        self.admit_when_full = true;
        self
    }

    /// Allocates ahead for this many keys of each subject, up to 10^9, so that storing them
    /// allocates nothing. The memory is not touched until it is used.
    pub fn capacity(mut self, keys: usize) -> Self {
        self.capacity = keys;
        self
    }

    /// Treats every key as a secret: only its digest is stored, listed and saved. A policy can
    /// mark [single subjects](crate::policy::PolicyBuilder::secret) instead.
    pub fn secret_keys(mut self) -> Self {
        self.secret_keys = true;
        self
    }

    /// Whether decisions are counted for [`Stats`](crate::Stats). By default an `Engine` counts
    /// them and a `Limiter` does not.
    pub fn statistics(mut self, count: bool) -> Self {
        self.statistics = Some(count);
        self
    }

    /// Calls `notify` when a key's usage of a window or stock limit reaches one of `percents` of
    /// its max: one to seven different values from 1 to 100.
    ///
    /// Each alert comes once for a key, limit and window; for stock, once until it falls back
    /// below. It runs on the thread that made the charge, after the commit, so keep it short.
    pub fn alerts(
        mut self,
        percents: impl IntoIterator<Item = u8>,
        notify: impl Fn(&Alert) + Send + Sync + 'static,
    ) -> Self {
        let mut percents: Vec<u8> = percents.into_iter().collect();
        percents.sort_unstable();
        percents.dedup();
        self.alerts = Some(Alerts { percents, notify: Arc::new(notify) });
        self
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        if self.max_keys == 0 {
            return Err(Error::setting("max_keys is 0; it must be at least 1"));
        }
        if self.capacity > MAX_CAPACITY {
            return Err(Error::setting(format!(
                "capacity is {}; it must be 0 to {MAX_CAPACITY}",
                self.capacity
            )));
        }
        if let Some(Alerts { percents, .. }) = &self.alerts
            && !((1..=MAX_MARK.into()).contains(&percents.len())
                && percents.iter().all(|percent| (1..=100).contains(percent)))
        {
            return Err(Error::setting(format!(
                "alerts are set at {percents:?}; give 1 to {MAX_MARK} percentages, each 1 to 100"
            )));
        }
        Ok(())
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}
