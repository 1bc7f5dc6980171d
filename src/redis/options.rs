//! How an engine reaches Redis, and what it does without it.

use crate::clock::ManualClock;
use crate::error::Error;
use std::fmt;
use std::time::Duration;

/// Where Redis is, and how an [`Engine`](super::Engine) uses it.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) urls: Vec<String>,
    pub(super) is_cluster: bool,
    pub(super) prefix: String,
    pub(super) timeout: Duration,
    pub(super) outage: Outage,
    pub(super) denial_cache: Duration,
    pub(super) permit_lease: Duration,
    pub(super) leased: Vec<String>,
    pub(super) clock: Option<ManualClock>,
    pub(super) secret_keys: bool,
}

/// The answer while Redis is slow or gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// Denies every request that has a limit, as [`Unavailable`](crate::Reason::Unavailable).
    Deny,
    /// Admits every request, and counts nothing.
    Admit,
    /// Decides in this process, on its share of each limit among this many servers.
    LocalShare(u32),
}

impl Options {
    /// A single node, such as `redis://:password@host:6379/0`.
    pub fn new(url: &str) -> Self {
        Self { is_cluster: false, ..Self::cluster([url]) }
    }

    /// A cluster, found through any of these nodes.
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            urls: urls.into_iter().map(|url| url.as_ref().to_owned()).collect(),
            is_cluster: true,
            prefix: "ratewell".into(),
            timeout: Duration::from_millis(250),
            outage: Outage::Deny,
            denial_cache: Duration::from_millis(100),
            permit_lease: Duration::from_secs(15),
            leased: Vec::new(),
            clock: None,
            secret_keys: false,
        }
    }

    /// Starts every key with this, `ratewell` by default. Engines with one prefix share a budget.
    pub fn prefix(mut self, prefix: &str) -> Self {
        self.prefix = prefix.to_owned();
        self
    }

    /// How long a call to Redis may take, sending it again included: 1 ms to 1 minute, and 250 ms
    /// by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The answer when a call fails or times out. The default is [`Outage::Deny`].
    pub fn outage(mut self, outage: Outage) -> Self {
        self.outage = outage;
        self
    }

    /// How long the same request is denied again without asking Redis, but never past its retry
    /// time: 0 to 1 minute, and 100 ms by default.
    pub fn denial_cache(mut self, time: Duration) -> Self {
        self.denial_cache = time;
        self
    }

    /// How long a permit outlives a server that dies holding it: 100 ms to 1 hour, and 15 s by
    /// default. A live holder renews it three times in that span.
    pub fn permit_lease(mut self, lease: Duration) -> Self {
        self.permit_lease = lease;
        self
    }

    /// Takes a `gcra`, `calendar` or `fixed` limit from Redis in blocks, and spends them in this
    /// process. A request does so if all its limits are leased.
    pub fn leased(mut self, limit: &str) -> Self {
        self.leased.push(limit.to_owned());
        self
    }

    /// Uses this clock's wall time in place of the server's, for tests.
    pub fn clock(mut self, clock: &ManualClock) -> Self {
        self.clock = Some(clock.clone());
        self
    }

    /// Treats every key as a secret: only its digest reaches Redis.
    pub fn secret_keys(mut self) -> Self {
        self.secret_keys = true;
        self
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        let millis = Duration::from_millis;
        for (name, value, least, most) in [
            ("timeout", self.timeout, 1, 60_000),
            ("denial_cache", self.denial_cache, 0, 60_000),
            ("permit_lease", self.permit_lease, 100, 3_600_000),
        ] {
            let (least, most) = (millis(least), millis(most));
            if !(least..=most).contains(&value) {
                return Err(Error::setting(format!(
                    "{name} is {value:?}; it must be {least:?} to {most:?}"
                )));
            }
        }
        if self.prefix.is_empty() || self.prefix.contains(['{', '}']) {
            return Err(Error::setting(format!(
                "prefix is {:?}; it must not be empty or have a brace",
                self.prefix
            )));
        }
        if self.outage == Outage::LocalShare(0) {
            return Err(Error::setting("a local share is among 0 servers; it must be at least 1"));
        }
        Ok(())
    }
}

// A URL may hold a password.
impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("prefix", &self.prefix)
            .field("outage", &self.outage)
            .finish_non_exhaustive()
    }
}
