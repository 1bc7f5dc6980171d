//! How an engine reaches Redis, and what it does without it.

use super::credentials::Credentials;
use crate::clock::ManualClock;
use crate::error::Error;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

/// Where Redis is, and how an [`Engine`](super::Engine) uses it.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) urls: Vec<String>,
    pub(super) mode: Mode,
    pub(super) prefix: String,
    pub(super) timeout: Duration,
    pub(super) outage: Outage,
    pub(super) bucket_outages: Vec<(String, Outage)>,
    pub(super) denial_cache: Duration,
    pub(super) permit_lease: Duration,
    pub(super) leased: Vec<String>,
    pub(super) clock: Option<ManualClock>,
    pub(super) secret_keys: bool,
    pub(super) on_error: Option<ErrorCallback>,
    pub(super) credentials: Option<Arc<AssertUnwindSafe<Credentials>>>,
    #[cfg(feature = "redis-tls")]
    pub(super) certificates: redis::TlsCertificates,
}

pub(super) type ErrorCallback = Arc<AssertUnwindSafe<Box<dyn Fn(&Error) + Send + Sync>>>;

/// What the URLs are of.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum Mode {
    Single,
    Cluster,
    /// It has the URL whose host is the primary's name.
    Sentinel(String),
}

/// The answer while Redis is slow or gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// Denies every request that has a limit, as [`Unavailable`](crate::Reason::Unavailable).
    Deny,
    /// Admits every request that is within its size limits, and counts nothing.
    Admit,
    /// Decides in this process, on its share of each limit among this many servers.
    LocalShare(u32),
}

impl Options {
    /// A single node, such as `redis://:password@host:6379/0`.
    pub fn new(url: &str) -> Self {
        Self { mode: Mode::Single, ..Self::cluster([url]) }
    }

    /// A cluster, found through any of these nodes.
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            urls: urls.into_iter().map(|url| url.as_ref().to_owned()).collect(),
            mode: Mode::Cluster,
            prefix: "ratewell".into(),
            timeout: Duration::from_millis(250),
            outage: Outage::Deny,
            bucket_outages: Vec::new(),
            denial_cache: Duration::from_millis(100),
            permit_lease: Duration::from_secs(15),
            leased: Vec::new(),
            clock: None,
            secret_keys: false,
            on_error: None,
            credentials: None,
            #[cfg(feature = "redis-tls")]
            certificates: redis::TlsCertificates { client_tls: None, root_cert: None },
        }
    }

    /// The primary that these Sentinels name. `primary` is a URL with that name for its host, such
    /// as `redis://user:password@mymaster/0`. A Sentinel's own password goes in that Sentinel's URL.
    pub fn sentinel(primary: &str, sentinels: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self { mode: Mode::Sentinel(primary.to_owned()), ..Self::cluster(sentinels) }
    }

    /// Starts every key with this, `ratewell` by default. Engines with one prefix share a budget.
    pub fn prefix(mut self, prefix: &str) -> Self {
        self.prefix = prefix.to_owned();
        self
    }

    /// How long a request waits for a call to Redis, sending it again included: 1 ms to 1 minute,
    /// and 250 ms by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The answer when a call fails or times out. The default is [`Outage::Deny`].
    pub fn outage(mut self, outage: Outage) -> Self {
        self.outage = outage;
        self
    }

    /// That answer for one bucket, in place of [`outage`](Self::outage). Every
    /// [`LocalShare`](Outage::LocalShare) of an engine must be among the same number of servers.
    pub fn bucket_outage(mut self, bucket: &str, outage: Outage) -> Self {
        self.bucket_outages.push((bucket.to_owned(), outage));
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

    /// Calls `report` with each error that [`Health::errors`](super::Health::errors) counts. It
    /// runs on the runtime's threads, so it must not block.
    pub fn on_error(mut self, report: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        self.on_error = Some(Arc::new(AssertUnwindSafe(Box::new(report))));
        self
    }

    /// Logs in with the user and password that `fetch` gives, in place of the URL's. It is asked
    /// again `every` so often (at least 100 ms apart), and after an attempt to connect fails. Open
    /// connections log in again without a break. If that fails they keep their login, and
    /// [`on_error`](Self::on_error) is told.
    pub fn credentials<Fetched, Failure>(
        mut self,
        every: Duration,
        fetch: impl Fn() -> Fetched + Send + Sync + 'static,
    ) -> Self
    where
        Fetched: Future<Output = Result<(String, String), Failure>> + Send + 'static,
        Failure: fmt::Display,
    {
        self.credentials = Some(Arc::new(AssertUnwindSafe(Credentials::new(every, fetch))));
        self
    }

    /// Trusts these certificates, in PEM, in place of the system's, for `rediss://` URLs.
    #[cfg(feature = "redis-tls")]
    pub fn tls_ca(mut self, certificates: impl Into<Vec<u8>>) -> Self {
        self.certificates.root_cert = Some(certificates.into());
        self
    }

    /// Shows Redis this client certificate, with its private key. Both are in PEM.
    #[cfg(feature = "redis-tls")]
    pub fn tls_identity(mut self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.certificates.client_tls =
            Some(redis::ClientTlsConfig { client_cert: chain.into(), client_key: key.into() });
        self
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.mode == Mode::Cluster
    }

    pub(super) fn outage_of(&self, bucket: &str) -> Outage {
        let own = self.bucket_outages.iter().rfind(|(name, _)| name.eq_ignore_ascii_case(bucket));
        own.map_or(self.outage, |&(_, outage)| outage)
    }

    /// The numbers of servers that the local shares are among.
    pub(super) fn sharers(&self) -> impl Iterator<Item = u32> {
        let outages = self.bucket_outages.iter().map(|&(_, outage)| outage).chain([self.outage]);
        outages.filter_map(|outage| match outage {
            Outage::LocalShare(servers) => Some(servers),
            Outage::Deny | Outage::Admit => None,
        })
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
        match (self.sharers().min(), self.sharers().max()) {
            (Some(0), _) => {
                Err(Error::setting("a local share is among 0 servers; it must be at least 1"))
            }
            (Some(least), Some(most)) if least != most => Err(Error::setting(format!(
                "local shares are among {least} and {most} servers; they must agree"
            ))),
            _ => Ok(()),
        }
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
