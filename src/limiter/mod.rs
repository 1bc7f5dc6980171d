//! One list of limits, for any key.

mod accounts;
mod check;

use crate::decide::{
    Bucket, Charge, CompiledPolicy, Grant, Options, Request, ShortCut, Subject, Unit,
};
use crate::denied::Denied;
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use crate::limit::Limit;
use crate::name::NameId;
use crate::policy::Policy;
use crate::report::{Stats, Usage};
use crate::status::Status;
use std::fmt;
use std::sync::Arc;

/// A list of limits that each key must pass, all or nothing. Clones share their state.
///
/// ```
/// use ratewell::{Limit, Limiter};
/// use std::time::Duration;
///
/// let limiter = Limiter::new([Limit::gcra(2, Duration::from_secs(60)), Limit::daily(1_000)])?;
///
/// assert!(limiter.check("alice").is_ok());
/// assert!(limiter.check("alice").is_ok());
/// let denied = limiter.check("alice").unwrap_err();
/// assert!(denied.retry_after() <= Some(Duration::from_secs(30)));
/// assert_eq!(limiter.usage("alice").limit("daily").unwrap().used(), 2);
/// # Ok::<(), ratewell::Error>(())
/// ```
#[derive(Clone)]
pub struct Limiter {
    pub(crate) compiled: Arc<CompiledPolicy>,
    short_cut: Option<ShortCut>,
}

impl Limiter {
    /// A limiter with the default [`Options`].
    ///
    /// # Errors
    ///
    /// If a setting is out of its range or does not fit its limit, or there are more than 64 limits.
    pub fn new(limits: impl IntoIterator<Item = Limit>) -> Result<Self, Error> {
        Self::with_options(limits, Options::new())
    }

    /// A limiter with its own clock, cap on keys or alerts.
    ///
    /// # Errors
    ///
    /// As for [`new`](Self::new), or if an option is out of its range.
    pub fn with_options(
        limits: impl IntoIterator<Item = Limit>,
        options: Options,
    ) -> Result<Self, Error> {
        Ok(Self::over(CompiledPolicy::new(Policy::of_limits(limits)?, options, false)?))
    }

    pub(crate) fn over(compiled: CompiledPolicy) -> Self {
        Self { short_cut: ShortCut::of(&compiled), compiled: Arc::new(compiled) }
    }

    fn subject(&self) -> NameId {
        self.compiled.terms().plans_by.id()
    }

    fn open(&self, key: Key<'_>, cost: u64) -> Charge {
        let mut charge = Charge::default();
        self.compiled.open_key(&key.to_buf(), cost, &mut charge);
        charge
    }

    /// What an engine would be asked for the same thing.
    pub(crate) fn request<'k>(&self, key: Key<'k>, cost: u64) -> Request<'k> {
        let bucket = Bucket(self.compiled.terms().buckets[0].name.id());
        Request::new(bucket)
            .subject(Subject(self.subject()), key)
            .cost(Unit(NameId::REQUESTS), cost)
    }

    /// Charges 1 to every limit for `key`, or to none. For a key that is already stored, it takes no
    /// lock and allocates nothing.
    ///
    /// # Errors
    ///
    /// If a limit does not admit the request, or there is no room for a new key.
    #[inline]
    pub fn check<'k>(&self, key: impl Into<Key<'k>>) -> Result<Grant<'_>, Denied> {
        self.check_n(key, 1)
    }

    /// Like [`check`](Self::check), for a request that costs `cost`. Intervals and permits take 1
    /// whatever the cost, and a cost of 0 is admitted and charges nothing.
    ///
    /// # Errors
    ///
    /// As for [`check`](Self::check).
    #[inline]
    pub fn check_n<'k>(&self, key: impl Into<Key<'k>>, cost: u64) -> Result<Grant<'_>, Denied> {
        self.check_key(key.into(), cost)
    }

    /// Checks each key at its cost, in order, and gives `answer` each place and result.
    ///
    /// The answers are those of single checks. With many keys it is faster, since it loads
    /// their records ahead of need.
    ///
    /// ```
    /// # let limiter = ratewell::Limiter::new([ratewell::Limit::daily(3)])?;
    /// let mut admitted = Vec::new();
    /// limiter.check_batch([("a", 2), ("b", 1), ("a", 2)], |_, result| admitted.push(result.is_ok()));
    /// assert_eq!(admitted, [true, true, false]);
    /// # Ok::<(), ratewell::Error>(())
    /// ```
    #[inline]
    pub fn check_batch<'s, 'k>(
        &'s self,
        requests: impl IntoIterator<Item = (impl Into<Key<'k>>, u64)>,
        answer: impl FnMut(usize, Result<Grant<'s>, Denied>),
    ) {
        let requests = requests.into_iter().map(|(key, cost)| (key.into().to_buf(), cost));
        self.check_keys(requests, answer);
    }

    /// The answer that [`check`](Self::check) would give. It charges and stores nothing.
    ///
    /// # Errors
    ///
    /// As for [`check`](Self::check).
    pub fn peek<'k>(&self, key: impl Into<Key<'k>>) -> Result<(), Denied> {
        self.peek_n(key, 1)
    }

    /// The answer that [`check_n`](Self::check_n) would give. It charges and stores nothing.
    ///
    /// # Errors
    ///
    /// As for [`check`](Self::check).
    pub fn peek_n<'k>(&self, key: impl Into<Key<'k>>, cost: u64) -> Result<(), Denied> {
        self.compiled.peek(&mut self.open(key.into(), cost))
    }

    /// Where `key` stands against each limit that keeps state.
    pub fn usage<'k>(&self, key: impl Into<Key<'k>>) -> Usage {
        self.compiled.usage_before(&mut self.open(key.into(), 1))
    }

    /// Every key that has usage to remember, in no order. It runs beside traffic and blocks none;
    /// a key that is stored or reclaimed meanwhile may be left out, or come twice.
    pub fn keys(&self) -> impl Iterator<Item = (KeyBuf, Usage)> + Send + use<> {
        Arc::clone(&self.compiled).keys(self.subject())
    }

    /// The `count` keys that use most of a limit, heaviest first. It reads every key.
    ///
    /// # Errors
    ///
    /// If no limit that keeps state has that [name](Limit::named).
    pub fn heaviest(&self, limit: &str, count: usize) -> Result<Vec<(KeyBuf, Status)>, Error> {
        self.compiled.heaviest(limit, count)
    }

    /// The keys and memory in use and, if they are [counted](Options::statistics), the decisions.
    pub fn stats(&self) -> Stats {
        self.compiled.stats(&[])
    }
}

impl fmt::Debug for Limiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limits: Vec<_> = self.compiled.terms().limits.iter().map(|spec| spec.name).collect();
        f.debug_struct("Limiter").field("limits", &limits).finish_non_exhaustive()
    }
}
