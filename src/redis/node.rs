//! What an engine and its grants share: the connection, its health, and the permits to renew.

use super::call::{Call, OnPlan, Part, SECOND};
use super::connection::{CHANGE, Connection, Script, failed};
use super::denials::Denials;
use super::lease::Leases;
use super::{Options, Outage};
use crate::error::Error;
use crate::ledger::Ledger;
use crate::policy::Policy;
use parking_lot::Mutex;
use std::collections::HashMap;
// Not from `sync`: nothing here is modelled. These counts order nothing, so they are relaxed.
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

/// After a call has failed, one request this often tries Redis and the others do not wait for it.
const PROBE_EVERY: Duration = Duration::from_millis(250);
const TEND_EVERY: Duration = Duration::from_millis(100);

type Renewal = (Arc<Ledger>, Vec<Part>);

pub(super) struct Node {
    pub(super) options: Options,
    /// It resolves requests, counts decisions, and holds the local share.
    pub(super) local: crate::Engine,
    pub(super) denials: Denials,
    pub(super) leases: Leases,
    pub(super) runtime: Handle,
    /// The requests that got the outage's answer.
    pub(super) unavailable: AtomicU64,
    /// Each live grant's permits, by its id.
    pub(super) permits: Mutex<HashMap<String, Renewal>>,
    connection: Connection,
    next_probe: Mutex<Option<Instant>>,
    /// The server's clock less this one's, in seconds, once that has mattered.
    skew: AtomicI64,
    name: String,
    ids: AtomicU64,
}

impl Node {
    pub(super) async fn start(policy: Policy, options: Options) -> Result<Arc<Self>, Error> {
        options.validate()?;
        let mut local =
            crate::Options { secret_keys: options.secret_keys, ..crate::Options::new() };
        local.clock = options.clock.as_ref().map(Into::into).unwrap_or_default();
        if let Outage::LocalShare(servers) = options.outage {
            local.sharers = servers.into();
        }
        let random = ahash::RandomState::new();
        let node = Arc::new(Self {
            leases: Leases::new(&policy, &options.leased)?,
            local: crate::Engine::with_options(policy, local)?,
            connection: Connection::open(&options).await?,
            options,
            denials: Denials::default(),
            runtime: Handle::current(),
            unavailable: AtomicU64::new(0),
            permits: Mutex::default(),
            next_probe: Mutex::default(),
            skew: AtomicI64::new(0),
            name: format!("{:x}{:x}", random.hash_one(0), random.hash_one(1) >> 32),
            ids: AtomicU64::new(0),
        });
        let renew_every = node.options.permit_lease / 3;
        tokio::spawn(repeat(Arc::downgrade(&node), renew_every, Self::renew_permits));
        if !node.options.leased.is_empty() {
            tokio::spawn(repeat(Arc::downgrade(&node), TEND_EVERY, Self::return_leases));
        }
        Ok(node)
    }

    /// Unique among all servers.
    pub(super) fn next_id(&self) -> String {
        format!("{}-{:x}", self.name, self.ids.fetch_add(1, Relaxed))
    }

    /// Fails at once while Redis is taken to be down, unless it is this request's turn to find out.
    pub(super) fn may_try(&self) -> Result<(), Error> {
        match &mut *self.next_probe.lock() {
            Some(due) if Instant::now() < *due => Err(failed("it did not answer a moment ago")),
            Some(due) => {
                *due = Instant::now() + PROBE_EVERY + self.options.timeout;
                Ok(())
            }
            None => Ok(()),
        }
    }

    pub(super) async fn run(
        &self,
        script: &Script,
        ledger: &Ledger,
        plan: OnPlan,
        parts: &[&Part],
        head: &str,
    ) -> Result<String, Error> {
        let second = ledger.shared.timer.now().wall / SECOND;
        let send = async || {
            let call = Call::new(
                self,
                ledger,
                plan,
                parts,
                head,
                second.saturating_add_signed(self.skew.load(Relaxed)),
            );
            self.connection.run(script, &call.keys, &call.argument, self.options.timeout).await
        };
        let mut reply = send().await;
        // A script that was sent the wrong calendar periods says what time it is.
        let told = |error: &Error| {
            error
                .to_string()
                .split_once("RATEWELLTIME")?
                .1
                .split([' ', ':'])
                .find_map(|word| word.parse::<i64>().ok())
        };
        if let Some(server_second) = reply.as_ref().err().and_then(told) {
            self.skew.store(server_second - second as i64, Relaxed);
            reply = send().await;
        }
        *self.next_probe.lock() = reply.is_err().then(|| Instant::now() + PROBE_EVERY);
        reply
    }

    /// The places of `parts`, by the call that each must go in. The first has `first`'s, if any.
    pub(super) fn by_slot(
        &self,
        parts: &[Part],
        first: Option<super::call::Owner>,
    ) -> Vec<Vec<usize>> {
        let mut slots = vec![(first.or(parts.iter().find_map(|part| part.owner)), Vec::new())];
        for (place, part) in parts.iter().enumerate() {
            let fits = |owner: &Option<_>| {
                !self.options.is_cluster || part.owner.is_none() || *owner == part.owner
            };
            match slots.iter_mut().find(|(owner, _)| fits(owner)) {
                Some((_, places)) => places.push(place),
                None => slots.push((part.owner, vec![place])),
            }
        }
        slots.into_iter().map(|(_, places)| places).collect()
    }

    /// The fields that a script needs to hold permits for a grant.
    pub(super) fn grant_head(&self, grant: &str) -> String {
        format!(r#""grant":"{grant}","permit_ms":{},"#, self.options.permit_lease.as_millis())
    }

    /// Runs the changing script, in every slot even if one fails.
    pub(super) async fn change(
        &self,
        ledger: &Ledger,
        plan: usize,
        parts: &[Part],
        grant: &str,
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for places in self.by_slot(parts, None).into_iter().filter(|places| !places.is_empty()) {
            let parts: Vec<&Part> = places.iter().map(|&place| &parts[place]).collect();
            let changed = self
                .run(&CHANGE, ledger, OnPlan::Known(plan), &parts, &self.grant_head(grant))
                .await;
            outcome = outcome.and(changed.map(drop));
        }
        parts.iter().filter_map(|part| part.owner).for_each(|owner| self.denials.forget(&owner.1));
        outcome
    }

    /// A renewal that fails is made up for by the next.
    async fn renew_permits(self: Arc<Self>) {
        let permits = self.permits.lock().clone();
        let mut renewals = tokio::task::JoinSet::new();
        for (grant, (ledger, parts)) in permits {
            let node = Arc::clone(&self);
            renewals.spawn(async move { node.change(&ledger, 0, &parts, &grant).await });
        }
        while renewals.join_next().await.is_some() {}
    }
}

/// Ends once the engine and its grants are gone.
async fn repeat<Work: Future<Output = ()>>(
    node: Weak<Node>,
    period: Duration,
    work: impl Fn(Arc<Node>) -> Work,
) {
    loop {
        tokio::time::sleep(period).await;
        let Some(node) = node.upgrade() else { return };
        work(node).await;
    }
}
