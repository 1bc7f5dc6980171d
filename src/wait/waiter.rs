//! One caller's wait, as steps that a thread or a task takes each time that it wakes.

use super::Wait;
use super::forecast;
use super::queues::{Demand, LineName, Queues};
use crate::bounds::MAX_TIME;
use crate::decide::{Charge, CompiledPolicy, Grant, Mode, PolicyRef, Request, Shared};
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::sync::SeqCst;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

pub(super) type Answer<'a> = Result<Grant<'a>, Denied>;

/// The answer, or else how long to sleep unless woken. `None` is until woken.
pub(super) type Turn<'a> = ControlFlow<Answer<'a>, Option<Duration>>;

/// A place in a line. Dropping it gives the place up.
pub(super) struct Waiter {
    shared: Arc<Shared>,
    line: LineName,
    ticket: u64,
    /// The keys whose bells wake it.
    listening: Vec<KeyBuf>,
    /// Elapsed times.
    deadline: u64,
    not_before: u64,
    jitter: u64,
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().min(MAX_TIME.into()) as u64
}

fn opened(compiled: &CompiledPolicy, request: &Request<'_>) -> Charge {
    let mut charge = Charge::default();
    compiled.open(request, &mut charge);
    charge
}

/// Whether time or a return can lift the denial.
fn can_lift(denied: Denied) -> bool {
    matches!(denied.reason(), Reason::RetryAfter(_) | Reason::WhenFreed)
}

/// A wait counts as one decision, however often it has tried.
fn give_up<'a>(compiled: &CompiledPolicy, charge: &Charge, denied: Denied) -> Answer<'a> {
    compiled.count_denied(charge, denied);
    Err(denied)
}

impl Waiter {
    /// Answers at once, or takes a place at the end of the request's line.
    pub(super) fn arrive<'a>(
        hold: PolicyRef<'a>,
        request: &Request<'_>,
        wait: Wait,
    ) -> ControlFlow<Answer<'a>, Self> {
        let compiled = hold.get();
        let (shared, mut charge) = (&compiled.shared, opened(compiled, request));
        let queues = Queues::of(shared);
        let is_queued = |charge: &Charge| {
            shared.signal.waiting.load(SeqCst) != 0
                && queues.lines.lock().get(&LineName::of(compiled, charge)).is_some()
        };
        // Behind others it only looks, for a denial that no wait would lift.
        let denied = if is_queued(&charge) {
            compiled.peek(&mut charge).err()
        } else {
            match compiled.check(&mut charge, Mode::default()) {
                Ok(alerting) => return Break(Ok(Grant::admitted(hold, charge, alerting))),
                Err(denied) => Some(denied),
            }
        };
        if let Some(denied) = denied.filter(|&denied| !can_lift(denied)) {
            return Break(give_up(compiled, &charge, denied));
        }

        let (line, now, timeout) =
            (LineName::of(compiled, &charge), shared.timer.now(), nanos(wait.timeout));
        let mut lines = queues.lines.lock();
        let ahead = lines.get(&line);
        let waiting = ahead.as_ref().map_or(0, |line| line.len());
        let denied = denied
            .or(ahead.as_ref().map(|line| line.denied))
            .unwrap_or(Denied::because(Reason::QueueFull));
        let behind_others =
            ahead.and_then(|line| forecast::soonest(compiled, &charge, &line.demand, now));
        let alone = denied.retry_after().filter(|_| waiting == 0).map(|wait| (nanos(wait), denied));
        if let Some((_, denied)) = behind_others.or(alone).filter(|&(wait, _)| wait > timeout) {
            return Break(give_up(compiled, &charge, denied));
        }
        if waiting >= wait.queue {
            return Break(give_up(compiled, &charge, Denied::because(Reason::QueueFull)));
        }
        // SeqCst: pairs with the load in `Signal::freed`.
        shared.signal.waiting.fetch_add(1, SeqCst);
        Continue(Self {
            ticket: lines.join(line.clone(), Demand::of(compiled, &charge), denied),
            shared: Arc::clone(shared),
            line,
            listening: Vec::new(),
            deadline: now.elapsed + timeout,
            not_before: 0,
            jitter: nanos(wait.jitter),
        })
    }

    /// Only the first in a line tries; the others sleep until it leaves.
    pub(super) fn turn<'a>(
        &mut self,
        hold: PolicyRef<'a>,
        request: &Request<'_>,
        waker: &Waker,
    ) -> Turn<'a> {
        let compiled = hold.get();
        let (queues, timer) = (Queues::of(&compiled.shared), &compiled.shared.timer);
        let moves_itself = !timer.wake_when_moved(waker);
        let mut charge = opened(compiled, request);
        let place = queues
            .lines
            .lock()
            .get(&self.line)
            .map(|line| (line.is_first(self.ticket, waker), line.denied));
        let (is_first, mut denied) = place.expect("a line lasts as long as any of its waiters");

        let now = timer.now().elapsed;
        let mut wake_at = if is_first { self.not_before } else { self.deadline };
        if is_first && now >= self.not_before {
            self.listen(&charge, waker);
            match compiled.check(&mut charge, Mode::default()) {
                Ok(alerting) => return Break(Ok(Grant::admitted(hold, charge, alerting))),
                Err(refused) => denied = refused,
            }
            queues.lines.lock().get(&self.line).into_iter().for_each(|line| line.denied = denied);
            wake_at = denied.retry_after().map_or(self.deadline, |wait| now + nanos(wait));
            if !can_lift(denied) || wake_at > self.deadline {
                return Break(give_up(compiled, &charge, denied));
            }
            if self.jitter > 0 && denied.retry_after().is_some() {
                let extra = ahash::RandomState::new().hash_one(self.ticket) % (self.jitter + 1);
                wake_at = wake_at.saturating_add(extra).min(self.deadline);
                self.not_before = wake_at;
            }
        }
        if now >= self.deadline {
            return Break(give_up(compiled, &charge, denied));
        }
        Continue(
            (moves_itself && wake_at - now < MAX_TIME / 2)
                .then(|| Duration::from_nanos(wake_at - now)),
        )
    }

    /// A reload can change a request's keys, and a task its waker, so each try listens afresh.
    fn listen(&mut self, charge: &Charge, waker: &Waker) {
        self.stop_listening();
        self.listening.extend(charge.keys().flatten());
        self.listening
            .iter()
            .for_each(|key| Queues::of(&self.shared).bells.listen(key, self.ticket, waker));
    }

    fn stop_listening(&mut self) {
        self.listening
            .drain(..)
            .for_each(|key| Queues::of(&self.shared).bells.stop_listening(&key, self.ticket));
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.stop_listening();
        let next = Queues::of(&self.shared).lines.lock().leave(&self.line, self.ticket);
        // SeqCst: pairs with the load in `Signal::freed`.
        self.shared.signal.waiting.fetch_sub(1, SeqCst);
        next.into_iter().for_each(Waker::wake);
    }
}
