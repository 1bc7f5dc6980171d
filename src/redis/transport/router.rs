//! Which shard a row goes to, and the task that follows the primaries as they move.

use super::call::{Call, Entry, Reply, Row};
use super::connect::Connector;
use super::discover::{Topology, ask_cluster, ask_sentinel};
use super::failure::Failure;
use super::queue::{Queue, State};
use super::shard::{Context, Shard, silence};
use crate::error::Error;
use crate::redis::health::{Health, Monitor, unavailable};
use crate::redis::options::{Mode, Options};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use redis::ConnectionAddr;
use redis::cluster_routing::Slot;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};

/// While a shard is not up, the primaries are looked for this often.
const SEARCH_EVERY: Duration = Duration::from_millis(200);
/// A primary that Sentinel has replaced may go on answering for a while, so Sentinel is asked
/// anyway.
const SENTINEL_EVERY: Duration = Duration::from_secs(2);
/// The least time between two searches.
const SEARCH_PAUSE: Duration = Duration::from_millis(20);

/// The router's side of a shard.
#[derive(Clone)]
struct Handle {
    queue: Arc<Queue>,
    redirected: mpsc::UnboundedSender<Call>,
}

struct Routes {
    /// Never empty. The first takes the slots that have no primary.
    shards: Vec<Handle>,
    /// Places in `shards`.
    slots: HashMap<Slot, usize, ahash::RandomState>,
}

pub(in crate::redis) struct Router {
    context: Arc<Context>,
    routes: Arc<ArcSwap<Routes>>,
    search: Option<AbortHandle>,
}

impl Handle {
    fn spawn(context: &Arc<Context>, address: Option<ConnectionAddr>) -> Self {
        let (queue, (redirected, receiver)) =
            (Arc::new(Queue::new(address)), mpsc::unbounded_channel());
        tokio::spawn(Shard::new(Arc::clone(context), Arc::clone(&queue), receiver).run());
        Self { queue, redirected }
    }
}

impl Routes {
    fn shard_of(&self, stem: &str) -> &Handle {
        match &self.shards[..] {
            [only] => only,
            shards => &shards[self.slots.get(&Slot::for_key(stem)).copied().unwrap_or(0)],
        }
    }

    fn are_up(&self) -> bool {
        self.shards.iter().all(|shard| shard.queue.state() == State::Up)
    }

    /// A promoted replica takes over the queue of the primary that it replaces, order and all.
    fn updated(&self, context: &Arc<Context>, topology: &Topology) -> Self {
        let is_primary = |shard: &Handle| {
            topology.primaries.iter().any(|(_, primary)| shard.queue.is_at(primary))
        };
        let mut next = Self { shards: Vec::new(), slots: HashMap::default() };
        for (range, primary) in &topology.primaries {
            let mut slots = range.clone().filter_map(Slot::new).peekable();
            let place = next.shards.iter().position(|shard| shard.queue.is_at(primary));
            let place = place.unwrap_or_else(|| {
                let former = slots.peek().and_then(|slot| self.slots.get(slot));
                let former = &self.shards[former.copied().unwrap_or(0)];
                next.shards.push(
                    match self.shards.iter().find(|shard| shard.queue.is_at(primary)) {
                        Some(same) => same.clone(),
                        None if is_primary(former) => Handle::spawn(context, Some(primary.clone())),
                        None => {
                            former.queue.move_to(primary.clone());
                            former.clone()
                        }
                    },
                );
                next.shards.len() - 1
            });
            next.slots.extend(slots.map(|slot| (slot, place)));
        }
        next
    }
}

impl Router {
    /// Starts to connect, on the present runtime.
    pub(in crate::redis) fn start(options: Options) -> Result<Self, Error> {
        let random = ahash::RandomState::new();
        let monitor = Arc::new(Monitor::new(options.on_error.clone()));
        let context = Arc::new(Context {
            connector: Connector::new(options, Arc::clone(&monitor))?,
            monitor,
            trouble: Notify::new(),
            missed: Mutex::default(),
            progress: watch::Sender::new(()),
            name: format!("{:x}{:x}", random.hash_one(0), random.hash_one(1) >> 32),
            ids: 0.into(),
        });
        let Connector { options, template, .. } = &context.connector;
        let address = (options.mode == Mode::Single).then(|| template.addr().clone());
        let shards = vec![Handle::spawn(&context, address.clone())];
        let routes = Arc::new(ArcSwap::from_pointee(Routes { shards, slots: HashMap::default() }));
        let search = address.is_none().then(|| {
            tokio::spawn(search(Arc::clone(&context), Arc::clone(&routes))).abort_handle()
        });
        Ok(Self { context, routes, search })
    }

    pub(in crate::redis) fn options(&self) -> &Options {
        &self.context.connector.options
    }

    pub(in crate::redis) fn monitor(&self) -> &Monitor {
        &self.context.monitor
    }

    /// Unique among all servers.
    pub(in crate::redis) fn next_id(&self) -> String {
        self.context.next_id()
    }

    pub(in crate::redis) fn health(&self) -> Health {
        let mut health = self.context.monitor.health();
        health.is_available = self.routes.load().are_up();
        health
    }

    /// Waits until every primary is up, or an attempt to find or reach one has failed.
    pub(in crate::redis) async fn connected(&self) -> Result<(), Error> {
        let mut progress = self.context.progress.subscribe();
        loop {
            let (health, routes) = (self.health(), self.routes.load_full());
            let cause = routes.shards.iter().find_map(|shard| match shard.queue.state() {
                State::Connecting(cause) => cause,
                // Only a failed attempt is an error: a slow one may yet succeed.
                State::Down(cause) => {
                    health.last_error().filter(|last| *last == cause).map(Into::into)
                }
                State::Up => None,
            });
            match cause {
                Some(cause) => return Err(unavailable(cause)),
                None if health.is_available => return Ok(()),
                None => _ = progress.changed().await,
            }
        }
    }

    /// Queues a row behind those made before it. One that `is_owed` outlasts an outage.
    pub(in crate::redis) fn send(&self, row: Row, is_owed: bool) -> Reply {
        let (entry, reply) = Entry::new(row, is_owed);
        self.routes.load().shard_of(&entry.row.stem).queue.push(entry);
        reply
    }

    /// Waits for a reply until the timeout. `None` says that it may still come.
    pub(in crate::redis) async fn receive(
        &self,
        reply: &mut Reply,
    ) -> Option<Result<String, Error>> {
        let received = timeout(self.options().timeout, &mut reply.receiver).await.ok()?;
        Some(received.unwrap_or_else(|_| Err(unavailable("the connection to Redis has ended"))))
    }

    /// Reports that a reply did not come in time, with the reason if one is known.
    pub(in crate::redis) fn timed_out(&self) -> Error {
        let (routes, time) = (self.routes.load(), self.options().timeout);
        let known = routes.shards.iter().find_map(|shard| match shard.queue.state() {
            State::Connecting(Some(cause)) | State::Down(cause) => Some(cause),
            State::Connecting(None) | State::Up => None,
        });
        self.monitor().failed(&known.unwrap_or_else(|| match &routes.shards[..] {
            [only] => silence(only.queue.address().as_ref(), time),
            _ => format!("Redis: no answer in {time:?}"),
        }))
    }
}

/// The shards go on until they have sent what is owed.
impl Drop for Router {
    fn drop(&mut self) {
        self.search.iter().for_each(AbortHandle::abort);
        self.routes.load().shards.iter().for_each(|shard| shard.queue.close());
    }
}

/// Asks for the topology whenever there is a doubt about it, and passes on the calls that missed.
async fn search(context: Arc<Context>, routes: Arc<ArcSwap<Routes>>) {
    let connector = &context.connector;
    let seeds: Vec<_> = connector.seeds.iter().map(|seed| seed.addr().clone()).collect();
    let (mut nodes, mut first) = (seeds.clone(), 0);
    loop {
        let (topology, place) = ask_any(&context, &routes.load_full(), &nodes, first).await;
        let (old, new) = (routes.load_full(), Arc::new(routes.load().updated(&context, &topology)));
        routes.store(Arc::clone(&new));
        let is_kept =
            |old: &&Handle| new.shards.iter().any(|new| Arc::ptr_eq(&new.queue, &old.queue));
        old.shards.iter().filter(|old| !is_kept(old)).for_each(|old| old.queue.close());
        context.progress.send_replace(());

        for call in context.missed.lock().drain(..) {
            let shard = new.shard_of(&call.entries[0].row.stem);
            _ = shard.redirected.send(call);
            shard.queue.changed.notify_one();
        }
        nodes = topology.nodes;
        nodes
            .extend(seeds.iter().filter(|seed| !nodes.contains(seed)).cloned().collect::<Vec<_>>());

        sleep(SEARCH_PAUSE).await;
        let calm = if connector.options.is_cluster() { Duration::MAX } else { SENTINEL_EVERY };
        let pause = if new.are_up() { calm } else { SEARCH_EVERY };
        let is_troubled = timeout(pause, context.trouble.notified()).await.is_ok() || !new.are_up();
        // The node that answered may be one whose view is stale.
        first = place + usize::from(is_troubled);
    }
}

/// Asks the nodes in turn from the `first`, until one answers. Gives its place too.
async fn ask_any(
    context: &Context,
    routes: &Routes,
    nodes: &[ConnectionAddr],
    first: usize,
) -> (Topology, usize) {
    let connector = &context.connector;
    let (mut places, mut untried) = ((0..nodes.len()).cycle().skip(first), nodes.to_vec());
    let mut attempt = || {
        let place = places.next().unwrap_or(0);
        let ask = async move {
            let topology = match connector.options.is_cluster() {
                true => ask_cluster(connector, nodes[place].clone()).await,
                false => ask_sentinel(connector, nodes[place].clone()).await,
            };
            topology.map(|topology| (topology, place))
        };
        (nodes[place].clone(), ask)
    };
    let mut note = |failed: ConnectionAddr, failure: Failure| {
        untried.retain(|node| *node != failed);
        // One node that is down is no error while another can say.
        match &routes.shards[0].queue {
            _ if !untried.is_empty() => {}
            queue if queue.address().is_none() => context.note(queue, failure),
            _ => drop(context.monitor.failed(&failure.cause)),
        }
        true
    };
    loop {
        if let Some(found) = connector.persist(&mut attempt, &mut note).await {
            return found;
        }
    }
}
