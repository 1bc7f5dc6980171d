//! What an application sets for single keys.

use super::Engine;
use crate::clock::{unix_nanos, unix_seconds};
use crate::decide::{Plan, Subject};
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use std::time::{Duration, SystemTime};

/// Plans, overrides and stock of single keys. Each call costs about as much as a check. A global
/// limit has one count, so it ignores the key: pass `()`.
impl Engine {
    /// Puts a key of the `plans_by` subject on `plan` now. Its usage carries over, and an
    /// assignment that is still pending is cancelled.
    ///
    /// # Errors
    ///
    /// If a reload has removed the plan.
    pub fn assign<'k>(&self, key: impl Into<Key<'k>>, plan: Plan) -> Result<(), Error> {
        self.assign_from(key, plan, SystemTime::UNIX_EPOCH)
    }

    /// Like [`assign`](Self::assign), from a later instant, such as the end of a billing period.
    ///
    /// # Errors
    ///
    /// If a reload has removed the plan.
    pub fn assign_from<'k>(
        &self,
        key: impl Into<Key<'k>>,
        plan: Plan,
        from: SystemTime,
    ) -> Result<(), Error> {
        self.compiled().assign(KeyBuf::new(key), Some((plan.0, unix_nanos(from))))
    }

    /// Forgets a key's assignments, which puts it on the first plan and lets it be reclaimed.
    pub fn unassign<'k>(&self, key: impl Into<Key<'k>>) {
        // Only storing a plan can fail.
        let _ = self.compiled().assign(KeyBuf::new(key), None);
    }

    /// Stores the [billing anchor](crate::Limit::anchor_billing) of a key of the `plans_by` subject,
    /// cut to whole seconds. A period that is in use keeps its end, so this forgives nothing.
    ///
    /// # Errors
    ///
    /// If there is no memory for the key.
    pub fn set_anchor<'k>(&self, key: impl Into<Key<'k>>, anchor: SystemTime) -> Result<(), Error> {
        self.compiled().set_anchor(KeyBuf::new(key), Some(unix_seconds(anchor)))
    }

    /// Forgets a key's billing anchor, which puts it back on the ordinary periods.
    pub fn remove_anchor<'k>(&self, key: impl Into<Key<'k>>) {
        // Only storing an anchor can fail.
        let _ = self.compiled().set_anchor(KeyBuf::new(key), None);
    }

    /// Closes a limit to one key for `duration` from now: it denies every request that has a cost
    /// in it. This can lengthen a pause or a lockout, and never shortens one; a
    /// [reset](Self::reset) ends it.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that name.
    pub fn pause<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        duration: Duration,
    ) -> Result<(), Error> {
        let compiled = self.compiled();
        compiled.pause(compiled.stateful(limit)?.0, KeyBuf::new(key), duration)
    }

    /// Gives one key its own max for a limit, whatever its plan, for good or `until` an instant.
    /// For GCRA it moves the burst too, unless one was set.
    ///
    /// # Errors
    ///
    /// If the policy has no such limit, it is an interval or a size, or `max` is out of its range.
    pub fn set_override<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error> {
        self.compiled().set_override(limit, KeyBuf::new(key), Some((max, until)))
    }

    /// Puts a key back on its plan's max.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that name.
    pub fn remove_override<'k>(&self, limit: &str, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.compiled().set_override(limit, KeyBuf::new(key), None)
    }

    /// Frees `amount` of the stock that `key` holds, or all of it if that is less.
    ///
    /// # Errors
    ///
    /// If no stock limit has that name.
    pub fn release<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        amount: u64,
    ) -> Result<(), Error> {
        self.compiled().release(limit, KeyBuf::new(key), amount)
    }

    /// Sets the stock that `key` holds, as after a recount. It may be over the max.
    ///
    /// # Errors
    ///
    /// If no stock limit has that name, or `held` is 2^53 or more.
    pub fn set_stock<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        held: u64,
    ) -> Result<(), Error> {
        self.compiled().set_stock(limit, KeyBuf::new(key), held)
    }

    /// Forgets the usage of one limit by `key`, and ends its lockout or pause. Grants from before
    /// give nothing back to it.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that name.
    pub fn reset<'k>(&self, limit: &str, key: impl Into<Key<'k>>) -> Result<(), Error> {
        let compiled = self.compiled();
        compiled.stateful(limit).map(|(limit, _)| compiled.reset(limit, KeyBuf::new(key)))
    }

    /// Like [`reset`](Self::reset), for every limit that counts per `subject`. The key's plan and
    /// overrides stay.
    pub fn reset_key<'k>(&self, subject: Subject, key: impl Into<Key<'k>>) {
        self.compiled().reset_key(subject.0, KeyBuf::new(key));
    }
}
