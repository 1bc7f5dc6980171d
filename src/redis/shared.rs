//! What an engine and its grants share, and the work that goes on between requests.

use super::client::Client;
use super::denials::Denials;
use super::job::{Answer, Job};
use super::lease::{BLOCK_LIFE, Leases};
use super::lines::Lines;
use super::local_share::LocalShare;
use super::options::{Options, Outage};
use super::permits::Permits;
use super::rows::Mode;
use crate::decide::CompiledPolicy;
use crate::denied::Denied;
use crate::error::Error;
use crate::events::{self, Topic};
use crate::policy::Policy;
use crate::report::Usage;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

const RETURN_EVERY: Duration = Duration::from_millis(100);
const PRUNE_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Shared {
    pub(super) client: Arc<Client>,
    /// It resolves requests, counts decisions, and decides the local share.
    pub(super) local: crate::Engine,
    pub(super) local_share: Option<LocalShare>,
    pub(super) denials: Denials,
    pub(super) leases: Leases,
    pub(super) permits: Permits,
    pub(super) lines: Lines,
    /// The requests that got the outage's answer. It orders nothing, so it is relaxed.
    pub(super) unavailable: AtomicU64,
}

impl Shared {
    pub(super) fn start(policy: Policy, options: Options) -> Result<Arc<Self>, Error> {
        options.validate()?;
        for (bucket, _) in &options.bucket_outages {
            policy.0.bucket(bucket)?;
        }
        let servers = options.sharers().next();
        let mut local =
            crate::Options { secret_keys: options.secret_keys, ..crate::Options::new() };
        local.clock = options.clock.as_ref().map(Into::into).unwrap_or_default();
        local.sharers = servers.unwrap_or(1).into();

        let shared = Arc::new(Self {
            leases: Leases::new(&policy, &options.leased)?,
            local: crate::Engine::with_options(policy, local)?,
            local_share: servers.map(LocalShare::new),
            client: Arc::new(Client::start(options)?),
            denials: Denials::default(),
            permits: Permits::default(),
            lines: Lines::default(),
            unavailable: AtomicU64::new(0),
        });
        let (options, weak) = (shared.client.options(), || Arc::downgrade(&shared));
        tokio::spawn(repeat(weak(), options.permit_lease / 3, async |shared| {
            shared.permits.renew(&shared.client).await;
        }));
        if !options.leased.is_empty() {
            tokio::spawn(repeat(weak(), RETURN_EVERY, async |shared| {
                let now = shared.compiled().shared.timer.now().elapsed;
                shared.leases.give_up_older(&shared.client, now.saturating_sub(BLOCK_LIFE)).await;
            }));
        }
        if servers.is_some() {
            tokio::spawn(repeat(weak(), PRUNE_EVERY, async |shared| {
                let wall = shared.compiled().shared.timer.now().wall;
                shared.local_share.iter().for_each(|share| share.prune(wall));
            }));
        }
        Ok(shared)
    }

    #[inline]
    pub(super) fn compiled(&self) -> Arc<CompiledPolicy> {
        Arc::clone(&self.local.compiled())
    }

    /// Asks Redis, and lets the local share learn from the answer.
    pub(super) async fn decide(&self, job: &Job, mode: Mode, grant: &str) -> Result<Answer, Error> {
        self.client.decide(job, mode, grant).await.inspect(|answer| self.observe(job, answer))
    }

    pub(super) fn observe(&self, job: &Job, answer: &Answer) {
        if let Some(share) = &self.local_share {
            share.observe(&self.local, job, answer);
        }
    }

    /// The answer for a job that Redis did not decide. A size limit holds all the same.
    pub(super) fn outage_of(&self, job: &Job) -> Result<Outage, Denied> {
        job.check_sizes()?;
        let (options, buckets) = (self.client.options(), &job.compiled.terms().buckets);
        Ok(match job.bucket {
            _ if job.parts.is_empty() => Outage::Admit,
            Some(bucket) => options.outage_of(buckets[bucket].name.text()),
            None => options.outage,
        })
    }

    /// The same, for a request that counts as a decision.
    pub(super) fn count_outage(&self, job: &Job, error: &Error) -> Result<Outage, (Denied, Usage)> {
        self.unavailable.fetch_add(1, Relaxed);
        let (terms, plan) = (job.compiled.terms(), job.account.plan);
        events::outage(error, || Topic {
            bucket: terms.buckets[job.bucket.unwrap_or(0)].name,
            plan: terms.plans[plan],
            limit: None,
            key: None,
        });
        self.outage_of(job).map_err(|denied| job.refused(denied))
    }
}

/// Ends once the engine and its grants are gone.
async fn repeat<Work: Future<Output = ()>>(
    shared: Weak<Shared>,
    period: Duration,
    work: impl Fn(Arc<Shared>) -> Work,
) {
    let mut next = tokio::time::Instant::now();
    loop {
        next = (next + period).max(tokio::time::Instant::now());
        tokio::time::sleep_until(next).await;
        let Some(shared) = shared.upgrade() else { return };
        work(shared).await;
    }
}
