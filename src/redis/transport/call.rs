//! One run of the script, and the rows that it carries.

use crate::clock::unix_nanos;
use crate::error::Error;
use crate::redis::options::Options;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;

pub(super) const SCRIPT: &str = concat!(
    include_str!("../lua/rights.lua"),
    include_str!("../lua/wide.lua"),
    include_str!("../lua/call.lua"),
    include_str!("../lua/kinds.lua"),
    include_str!("../lua/log.lua"),
    include_str!("../lua/limit.lua"),
    include_str!("../lua/decide.lua"),
    include_str!("../lua/change.lua"),
    include_str!("../lua/run.lua"),
);

pub(super) static SCRIPT_HASH: LazyLock<String> =
    LazyLock::new(|| redis::Script::new(SCRIPT).get_hash().to_owned());

/// How long Redis remembers a call that has a lasting effect, and so how long it is sent again.
const LONG_MEMORY: Duration = Duration::from_secs(3_600);

/// Values as the script's `struct.unpack` reads them.
#[derive(Default, PartialEq, Eq)]
pub(in crate::redis) struct Packed(pub(in crate::redis) Vec<u8>);

impl Packed {
    pub(in crate::redis) fn number(&mut self, number: f64) -> &mut Self {
        self.0.extend(number.to_le_bytes());
        self
    }

    /// Nanoseconds, as seconds and nanoseconds.
    pub(in crate::redis) fn time(&mut self, nanos: u64) -> &mut Self {
        self.number((nanos / 1_000_000_000) as f64).number((nanos % 1_000_000_000) as f64)
    }

    /// `text` has no zero byte.
    pub(in crate::redis) fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend(text.as_bytes());
        self.0.push(0);
        self
    }
}

/// One decision or change. All its keys are in one slot.
pub(in crate::redis) struct Row {
    /// The start of a key in that slot.
    pub(in crate::redis) stem: String,
    pub(in crate::redis) keys: Vec<String>,
    /// Its limits, which many rows have in common.
    pub(in crate::redis) form: Packed,
    /// Its grant and its costs.
    pub(in crate::redis) values: Packed,
    /// Whether time does not undo it, so that running it twice or unawares would do lasting harm.
    pub(in crate::redis) is_lasting: bool,
}

/// The reply that a row will get. Dropping it withdraws a row that is not sent yet.
pub(in crate::redis) struct Reply {
    pub(super) receiver: oneshot::Receiver<Result<String, Error>>,
    is_withdrawn: Arc<AtomicBool>,
}

impl Reply {
    /// Withdraws the row if it is not sent yet. If it is, this gives its reply, however late.
    pub(in crate::redis) fn withdraw(self) -> impl Future<Output = Option<String>> + Send {
        // Relaxed, like its load: a row that is sent all the same gets its reply.
        self.is_withdrawn.store(true, Relaxed);
        async { self.receiver.await.ok()?.ok() }
    }
}

/// A row on its way.
pub(super) struct Entry {
    pub(super) row: Row,
    /// It is sent even if nobody waits for it any more, once Redis is back.
    pub(super) is_owed: bool,
    sender: Option<oneshot::Sender<Result<String, Error>>>,
    is_withdrawn: Arc<AtomicBool>,
}

impl Entry {
    pub(super) fn new(row: Row, is_owed: bool) -> (Self, Reply) {
        let ((sender, receiver), is_withdrawn) = (oneshot::channel(), Arc::<AtomicBool>::default());
        let reply = Reply { receiver, is_withdrawn: Arc::clone(&is_withdrawn) };
        (Self { row, is_owed, sender: Some(sender), is_withdrawn }, reply)
    }

    pub(super) fn is_wanted(&self) -> bool {
        let is_awaited = self.sender.as_ref().is_some_and(|sender| !sender.is_closed());
        self.is_owed || (is_awaited && !self.is_withdrawn.load(Relaxed))
    }

    pub(super) fn answer(&mut self, reply: Result<String, Error>) {
        _ = self.sender.take().map(|sender| sender.send(reply));
    }
}

/// Starting a script costs Redis more than deciding a request does, so under load a call has many.
pub(super) struct Call {
    pub(super) entries: Vec<Entry>,
    /// Where Redis keeps the reply, so that a call which is sent again changes nothing.
    memory_key: String,
    /// It was sent and not answered, so it may have run, and must be sent again as it is.
    pub(super) is_in_doubt: bool,
    made_at: Instant,
}

impl Call {
    /// `entries` is not empty, and `id` is unique among all servers.
    pub(super) fn new(entries: Vec<Entry>, id: &str) -> Self {
        // A limit's name cannot start with `#`.
        let memory_key = format!("{}#once:{id}", entries[0].row.stem);
        Self { entries, memory_key, is_in_doubt: false, made_at: Instant::now() }
    }

    /// Drops the rows that need not be sent again. Says whether any is left.
    pub(super) fn prune(&mut self) -> bool {
        self.entries.retain(|entry| self.is_in_doubt || entry.is_wanted());
        !self.entries.is_empty() && self.made_at.elapsed() < LONG_MEMORY
    }

    fn is_lasting(&self) -> bool {
        self.entries.iter().any(|entry| entry.row.is_lasting)
    }

    pub(super) fn command(
        &self,
        Options { timeout, permit_lease, clock, .. }: &Options,
    ) -> redis::Cmd {
        let (mut rows, mut forms) =
            (Packed(Vec::with_capacity(64 * self.entries.len())), Vec::new());
        rows.number(permit_lease.as_millis() as f64);
        match clock {
            Some(clock) => rows.time(unix_nanos(clock.now())),
            None => rows.number(-1.0).number(0.0),
        };
        for Row { form, values, .. } in self.entries.iter().map(|entry| &entry.row) {
            let place = forms.iter().position(|&known| known == form).unwrap_or_else(|| {
                forms.push(form);
                forms.len() - 1
            });
            rows.number((place + 1) as f64).0.extend(&values.0);
        }

        let keys = || self.entries.iter().flat_map(|entry| &entry.row.keys);
        let (count, bytes) = (1 + keys().count(), keys().map(String::len).sum::<usize>());
        let mut command = redis::Cmd::with_capacity(count + 8, bytes + rows.0.len() + 1_024);
        command.arg("EVALSHA").arg(&*SCRIPT_HASH).arg(count).arg(&self.memory_key);
        keys().for_each(|key| _ = command.arg(key));
        let short_memory = 2 * *timeout + Duration::from_millis(100);
        let memory = if self.is_lasting() { LONG_MEMORY } else { short_memory };
        command.arg(memory.as_millis() as u64).arg(&rows.0[..]);
        forms.into_iter().for_each(|form| _ = command.arg(&form.0[..]));
        command
    }

    /// Frees a long memory once the reply has come, unless another copy may yet reach Redis.
    pub(super) fn cleanup(&self) -> Option<redis::Cmd> {
        (self.is_lasting() && !self.is_in_doubt).then(|| {
            let mut command = redis::cmd("DEL");
            command.arg(&self.memory_key).set_no_response(true);
            command
        })
    }
}
