//! Deciding a job in Redis, and changing its limits.

use super::changes::Changes;
use super::health::unavailable;
use super::job::{Answer, Job, Lookup, Part};
use super::keys::Owner;
use super::options::Options;
use super::reading::{self, Reading, SECOND};
use super::rows::{Change, Mode, Rows};
use super::transport::{Reply, Router, Row};
use crate::decide::{Account, CompiledPolicy};
use crate::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;
use tokio::runtime::Handle;

pub(super) struct Client {
    pub(super) router: Router,
    pub(super) changes: Changes,
    pub(super) runtime: Handle,
    /// The server's clock less this one's, in seconds, once that has mattered. It orders nothing.
    skew: AtomicI64,
}

/// What a charge was made under, and so what a change to it needs.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub(super) compiled: &'a CompiledPolicy,
    pub(super) account: Account,
    /// The holder of any permits.
    pub(super) grant: &'a str,
}

/// One row of a job: the limits of one slot.
#[derive(Clone)]
struct Question {
    compiled: Arc<CompiledPolicy>,
    account: Account,
    lookup: Option<Lookup>,
    parts: Vec<Part>,
    is_retry: bool,
}

/// A check in progress. Unless it is admitted, dropping it gives back all that it took or may take.
struct Attempt<'a> {
    client: &'a Arc<Client>,
    grant: &'a str,
    answered: Vec<(Question, Answer)>,
    unanswered: Option<(Question, Reply)>,
}

impl Client {
    pub(super) fn start(options: Options) -> Result<Self, Error> {
        let runtime = Handle::try_current()
            .map_err(|_| Error::setting("the Redis engine must be made inside a Tokio runtime"))?;
        let (router, changes) = (Router::start(options)?, Changes::new());
        Ok(Self { router, changes, runtime, skew: AtomicI64::new(0) })
    }

    pub(super) fn options(&self) -> &Options {
        self.router.options()
    }

    fn rows<'a>(&'a self, Origin { compiled, account, grant }: Origin<'a>) -> Rows<'a> {
        let second = compiled.shared.timer.now().wall / SECOND;
        let second = second.saturating_add_signed(self.skew.load(Relaxed));
        Rows { prefix: &self.options().prefix, compiled, account, grant, second, locks_out: false }
    }

    /// Queues a change that a grant or a lease owes. It is made once Redis answers, however late.
    pub(super) fn owe(&self, origin: Origin<'_>, part: &Part, change: Change) -> Reply {
        self.queue(origin, part, change, true)
    }

    /// Queues a change that is dropped if its caller gives up before it is sent.
    pub(super) fn change(&self, origin: Origin<'_>, part: &Part, change: Change) -> Reply {
        self.queue(origin, part, change, false)
    }

    fn queue(&self, origin: Origin<'_>, part: &Part, change: Change, is_owed: bool) -> Reply {
        let reply = self.router.send(self.rows(origin).change(part, change), is_owed);
        if !matches!(change, Change::Renew) {
            self.changes.note_budget(part.budget(origin.compiled));
        }
        reply
    }

    /// Queues a row that changes the customer's plan or anchor.
    pub(super) fn change_customer(&self, customer: Owner, row: Row) -> Reply {
        let reply = self.router.send(row, false);
        self.changes.note_customer(customer);
        reply
    }

    /// Waits until the changes are made, and gives the first error.
    pub(super) async fn confirm(
        &self,
        replies: impl IntoIterator<Item = Reply>,
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for mut reply in replies {
            let Some(received) = self.router.receive(&mut reply).await else {
                return outcome.and(Err(self.router.timed_out()));
            };
            outcome = outcome.and(received.and_then(|reply| match reply.is_empty() {
                true => Ok(()),
                false => Err(unavailable("the clocks of Redis and this server are a period apart")),
            }));
        }
        outcome
    }

    /// Reads the job's limits and, unless it is a peek, charges all or none. Across slots, a denial
    /// or a failure undoes the slots before it. So does dropping the future.
    pub(super) async fn decide(
        self: &Arc<Self>,
        job: &Job,
        mut mode: Mode,
        grant: &str,
    ) -> Result<Answer, Error> {
        let (compiled, mut account) = (&job.compiled, job.account);
        if job.lookup.is_none() && job.parts.iter().all(|part| part.owner.is_none()) {
            let size = |part: &Part| Reading::of_size(part.spec(compiled), account.plan, part.cost);
            return Ok(Answer { account, readings: job.parts.iter().map(size).collect() });
        }
        let mut attempt = Attempt { client: self, grant, answered: Vec::new(), unanswered: None };
        let mut lookup = job.lookup;
        for parts in self.by_slot(job) {
            let question = Question {
                compiled: Arc::clone(compiled),
                account,
                lookup: lookup.take(),
                is_retry: job.is_retry,
                parts,
            };
            let (question, answer) = attempt.ask(question, mode).await?;
            account = answer.account;
            if mode != Mode::Peek && question.is_refused(&answer) {
                mode = Mode::Denied;
            }
            attempt.answered.push((question, answer));
        }

        let mut answered = std::mem::take(&mut attempt.answered);
        if mode == Mode::Denied {
            answered.iter().for_each(|(question, answer)| question.undo(self, grant, answer));
            // What was read of the slots that are undone no longer holds.
            for (question, answer) in &mut answered {
                if answer.readings.iter().any(|reading| reading.is_charged)
                    && let Ok((_, fresh)) = attempt.ask(question.clone(), Mode::Peek).await
                {
                    answer
                        .readings
                        .iter_mut()
                        .zip(fresh.readings)
                        .for_each(|(old, new)| old.gauge = new.gauge);
                }
            }
        }
        if answered.len() == 1 {
            return Ok(answered.remove(0).1);
        }
        let reading_of = |part: &Part| {
            let mut all = answered
                .iter()
                .flat_map(|(question, answer)| question.parts.iter().zip(&answer.readings));
            all.find(|(asked, _)| asked.limit == part.limit).map(|(_, reading)| reading.clone())
        };
        Ok(Answer { account, readings: job.parts.iter().filter_map(reading_of).collect() })
    }

    /// The parts, by the row that each must go in. The first has the customer's, if it is looked
    /// up.
    fn by_slot(&self, job: &Job) -> Vec<Vec<Part>> {
        if !self.options().is_cluster() {
            return vec![job.parts.clone()];
        }
        let customer = job.lookup.map(|lookup| lookup.customer);
        let mut slots =
            vec![(customer.or(job.parts.iter().find_map(|part| part.owner)), Vec::new())];
        for &part in &job.parts {
            match slots.iter_mut().find(|(owner, _)| part.owner.is_none() || *owner == part.owner) {
                Some((_, parts)) => parts.push(part),
                None => slots.push((part.owner, vec![part])),
            }
        }
        slots.into_iter().map(|(_, parts)| parts).collect()
    }
}

impl Question {
    fn origin<'a>(&'a self, account: Account, grant: &'a str) -> Origin<'a> {
        Origin { compiled: &self.compiled, account, grant }
    }

    fn parse(&self, reply: &str) -> Result<Answer, Error> {
        let mut lines = reply.split('\n');
        let (wall, found) = reading::head(lines.next())?;
        let plan = match self.lookup {
            Some(Lookup { plan: true, .. }) => {
                found.plan.min(self.compiled.terms().plans.len() - 1)
            }
            _ => self.account.plan,
        };
        let reading = |part: &Part| {
            Reading::parse(lines.next(), part.spec(&self.compiled), plan, part.cost, wall)
        };
        let readings = self.parts.iter().map(reading).collect::<Result<_, _>>()?;
        Ok(Answer { account: Account { plan, ..found }, readings })
    }

    fn is_refused(&self, answer: &Answer) -> bool {
        let mut all = self.parts.iter().zip(&answer.readings);
        all.any(|(part, reading)| reading.refusal.is_some() && !part.spec(&self.compiled).shadow)
    }

    fn undo(&self, client: &Client, grant: &str, answer: &Answer) {
        for (part, reading) in self.parts.iter().zip(&answer.readings) {
            if reading.is_charged && part.owner.is_some() {
                let refund = Change::Refund(reading.receipt, reading.cost);
                let change = if part.is_permit(&self.compiled) { Change::Leave } else { refund };
                client.owe(self.origin(answer.account, grant), part, change);
            }
        }
    }
}

impl Attempt<'_> {
    async fn ask(
        &mut self,
        mut question: Question,
        mode: Mode,
    ) -> Result<(Question, Answer), Error> {
        let (client, started) = (self.client, Instant::now());
        loop {
            let rows = client.rows(question.origin(question.account, self.grant));
            let rows = Rows { locks_out: !question.is_retry, ..rows };
            let reply =
                client.router.send(rows.decision(mode, question.lookup, &question.parts), false);
            let (_, reply) = self.unanswered.insert((question, reply));
            let received =
                client.router.receive(reply).await.ok_or_else(|| client.router.timed_out())?;
            (question, _) = self.unanswered.take().expect("it was set just above");
            let reply = received?;
            // The script may ask for other periods of a zone, or for more time to trim a log.
            let Some(wish) = reply.strip_prefix('?') else {
                return question.parse(&reply).map(|answer| (question, answer));
            };
            if let Some(second) =
                wish.strip_prefix("time ").and_then(|second| second.parse::<i64>().ok())
            {
                let own_second = question.compiled.shared.timer.now().wall / SECOND;
                client.skew.store(second - own_second as i64, Relaxed);
            }
            if started.elapsed() > client.options().timeout {
                return Err(client.router.timed_out());
            }
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let client = self.client;
        self.answered
            .iter()
            .for_each(|(question, answer)| question.undo(client, self.grant, answer));
        let Some((question, reply)) = self.unanswered.take() else { return };
        let (late, client, grant) = (reply.withdraw(), Arc::clone(client), self.grant.to_owned());
        // Queued now, so that the caller's next check finds its permits back.
        for part in question
            .parts
            .iter()
            .filter(|part| !grant.is_empty() && part.is_permit(&question.compiled))
        {
            client.owe(question.origin(question.account, &grant), part, Change::Leave);
        }
        self.client.runtime.spawn(async move {
            if let Some(Ok(answer)) = late.await.map(|reply| question.parse(&reply)) {
                question.undo(&client, &grant, &answer);
            }
        });
    }
}
