//! A refused request.

use crate::bounds::UNLIMITED;
use crate::limit::Kind;
use crate::name::Name;
use std::fmt;
use std::time::Duration;

/// A refused request, and what to do next. Nothing was charged for it.
///
/// ```
/// use ratewell::{Limit, Limiter, Reason};
///
/// let limiter = Limiter::new([Limit::daily(10).named("exports")])?;
/// drop(limiter.check_n("alice", 8)?);
///
/// let denied = limiter.check_n("alice", 3).unwrap_err();
/// assert_eq!(denied.limit(), Some("exports"));
/// assert!(denied.retry_after().is_some());
///
/// // No wait helps a cost above the max.
/// assert_eq!(limiter.check_n("alice", 11).unwrap_err().reason(), Reason::Never);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denied {
    reason: Reason,
    limit: Option<Name>,
    max: u64,
    /// The limit's, on which HTTP's status and `Retry-After` depend.
    pub(crate) kind: Option<Kind>,
}

/// Why a request was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The limit admits the same request after this wait, and not a nanosecond sooner, if nothing
    /// else happens.
    RetryAfter(Duration),
    /// The limit admits the request once a permit returns or stock is released.
    WhenFreed,
    /// The cost is more than the limit ever admits at once.
    Never,
    /// The key is new, and [`max_keys`](crate::Options::max_keys) keys have usage to remember.
    TableFull,
    /// The request lacks this subject, which one of its limits counts by.
    SubjectMissing(&'static str),
    /// As many callers as allowed already wait for the limit and key that hold it up.
    QueueFull,
    /// The shared store did not answer in time, or could not decide.
    Unavailable,
    /// Routers would disagree on what the request's path means, and so on what it is charged. See
    /// [`Route`](crate::policy::Route).
    AmbiguousPath,
}

impl Denied {
    /// A denial by `limit`, whose max in force was `max`.
    #[inline]
    pub(crate) fn by(limit: Name, kind: Kind, max: u64, reason: Reason) -> Self {
        Self { reason, limit: Some(limit), max, kind: Some(kind) }
    }

    /// The limit that refused, if one did.
    #[inline]
    pub(crate) fn name(&self) -> Option<Name> {
        self.limit
    }

    /// A denial that is no limit's doing.
    pub(crate) fn because(reason: Reason) -> Self {
        Self { reason, limit: None, max: 0, kind: None }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn with_reason(self, reason: Reason) -> Self {
        Self { reason, ..self }
    }

    /// Why the request was refused.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// How long to wait before the same request passes, where time alone helps.
    pub fn retry_after(&self) -> Option<Duration> {
        match self.reason {
            Reason::RetryAfter(wait) => Some(wait),
            _ => None,
        }
    }

    /// The name of the limit that refused, if one did.
    ///
    /// Of several, it is one that can never admit the request; else a full stock; else the one
    /// with the longest wait; else a full concurrency limit. Ties go to the first.
    pub fn limit(&self) -> Option<&'static str> {
        self.limit.map(Name::text)
    }

    /// The max that was in force for the limit that refused, if one did: the burst for GCRA, and
    /// without the pool of a boost. A limit that is unlimited but closed has none.
    pub fn max(&self) -> Option<u64> {
        self.limit.and(Some(self.max).filter(|&max| max != UNLIMITED))
    }
}

impl fmt::Display for Denied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limit = self.limit().unwrap_or_default();
        match self.reason {
            Reason::RetryAfter(wait) => {
                let wait = Duration::from_millis(wait.as_nanos().div_ceil(1_000_000) as u64);
                write!(f, "over the `{limit}` limit; retry after {wait:?}")
            }
            Reason::WhenFreed => write!(f, "the `{limit}` limit is full; retry when some is freed"),
            Reason::Never => write!(f, "the `{limit}` limit of {} can never admit this", self.max),
            Reason::TableFull => f.write_str("no room to track another key"),
            Reason::SubjectMissing(subject) => write!(f, "the request has no `{subject}`"),
            Reason::QueueFull => f.write_str("too many callers are already waiting"),
            Reason::Unavailable => f.write_str("the shared store is unavailable"),
            Reason::AmbiguousPath => f.write_str("the path is ambiguous"),
        }
    }
}

impl std::error::Error for Denied {}
