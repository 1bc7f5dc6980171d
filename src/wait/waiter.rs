//! One caller's wait: a first try, and then a turn each time that it is woken.

use super::lateness::MAX_LATE;
use super::needs::{Need, QueueId};
use super::queues::{Place, Queues, Ticket};
use super::settings::Wait;
use super::sleep::Sleep;
use super::turn::Turn;
use super::waitlist::Waitlist;
use crate::algorithm::Now;
use crate::bounds::MAX_TIME;
use crate::decide::{Charge, Grant, PolicyRef, Request, Shared};
use crate::denied::{Denied, Reason};
use crate::sync::{Relaxed, SeqCst, fence};
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

pub(super) type Answer<'a> = Result<Grant<'a>, Denied>;

/// A caller who could not pass at once. Dropping it gives up its place.
pub(crate) struct Waiter {
    shared: Arc<Shared>,
    sleep: Sleep,
    progress: Progress,
}

/// Times are elapsed ones, in nanoseconds.
struct Progress {
    /// `None` while it has no place.
    ticket: Option<Ticket>,
    max_queue: usize,
    arrived: u64,
    deadline: u64,
    /// What it adds to each sleep for a rate or window.
    jitter: u64,
    /// From when its limit should admit it, until its jitter has passed.
    due: Option<Range<u64>>,
}

/// A reading of the clock, and the elapsed time to sleep until unless woken.
type Until = (Now, u64);

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().min(MAX_TIME.into()) as u64
}

/// A wait counts as one decision, however often it has tried.
fn answer(policy: PolicyRef<'_>, charge: Charge, checked: Result<(), Denied>) -> Answer<'_> {
    checked.inspect_err(|&denied| policy.get().count_denied(&charge, denied))?;
    Ok(Grant::admitted(policy, charge))
}

impl Waiter {
    /// Admits a request that has nobody ahead of it, if its limits do. Only this try can begin a
    /// lockout.
    pub(crate) fn arrive<'a>(
        policy: PolicyRef<'a>,
        request: &Request<'_>,
        wait: Wait,
    ) -> ControlFlow<Answer<'a>, Self> {
        let shared = &policy.get().shared;
        let (list, waiting) = (Waitlist::of(shared), &shared.signal.waiting);
        let mut turn = Turn::new(policy.get(), request, &list.ids);
        let now = turn.now.elapsed;
        let arrived = now - list.lateness.of(list.ids.of_caller(&turn.needs), now);
        // Relaxed: a waiter that this misses has not come before it.
        let is_behind = waiting.load(Relaxed) != 0
            && list.with(|queues| queues.ahead(&turn.needs, Ticket::MAX).is_some());
        // A queue is no shelter from a lockout.
        if (!is_behind || (turn.can_lock_out() && turn.peek().is_err()))
            && turn.check(arrived, false).is_ok()
        {
            let charge = turn.charge;
            return Break(answer(policy, charge, Ok(())));
        }

        waiting.fetch_add(1, Relaxed);
        // SeqCst: pairs with `Signal::send` and `Signal::refunded`. Either the turns see a change,
        // or its sender sees this waiter.
        fence(SeqCst);
        let jitter = match nanos(wait.jitter) {
            0 => 0,
            most => ahash::RandomState::new().hash_one(now) % (most + 1),
        };
        let (max_queue, deadline) = (wait.queue, now + nanos(wait.timeout));
        Continue(Self {
            shared: Arc::clone(shared),
            sleep: Sleep::default(),
            progress: Progress { ticket: None, max_queue, arrived, deadline, jitter, due: None },
        })
    }

    /// The answer, or else how long the thread sleeps unless woken. `None` is until woken.
    pub(crate) fn on_thread<'a>(
        &mut self,
        policy: impl Fn() -> PolicyRef<'a>,
        request: &Request<'_>,
        waker: &Waker,
    ) -> ControlFlow<Answer<'a>, Option<Duration>> {
        let (seen, due) = self.take_turn(&policy, request, waker)?;
        Continue(self.sleep.on_thread(&self.shared.timer, seen, due, waker))
    }

    #[cfg(feature = "tokio")]
    pub(super) fn poll<'a>(
        &mut self,
        policy: impl Fn() -> PolicyRef<'a>,
        request: &Request<'_>,
        task: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Answer<'a>> {
        match self.take_turn(&policy, request, task.waker()) {
            Break(answer) => return answer.into(),
            Continue((seen, due)) => self.sleep.in_task(&self.shared.timer, seen, due, task),
        }
        std::task::Poll::Pending
    }

    /// The whole turn is under the lock, from loading the policy on. So a change either comes before
    /// it and is seen, or after it and finds the waiter in its place.
    fn take_turn<'a>(
        &mut self,
        policy: &dyn Fn() -> PolicyRef<'a>,
        request: &Request<'_>,
        waker: &Waker,
    ) -> ControlFlow<Answer<'a>, Until> {
        let (list, progress) = (Waitlist::of(&self.shared), &mut self.progress);
        let (outcome, _former_waker) = list.with(|queues| {
            let former_waker = progress.ticket.and_then(|ticket| queues.take_waker(ticket));
            let policy = policy();
            let mut turn = Turn::new(policy.get(), request, &list.ids);
            let outcome = progress.advance(list, queues, &mut turn, waker);
            let (charge, now) = (turn.charge, turn.now);
            let outcome = outcome.map_break(|checked| (policy, charge, checked));
            (outcome.map_continue(|due| (now, due)), former_waker)
        });
        outcome.map_break(|(policy, charge, checked)| answer(policy, charge, checked))
    }
}

impl Progress {
    /// Ends the wait with what the check returned, or says when to wake.
    fn advance(
        &mut self,
        list: &Waitlist,
        queues: &mut Queues,
        turn: &mut Turn<'_>,
        waker: &Waker,
    ) -> ControlFlow<Result<(), Denied>, u64> {
        let (now, ticket) = (turn.now.elapsed, self.ticket.unwrap_or_else(|| queues.next_ticket()));
        if let Some(due) = self.due.as_ref().filter(|due| due.contains(&now)) {
            queues.set_waker(ticket, waker);
            return Continue(due.end);
        }
        let own_due = self.due.take().map(|due| due.end).filter(|&due| due <= now);
        let since = queues.entry(ticket).and_then(|entry| entry.first_since).or(own_due);
        let since = since.unwrap_or(now).max(self.arrived).max(now - MAX_LATE).min(now);

        let ahead = queues.ahead(&turn.needs, ticket);
        let refused = match ahead {
            Some(_) => turn.peek().err(),
            None => match turn.check(since, true) {
                Ok(at) => {
                    list.lateness.record(list.ids.of_caller(&turn.needs), now, now - at);
                    let plan = turn.charge.plan;
                    queues.leave(ticket, Some(at), |queue, next| {
                        next.plan == plan && turn.is_full(queue)
                    });
                    self.ticket = None;
                    return Break(Ok(()));
                }
                Err(denied) => Some(denied),
            },
        };

        let change = turn.next_change().filter(|&change| change <= self.deadline);
        let place = match self.place(list, queues, turn, refused, ahead, change.is_some()) {
            Ok(place) => place,
            Err(denied) => {
                queues.leave(ticket, Some(since), |_, _| false);
                // The next who needs that limit may stand in another queue, and be out of time too.
                if self.ticket.take().is_some() {
                    turn.queue_of(denied).inspect(|&queue| queues.wake_earliest(queue));
                }
                return Break(Err(denied));
            }
        };
        let (held_by, wait) = (place.held_by, place.denied.retry_after());
        queues.stand(ticket, place, waker, since);
        self.ticket = Some(ticket);

        // The others in a queue are woken when they come to be first.
        let wait = wait.filter(|_| queues.first(held_by) == Some(ticket));
        let due = wait.map(|wait| now + nanos(wait)).into_iter().chain(change).min();
        self.due = due.map(|due| due..due.saturating_add(self.jitter).min(self.deadline));
        Continue(self.due.as_ref().map_or(self.deadline, |due| due.end))
    }

    /// Where to wait, or why not to. `ahead` is whom it must let go first, and `will_change` says
    /// that a plan starts or an override ends before the deadline.
    fn place(
        &self,
        list: &Waitlist,
        queues: &Queues,
        turn: &Turn<'_>,
        refused: Option<Denied>,
        ahead: Option<(QueueId, Ticket)>,
        will_change: bool,
    ) -> Result<Place, Denied> {
        let account = turn.customer().map(|key| list.ids.of_account(key));
        let (held_by, denied) = match refused {
            Some(denied) => match denied.reason() {
                Reason::RetryAfter(_) | Reason::WhenFreed => turn.holder(denied),
                // It waits for its plan, in a queue that no request needs.
                Reason::Never if will_change && turn.fits_next_plan() => {
                    account.map(|queue| (Need { queue, units: 1 }, denied))
                }
                _ => None,
            }
            .ok_or(denied)?,
            None => ahead
                .and_then(|(queue, first)| {
                    let need = turn.needs.iter().find(|need| need.queue == queue)?;
                    Some((*need, queues.entry(first)?.place.denied))
                })
                .expect("a waiter that is not refused is behind another"),
        };

        let former = self.ticket.and_then(|ticket| queues.entry(ticket)).map(|entry| &entry.place);
        let time_left = self.deadline.saturating_sub(turn.now.elapsed);
        let forecast = ahead.filter(|_| former.is_none()).and_then(|_| turn.forecast(queues));
        let known = refused.into_iter().chain(refused.map(|_| denied)).chain(forecast);
        let longest = known.max_by_key(Denied::retry_after).filter(|_| !will_change);
        match longest {
            Some(longest) if longest.retry_after().map(nanos) > Some(time_left) => {
                return Err(longest);
            }
            _ if time_left == 0 => return Err(denied),
            _ => {}
        }

        let waits_for_plan = Some(held_by.queue) == account;
        let counted_in = match former {
            Some(former) if former.held_by == held_by.queue => former.counted_in,
            Some(_) => held_by,
            None => {
                let bottleneck =
                    if waits_for_plan { held_by } else { turn.bottleneck(queues, held_by) };
                if turn.queue_length(queues, bottleneck) >= self.max_queue {
                    return Err(Denied::because(Reason::QueueFull));
                }
                bottleneck
            }
        };
        let (needs, plan) = (turn.needs.clone(), turn.charge.plan);
        let too_small = turn.queue_of(denied).filter(|_| waits_for_plan);
        Ok(Place { needs, account, too_small, plan, held_by: held_by.queue, counted_in, denied })
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if let Some(ticket) = self.progress.ticket {
            let _waker = Waitlist::of(&self.shared).with(|queues| {
                let waker = queues.take_waker(ticket);
                queues.leave(ticket, None, |_, _| false);
                waker
            });
        }
        // Relaxed: a sender that still counts this waiter only looks in vain.
        self.shared.signal.waiting.fetch_sub(1, Relaxed);
    }
}
