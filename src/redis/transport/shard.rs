//! The task that keeps a connection to one primary, and sends it calls in order.

use super::call::Call;
use super::connect::{Connector, MAX_CALLS};
use super::failure::{Cause, Failure};
use super::queue::{Queue, State};
use crate::redis::health::{Monitor, unavailable};
use futures_util::future::{BoxFuture, Either, FutureExt, select};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, ErrorKind, RedisError, RedisResult, Value};
use std::collections::VecDeque;
use std::future::{poll_fn, ready};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};

/// A connection that owes a reply for this long is replaced. One that is idle this long is pinged.
const SILENCE: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(50);

/// What an engine's shards and router share.
pub(super) struct Context {
    pub(super) connector: Connector,
    pub(super) monitor: Arc<Monitor>,
    /// Tells the router to look for the primaries.
    pub(super) trouble: Notify,
    /// Calls that the router is to pass to another shard.
    pub(super) missed: Mutex<Vec<Call>>,
    /// Changes when a shard comes up or an attempt fails.
    pub(super) progress: watch::Sender<()>,
    pub(super) name: String,
    pub(super) ids: AtomicU64,
}

impl Context {
    /// Unique among all servers.
    pub(super) fn next_id(&self) -> String {
        // Relaxed: the count orders nothing.
        format!("{}-{:x}", self.name, self.ids.fetch_add(1, Relaxed))
    }

    fn redirect(&self, call: Call) {
        self.missed.lock().push(call);
        self.trouble.notify_one();
    }

    /// Records why a shard has no connection.
    pub(super) fn note(&self, queue: &Queue, Failure { cause, is_refusal }: Failure) {
        self.monitor.failed(&cause);
        queue.set_state(match queue.state() {
            State::Up | State::Connecting(_) if !is_refusal => State::Connecting(Some(cause)),
            _ => State::Down(cause),
        });
        self.progress.send_replace(());
    }
}

/// A command that is on its way. A ping has no call.
struct Sent {
    call: Option<Call>,
    at: Instant,
    reply: BoxFuture<'static, RedisResult<Value>>,
    /// Redis has said that it did not run.
    is_refused: bool,
}

enum Event {
    Reply(RedisResult<Value>),
    Changed,
    Tick,
}

pub(super) struct Shard {
    context: Arc<Context>,
    queue: Arc<Queue>,
    /// Calls from the router, which another shard could not place.
    redirected: mpsc::UnboundedReceiver<Call>,
    /// Calls that go before the queue, oldest first.
    again: VecDeque<Call>,
    sent: VecDeque<Sent>,
    /// When Redis last answered, or began to owe an answer.
    heard_at: Instant,
}

impl Shard {
    pub(super) fn new(
        context: Arc<Context>,
        queue: Arc<Queue>,
        redirected: mpsc::UnboundedReceiver<Call>,
    ) -> Self {
        let (again, sent) = (VecDeque::new(), VecDeque::new());
        Self { context, queue, redirected, again, sent, heard_at: Instant::now() }
    }

    /// Ends once the queue is closed, and its rows are sent or cannot be.
    pub(super) async fn run(mut self) {
        let mut pause = Duration::ZERO;
        while let Some((address, connection)) = self.connect(pause).await {
            let connected_at = Instant::now();
            let Err(failure) = self.serve(&address, connection).await else { break };
            if self.sent.is_empty() {
                self.heard_at = Instant::now();
            }
            for sent in self.sent.drain(..).rev() {
                let Some(mut call) = sent.call else { continue };
                call.is_in_doubt |= !sent.is_refused;
                self.again.push_front(call);
            }
            if let Some(failure) = failure {
                self.fail(failure.at(&address));
            }
            // A server that passes the probe and fails each call must not be asked in a tight loop.
            let is_flapping = connected_at.elapsed() < SILENCE;
            pause =
                if is_flapping { (2 * pause + TICK / 10).min(5 * TICK) } else { Duration::ZERO };
        }
        // If the node has left its cluster, the router finds these another.
        self.again.extend(std::iter::from_fn(|| self.redirected.try_recv().ok()));
        while let Some(entries) = self.queue.take(0, true) {
            self.again.push_back(Call::new(entries, &self.context.next_id()));
        }
        self.again.drain(..).for_each(|call| self.context.redirect(call));
    }

    fn fail(&mut self, failure: Failure) {
        // These are known not to have run, so their callers need not wait.
        for call in self.again.iter_mut().filter(|call| failure.is_refusal && !call.is_in_doubt) {
            call.entries
                .iter_mut()
                .for_each(|entry| entry.answer(Err(unavailable(&failure.cause))));
        }
        self.context.note(&self.queue, failure);
        self.context.trouble.notify_one();
    }

    /// Makes requests fail at once, if Redis has owed an answer for as long as they would wait.
    fn check_patience(context: &Context, queue: &Queue, heard_at: Instant) {
        let timeout = context.connector.options.timeout;
        let cause = match queue.state() {
            _ if heard_at.elapsed() < timeout => return,
            State::Down(_) => return,
            State::Connecting(Some(cause)) => cause,
            State::Up | State::Connecting(None) => silence(queue.address().as_ref(), timeout),
        };
        queue.set_state(State::Down(cause));
        context.trouble.notify_one();
    }

    async fn connect(
        &mut self,
        pause: Duration,
    ) -> Option<(ConnectionAddr, MultiplexedConnection)> {
        let (context, queue, heard_at) =
            (Arc::clone(&self.context), Arc::clone(&self.queue), self.heard_at);
        let connector = &context.connector;
        let mut is_first = true;
        while is_first || !queue.is_closed() {
            let address = queue.address();
            let attempts = async {
                let Some(address) = &address else { return std::future::pending().await };
                sleep(if is_first { pause } else { Duration::ZERO }).await;
                let go_on = |_, failure| {
                    self.fail(failure);
                    !queue.is_closed()
                };
                let attempt = || (address.clone(), connector.open_primary(address));
                Some((address.clone(), connector.persist(attempt, go_on).await?))
            };
            let moved = async {
                while queue.address() == address && (address.is_some() || !queue.is_closed()) {
                    Self::check_patience(&context, &queue, heard_at);
                    _ = timeout(TICK, queue.changed.notified()).await;
                }
            };
            if let Either::Left((connected, _)) = select(pin!(attempts), pin!(moved)).await {
                return connected;
            }
            is_first = false;
        }
        None
    }

    /// Fails when the connection is of no more use, with the cause if there is one to report.
    async fn serve(
        &mut self,
        address: &ConnectionAddr,
        connection: MultiplexedConnection,
    ) -> Result<(), Option<Failure>> {
        let (queue, mut ticks) = (Arc::clone(&self.queue), interval(TICK));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        queue.set_state(State::Up);
        self.context.progress.send_replace(());
        self.heard_at = Instant::now();
        loop {
            if !queue.is_at(address) {
                queue.set_state(State::Connecting(None));
                return Err(None);
            }
            while let Some(call) = self.next_call() {
                let command = call.command(&self.context.connector.options);
                self.send(&connection, command, Some(call)).await;
            }
            if self.sent.is_empty() && queue.is_closed() {
                return Ok(());
            }
            let mut changed = pin!(queue.changed.notified());
            let event = poll_fn(|task| {
                if let Some(Poll::Ready(reply)) =
                    self.sent.front_mut().map(|sent| sent.reply.poll_unpin(task))
                {
                    Poll::Ready(Event::Reply(reply))
                } else if ticks.poll_tick(task).is_ready() {
                    Poll::Ready(Event::Tick)
                } else {
                    changed.as_mut().poll(task).map(|()| Event::Changed)
                }
            });
            match event.await {
                Event::Reply(reply) => self.receive(address, &connection, reply).await?,
                Event::Changed => {}
                Event::Tick => match (self.sent.is_empty(), self.heard_at.elapsed() >= SILENCE) {
                    (true, true) => self.send(&connection, redis::cmd("PING"), None).await,
                    (true, false) => {}
                    (false, true) => {
                        return Err(Some(Failure::passing(format!("no answer in {SILENCE:?}"))));
                    }
                    (false, false) => Self::check_patience(&self.context, &queue, self.heard_at),
                },
            }
        }
    }

    fn next_call(&mut self) -> Option<Call> {
        (self.sent.len() < MAX_CALLS).then_some(())?;
        while let Some(mut call) =
            self.again.pop_front().or_else(|| self.redirected.try_recv().ok())
        {
            if call.prune() {
                return Some(call);
            }
        }
        let entries =
            self.queue.take(self.sent.len(), self.context.connector.options.is_cluster())?;
        Some(Call::new(entries, &self.context.next_id()))
    }

    async fn send(&mut self, connection: &MultiplexedConnection, command: Cmd, call: Option<Call>) {
        let at = Instant::now();
        if self.sent.is_empty() {
            self.heard_at = at;
        }
        let reply = start(connection, command).await;
        self.sent.push_back(Sent { call, at, reply, is_refused: false });
    }

    async fn receive(
        &mut self,
        address: &ConnectionAddr,
        connection: &MultiplexedConnection,
        reply: RedisResult<Value>,
    ) -> Result<(), Option<Failure>> {
        // After an error of the socket, the call stays among those that may have run.
        let reply = reply.map_err(Failure::from)?.extract_error();
        let reply = reply.and_then(|reply| Ok(redis::from_redis_value::<String>(reply)?));
        let Some(sent) = self.sent.pop_front() else { return Ok(()) };
        let is_cluster = self.context.connector.options.is_cluster();
        let mut outcome = Ok(());
        match (sent.call, reply) {
            (Some(mut call), Ok(replies)) => {
                self.context.monitor.answered(sent.at.elapsed());
                self.queue.set_state(State::Up);
                if let Some(command) = call.cleanup() {
                    drop(start(connection, command).await);
                }
                for (entry, reply) in call.entries.iter_mut().zip(replies.split(';')) {
                    entry.answer(match reply.strip_prefix('!') {
                        Some(cause) => Err(self
                            .context
                            .monitor
                            .failed(&Failure::passing(cause).at(address).cause)),
                        None => Ok(reply.to_owned()),
                    });
                }
                if replies.contains('!') && lacks_right(&replies) {
                    outcome = Err(None);
                }
            }
            // A user who may not ping has still heard from Redis.
            (None, reply)
                if reply.as_ref().err().is_none_or(|error| error.code() == Some("NOPERM")) =>
            {
                self.queue.set_state(State::Up);
            }
            (Some(call), Err(error)) if is_cluster && is_elsewhere(&error) => {
                self.queue.set_state(State::Up);
                self.context.redirect(call);
            }
            (Some(mut call), Err(error)) if !is_about_server(&error) => {
                let Failure { cause, .. } = Failure::from(error).at(address);
                self.context.monitor.failed(&cause);
                call.entries.iter_mut().for_each(|entry| entry.answer(Err(unavailable(&cause))));
            }
            (call, reply) => {
                self.sent.push_front(Sent { call, is_refused: true, ..sent });
                // Connecting loads the script, so its absence is no error.
                return Err(reply
                    .err()
                    .filter(|error| error.code() != Some("NOSCRIPT"))
                    .map(Failure::from));
            }
        }
        self.heard_at = Instant::now();
        outcome
    }
}

pub(super) fn silence(address: Option<&ConnectionAddr>, time: Duration) -> Cause {
    match address {
        Some(address) => format!("Redis at {address}: no answer in {time:?}"),
        None => format!("Redis: no primary was found in {time:?}"),
    }
}

/// Hands a command to the connection now, so that commands keep their order.
async fn start(
    connection: &MultiplexedConnection,
    command: Cmd,
) -> BoxFuture<'static, RedisResult<Value>> {
    let mut connection = connection.clone();
    let mut reply = async move { connection.send_packed_command(&command).await }.boxed();
    // Out of its budget, Tokio would put off the handing over.
    let first_poll = poll_fn(|task| Poll::Ready(reply.poll_unpin(task)));
    match tokio::task::unconstrained(first_poll).await {
        Poll::Ready(early) => ready(early).boxed(),
        Poll::Pending => reply,
    }
}

/// The call's slot is on another node, or on its way there.
fn is_elsewhere(error: &RedisError) -> bool {
    matches!(error.code(), Some("MOVED" | "ASK" | "TRYAGAIN"))
        || error.detail().is_some_and(|detail| detail.starts_with("Hash slot not served"))
}

/// Any call would have failed so, and this one did not run. Connecting again finds out more.
fn is_about_server(error: &RedisError) -> bool {
    let is_own = matches!(error.code(), Some("ERR" | "CROSSSLOT" | "WRONGTYPE"))
        || error.kind() == ErrorKind::Parse;
    !is_own || error.detail().is_some_and(lacks_right)
}

/// Redis 7.0 gives this no code of its own inside a script.
fn lacks_right(text: &str) -> bool {
    text.contains("The user executing the script") || text.contains("ACL failure in script")
}
