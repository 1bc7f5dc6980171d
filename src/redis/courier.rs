//! Taking requests to Redis: alone, or together when several wait.
//!
//! Starting a script costs Redis more than deciding a request does, so under load one call decides
//! many. A request is still decided whole, by one call.

use super::Options;
use super::call::{Call, Time};
use super::connection::{Connection, DECIDE, Script, failed, too_slow};
use crate::clock::unix_nanos;
use crate::error::Error;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::Arc;
// Not from `sync`: nothing here is modelled. The count orders nothing, so it is relaxed.
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// With so many calls on their way, a request waits for one to return, or for a full load.
const CALLS: usize = 4;
/// Redis does nothing else while a script runs, so a call takes no more requests than this.
const LOAD: usize = 32;

type Waiting = (Call, oneshot::Sender<Result<String, Error>>);

pub(super) struct Courier {
    pub(super) options: Options,
    pub(super) runtime: Handle,
    connection: Connection,
    queue: Mutex<Queue>,
    name: String,
    ids: AtomicU64,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<Waiting>,
    /// The tasks that take from it.
    carriers: usize,
}

impl Courier {
    pub(super) async fn connect(options: Options) -> Result<Self, Error> {
        let random = ahash::RandomState::new();
        Ok(Self {
            connection: Connection::open(&options).await?,
            options,
            runtime: Handle::current(),
            queue: Mutex::default(),
            name: format!("{:x}{:x}", random.hash_one(0), random.hash_one(1) >> 32),
            ids: AtomicU64::new(0),
        })
    }

    /// Unique among all servers.
    pub(super) fn next_id(&self) -> String {
        format!("{}-{:x}", self.name, self.ids.fetch_add(1, Relaxed))
    }

    /// The script's reply to one request.
    pub(super) async fn ask(
        self: &Arc<Self>,
        script: &Script,
        call: Call,
    ) -> Result<String, Error> {
        // A call keeps to one slot of a cluster, which few requests would share.
        if self.options.is_cluster || !std::ptr::eq(script, &DECIDE) {
            return self.send(script, vec![call]).await;
        }
        let (answer, answered) = oneshot::channel();
        self.enqueue((call, answer));
        match tokio::time::timeout(self.options.timeout, answered).await {
            Ok(reply) => reply.unwrap_or_else(|_| Err(failed("the runtime is shutting down"))),
            Err(_) => Err(too_slow(self.options.timeout)),
        }
    }

    fn enqueue(self: &Arc<Self>, waiting: Waiting) {
        let mut queue = self.queue.lock();
        queue.waiting.push_back(waiting);
        if queue.carriers < CALLS || queue.waiting.len().is_multiple_of(LOAD) {
            queue.carriers += 1;
            drop(queue);
            self.runtime.spawn(Arc::clone(self).carry());
        }
    }

    /// The requests that are still wanted, or none, and then this carrier is done.
    fn next_load(&self) -> Option<Vec<Waiting>> {
        let mut queue = self.queue.lock();
        let wanted = std::iter::from_fn(|| queue.waiting.pop_front());
        let load: Vec<_> = wanted.filter(|(_, answer)| !answer.is_closed()).take(LOAD).collect();
        queue.carriers -= usize::from(load.is_empty());
        Some(load).filter(|load| !load.is_empty())
    }

    async fn carry(self: Arc<Self>) {
        while let Some(load) = self.next_load() {
            let (calls, answers): (Vec<_>, Vec<_>) = load.into_iter().unzip();
            let sent = self.send(&DECIDE, calls).await;
            let mut replies = sent.as_deref().map(|replies| replies.split(';'));
            for answer in answers {
                _ = answer.send(match &mut replies {
                    Ok(replies) => Ok(replies.next().unwrap_or_default().trim_start().to_owned()),
                    Err(error) => Err(Error::new(error.kind(), error.to_string())),
                });
            }
        }
    }

    async fn send(&self, script: &Script, calls: Vec<Call>) -> Result<String, Error> {
        // A name cannot start with `#`.
        let once = format!("{}#once:{}", calls[0].stem, self.next_id());
        let argument = self.argument(&calls);
        let keys = [once].into_iter().chain(calls.into_iter().flat_map(|call| call.keys));
        self.connection
            .run(script, &keys.collect::<Vec<_>>(), &argument, self.options.timeout)
            .await
    }

    fn argument(&self, calls: &[Call]) -> String {
        let Options { timeout, permit_lease, clock, .. } = &self.options;
        let (once_ms, permit_ms) = (2 * timeout.as_millis() + 100, permit_lease.as_millis());
        let mut json = format!(r#"{{"once_ms":{once_ms},"permit_ms":{permit_ms},"#);
        if let Some(clock) = clock {
            _ = write!(json, r#""now":[{}],"#, Time(unix_nanos(clock.now())));
        }
        let mut forms = Vec::new();
        for Call { form, row, .. } in calls {
            json += if forms.is_empty() { r#""rows":["# } else { "," };
            let place = forms.iter().position(|known| known == form).unwrap_or_else(|| {
                forms.push(form.as_str());
                forms.len() - 1
            });
            _ = write!(json, "[{}{row}]", place + 1);
        }
        json + r#"],"forms":["# + &forms.join(",") + "]}"
    }
}
