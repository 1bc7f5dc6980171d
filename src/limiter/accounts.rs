//! What an application sets for single keys.

use super::Limiter;
use crate::clock::unix_seconds;
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use std::time::{Duration, SystemTime};

/// Pauses, overrides, anchors and stock of single keys.
impl Limiter {
    /// Denies `key` everything for `duration` from now, as when a server has sent Retry-After.
    /// This can lengthen a pause, and never shortens one.
    ///
    /// It closes every limit that counts per key, and [`reset_key`](Self::reset_key) opens them. If
    /// there is none, it closes the global ones, and [`reset`](Self::reset) opens each.
    ///
    /// ```
    /// use ratewell::{Limit, Limiter};
    /// use std::time::Duration;
    ///
    /// let upstream = Limiter::new([Limit::gcra(100, Duration::from_secs(1))])?;
    /// upstream.pause("api.example.com", Duration::from_secs(30));
    /// let denied = upstream.check("api.example.com").unwrap_err();
    /// assert!(denied.retry_after() > Some(Duration::from_secs(20)));
    /// # Ok::<(), ratewell::Error>(())
    /// ```
    pub fn pause<'k>(&self, key: impl Into<Key<'k>>, duration: Duration) {
        let (compiled, key) = (&self.compiled, KeyBuf::new(key));
        let specs = &compiled.terms().limits;
        let per_key = specs.iter().any(|spec| spec.subject.is_some() && !spec.shadow);
        for (limit, _) in
            compiled.limits.iter().zip(specs).filter(|(_, spec)| spec.subject.is_some() || !per_key)
        {
            // It fails only when the process is out of memory, and then no new key is admitted.
            _ = compiled.pause(limit, key, duration);
        }
    }

    /// Gives one key its own max for a limit, for good or `until` an instant. For GCRA it moves the
    /// burst too, unless one was set.
    ///
    /// # Errors
    ///
    /// If no limit has that [name](crate::Limit::named), it is an interval or a size, or `max` is
    /// out of its range.
    pub fn set_override<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error> {
        self.compiled.set_override(limit, KeyBuf::new(key), Some((max, until)))
    }

    /// Puts a key back on the limit's own max.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that [name](crate::Limit::named).
    pub fn remove_override<'k>(&self, limit: &str, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.compiled.set_override(limit, KeyBuf::new(key), None)
    }

    /// Stores a key's [billing anchor](crate::Limit::anchor_billing), cut to whole seconds. A
    /// period that is in use keeps its end, so this forgives nothing.
    ///
    /// # Errors
    ///
    /// If no limit has billing periods.
    pub fn set_anchor<'k>(&self, key: impl Into<Key<'k>>, anchor: SystemTime) -> Result<(), Error> {
        if self.compiled.anchors.is_none() {
            return Err(Error::setting(
                "no limit has billing periods; see `Limit::anchor_billing`",
            ));
        }
        self.compiled.set_anchor(KeyBuf::new(key), Some(unix_seconds(anchor)))
    }

    /// Forgets a key's billing anchor, which puts it back on the ordinary periods.
    pub fn remove_anchor<'k>(&self, key: impl Into<Key<'k>>) {
        // Only storing an anchor can fail.
        let _ = self.compiled.set_anchor(KeyBuf::new(key), None);
    }

    /// Frees `amount` of the stock that `key` holds, or all of it if that is less.
    ///
    /// # Errors
    ///
    /// If no stock limit has that [name](crate::Limit::named), which is `stock` by default.
    pub fn release<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        amount: u64,
    ) -> Result<(), Error> {
        self.compiled.release(limit, KeyBuf::new(key), amount)
    }

    /// Sets the stock that `key` holds, as after a recount. It may be over the max.
    ///
    /// # Errors
    ///
    /// If no stock limit has that [name](crate::Limit::named), or `held` is 2^53 or more.
    pub fn set_stock<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        held: u64,
    ) -> Result<(), Error> {
        self.compiled.set_stock(limit, KeyBuf::new(key), held)
    }

    /// Forgets the usage of one limit by `key`, and ends its lockout or pause. Grants from before
    /// give nothing back to it.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that [name](crate::Limit::named).
    pub fn reset<'k>(&self, limit: &str, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.compiled.stateful(limit).map(|(limit, _)| self.compiled.reset(limit, KeyBuf::new(key)))
    }

    /// Like [`reset`](Self::reset), for every limit that counts per key.
    pub fn reset_key<'k>(&self, key: impl Into<Key<'k>>) {
        self.compiled.reset_key(self.subject(), KeyBuf::new(key));
    }
}
