//! A valid policy.

use super::http::HttpSpec;
use super::index::Index;
use super::route::{Routed, Router};
use super::spec::Spec;
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use crate::name::Name;
use std::sync::Arc;

/// The subject that limits count per, and plans are assigned to, unless another is set.
pub(super) const KEY: &str = "key";
/// The subject that needs no value.
pub(super) const GLOBAL: &str = "global";
/// The unit that limits count unless another is set.
pub(super) const REQUESTS: &str = "requests";
/// The bucket that takes what no route matches, and the plan of a policy that names none.
pub(super) const DEFAULT: &str = "default";

/// A pricing page: plans, limits, buckets and routes. Cheap to clone.
///
/// Make one with [`builder`](Self::builder) or, with the `toml` feature, read one from a file. It
/// displays as a table of its limits by its plans.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy(pub(crate) Arc<Terms>);

/// What a valid policy says.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Terms {
    /// Never empty; the first is the default.
    pub(crate) plans: Vec<Name>,
    pub(crate) plans_by: Name,
    /// Subjects whose values must never be shown or stored in the clear, and their combinations.
    pub(crate) secret: Vec<Name>,
    pub(crate) limits: Vec<Spec>,
    pub(crate) buckets: Vec<BucketSpec>,
    pub(crate) default_bucket: usize,
    /// Every subject in use, once each: `plans_by`, then those of the limits, then combinations.
    pub(crate) subjects: Vec<Name>,
    /// Every unit in use, once each: `requests`, then those of the limits. Routes cost no other.
    pub(crate) units: Vec<Name>,
    pub(crate) http: HttpSpec,
    pub(super) router: Router,
    pub(super) plan_index: Index,
    pub(super) limit_index: Index,
    pub(super) bucket_index: Index,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct BucketSpec {
    pub(crate) name: Name,
    /// Places in `Terms::limits`, each at most once, and at most `MAX_BUCKET_LIMITS` of them.
    pub(crate) limits: Vec<usize>,
}

impl Policy {
    /// The subject that a limit counts per, or `None` for a global limit or a size.
    ///
    /// # Errors
    ///
    /// If the policy has no such limit.
    pub fn subject_of(&self, limit: &str) -> Result<Option<&'static str>, Error> {
        Ok(self.0.limits[self.0.limit(limit)?].subject.map(Name::text))
    }

    /// A key of `subject` in a form fit for a log: its digest if the policy marks the subject
    /// [secret](super::PolicyBuilder::secret), as listings show it, and else the key itself.
    ///
    /// ```
    /// let policy = ratewell::Policy::builder().secret("key").build()?;
    /// assert!(!policy.redact("key", "sk-1234").to_string().contains("sk-1234"));
    /// assert_eq!(policy.redact("user", "alice").to_string(), "alice");
    /// # Ok::<(), ratewell::Error>(())
    /// ```
    pub fn redact<'k>(&self, subject: &str, key: impl Into<Key<'k>>) -> KeyBuf {
        let key = KeyBuf::new(key);
        let is_secret = self.0.secret.iter().any(|secret| secret.matches(subject));
        if is_secret { key.concealed() } else { key }
    }
}

// The look-ups ignore letter case, and allocate only to report a name that is not there.
impl Terms {
    /// The place of a plan in `plans`.
    pub(crate) fn plan(&self, name: &str) -> Result<usize, Error> {
        self.plan_index.find(name)
    }

    /// The place of a limit in `limits`.
    pub(crate) fn limit(&self, name: &str) -> Result<usize, Error> {
        self.limit_index.find(name)
    }

    /// The place of a bucket in `buckets`.
    pub(crate) fn bucket(&self, name: &str) -> Result<usize, Error> {
        self.bucket_index.find(name)
    }

    /// Whether a request's method and path can matter.
    #[cfg(any(feature = "tower", feature = "actix"))]
    pub(crate) fn has_routes(&self) -> bool {
        !self.router.is_empty()
    }

    /// Where a request goes. `path` may have a query. Takes no lock, and allocates only for a path
    /// of over 500 bytes that has to be rewritten.
    #[inline]
    pub(crate) fn route(&self, method: &str, path: &str) -> Routed<'_> {
        self.router.find(method, path)
    }
}
