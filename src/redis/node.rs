//! What an engine and its grants share: the connection, its health, and the permits to renew.

use super::call::{Call, OnPlan, Order, Part, SECOND};
use super::connection::{CHANGE, Script, failed};
use super::courier::Courier;
use super::denials::Denials;
use super::lease::Leases;
use super::{Options, Outage};
use crate::decide::CompiledPolicy;
use crate::error::Error;
use crate::policy::Policy;
use parking_lot::Mutex;
use std::collections::HashMap;
// Not from `sync`: nothing here is modelled. These counts order nothing, so they are relaxed.
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tokio::task::JoinHandle;

/// After a call has failed, one request this often tries Redis and the others do not wait for it.
const PROBE_EVERY: Duration = Duration::from_millis(250);
const TEND_EVERY: Duration = Duration::from_millis(100);

struct Health {
    answered_at: Instant,
    /// Set while Redis is taken to be down.
    next_probe: Option<Instant>,
}

type Renewal = (Arc<CompiledPolicy>, Vec<Part>);

pub(super) struct Node {
    pub(super) courier: Arc<Courier>,
    /// It resolves requests, counts decisions, and holds the local share.
    pub(super) local: crate::Engine,
    pub(super) denials: Denials,
    pub(super) leases: Leases,

    /// The requests that got the outage's answer.
    pub(super) unavailable: AtomicU64,
    /// Each live grant's permits, by its id.
    pub(super) permits: Mutex<HashMap<String, Renewal>>,

    health: Mutex<Health>,
    /// The server's clock less this one's, in seconds, once that has mattered.
    skew: AtomicI64,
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

        let node = Arc::new(Self {
            leases: Leases::new(&policy, &options.leased)?,
            local: crate::Engine::with_options(policy, local)?,
            courier: Arc::new(Courier::connect(options).await?),
            denials: Denials::default(),

            unavailable: AtomicU64::new(0),
            permits: Mutex::default(),
            health: Mutex::new(Health { answered_at: Instant::now(), next_probe: None }),
            skew: AtomicI64::new(0),
        });
        let renew_every = node.options().permit_lease / 3;
        tokio::spawn(repeat(Arc::downgrade(&node), renew_every, Self::renew_permits));
        if !node.options().leased.is_empty() {
            tokio::spawn(repeat(Arc::downgrade(&node), TEND_EVERY, Self::return_leases));
        }
        Ok(node)
    }

    pub(super) fn options(&self) -> &Options {
        &self.courier.options
    }

    pub(super) fn spawn<Work>(&self, work: Work) -> JoinHandle<Work::Output>
    where
        Work: Future<Output: Send> + Send + 'static,
    {
        self.courier.runtime.spawn(work)
    }

    /// Fails at once while Redis is taken to be down, unless it is this request's turn to find out.
    pub(super) fn may_try(&self) -> Result<(), Error> {
        match &mut self.health.lock().next_probe {
            Some(due) if Instant::now() < *due => Err(failed("it did not answer a moment ago")),
            Some(due) => {
                *due = Instant::now() + PROBE_EVERY + self.options().timeout;
                Ok(())
            }
            None => Ok(()),
        }
    }

    pub(super) async fn run(
        &self,
        script: &Script,
        compiled: &CompiledPolicy,
        plan: OnPlan,
        parts: &[&Part],
        order: Order<'_>,
    ) -> Result<String, Error> {
        let second = compiled.shared.timer.now().wall / SECOND;
        let send = async || {
            let second = second.saturating_add_signed(self.skew.load(Relaxed));
            let call = Call::new(&self.options().prefix, compiled, plan, parts, order, second);
            self.courier.ask(script, call).await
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
        self.note(reply.is_ok());
        reply
    }

    fn note(&self, is_answered: bool) {
        let (mut health, now) = (self.health.lock(), Instant::now());
        // One slot's trouble is no outage for the others, as long as they are being heard from.
        let is_partial = self.options().is_cluster
            && now - health.answered_at < PROBE_EVERY + self.options().timeout;
        if is_answered {
            *health = Health { answered_at: now, next_probe: None };
        } else if !is_partial {
            health.next_probe = Some(now + PROBE_EVERY);
        }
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
                !self.options().is_cluster || part.owner.is_none() || *owner == part.owner
            };
            match slots.iter_mut().find(|(owner, _)| fits(owner)) {
                Some((_, places)) => places.push(place),
                None => slots.push((part.owner, vec![place])),
            }
        }
        slots.into_iter().map(|(_, places)| places).collect()
    }

    /// Runs the changing script, in every slot even if one fails.
    pub(super) async fn change(
        &self,
        compiled: &CompiledPolicy,
        plan: usize,
        parts: &[Part],
        grant: &str,
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for places in self.by_slot(parts, None).into_iter().filter(|places| !places.is_empty()) {
            let parts: Vec<&Part> = places.iter().map(|&place| &parts[place]).collect();
            let changed = self
                .run(&CHANGE, compiled, OnPlan::Known(plan), &parts, Order { grant, fields: "" })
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
        for (grant, (compiled, parts)) in permits {
            let node = Arc::clone(&self);
            renewals.spawn(async move { node.change(&compiled, 0, &parts, &grant).await });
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
