//! Waiting for a grant. Only the first caller of each line asks Redis.

use super::changes::Version;
use super::check::Verdict;
use super::grant::Opened;
use super::job::{Budget, Job};
use super::shared::Shared;
use crate::bounds::MAX_TIME;
use crate::clock::Timer;
use crate::denied::{Denied, Reason};
use crate::report::Usage;
use crate::wait::{Sleep, Wait};
use futures_util::future::{Either, select};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

/// Redis does not say when another server frees a permit or stock, so it is asked this often.
const POLL_FOR_FREED: Duration = Duration::from_millis(50);
/// And this often during a long wait, in case of a refund, a reset or another plan.
const POLL_FOR_CHANGES: Duration = Duration::from_secs(1);

/// A denial, and what it takes to wait for it to be lifted.
struct Setback {
    job: Job,
    denial: (Denied, Usage),
    version: Version,
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().min(MAX_TIME.into()) as u64
}

impl Setback {
    /// The limit and key to wait for, unless no wait of `left` nanoseconds can lift the denial.
    fn budget(&self, left: u64) -> Option<Budget> {
        let can_lift = match self.denial.0.reason() {
            Reason::RetryAfter(wait) => nanos(wait) <= left,
            reason => reason == Reason::WhenFreed && left > 0,
        };
        Some(self.job.denier(self.denial.0).filter(|_| can_lift)?.budget(&self.job.compiled))
    }
}

impl Shared {
    /// `open` resolves the request against the policy in force, at each try.
    pub(super) async fn wait(
        self: &Arc<Self>,
        open: impl Fn() -> Box<Opened>,
        wait: Wait,
    ) -> Verdict {
        let mut request = open();
        // A wait counts as one decision, however often it has tried.
        let mut job = request.job();
        job.is_retry = true;
        let verdict = self.wait_uncounted(&job, open, wait).await;
        verdict.inspect_err(|denial| request.count_denial(denial))
    }

    async fn wait_uncounted(
        self: &Arc<Self>,
        job: &Job,
        open: impl Fn() -> Box<Opened>,
        wait: Wait,
    ) -> Verdict {
        let timer = &job.compiled.shared.timer;
        let deadline = timer.now().elapsed.saturating_add(nanos(wait.timeout));
        let left = || deadline.saturating_sub(timer.now().elapsed);
        let try_now = async |is_retry| {
            let version = self.client.changes.version();
            let mut request = match self.admit_now(open()) {
                Ok(grant) => return Ok(grant),
                Err(request) => request,
            };
            let mut job = request.job();
            job.is_retry = is_retry;
            let paid = self.pay(&mut request, &job).await;
            paid.map(|paid| self.admit(request, paid)).map_err(|denial| Setback {
                job,
                denial,
                version,
            })
        };

        let budgets = job.parts.iter().map(|part| part.budget(&job.compiled));
        let (mut budget, mut denial, mut setback) = match self.lines.find(budgets) {
            Some((budget, denial)) => (budget, denial, None),
            None => match try_now(false).await {
                Ok(grant) => return Ok(grant),
                Err(first) => match first.budget(left()) {
                    Some(budget) => (budget, first.denial.clone(), Some(first)),
                    None => return Err(first.denial),
                },
            },
        };
        let mut is_newcomer = setback.is_none();
        loop {
            let Some(place) = self.lines.join(budget, wait.queue, &denial) else {
                return Err(job.refused(Denied::because(Reason::QueueFull)));
            };
            // It takes its place first, so that the order of arrival is kept while it looks.
            let mut turn = pin!(place.line().turn.lock());
            let first_poll =
                tokio::task::unconstrained(poll_fn(|task| Poll::Ready(turn.as_mut().poll(task))));
            let _turn = match first_poll.await {
                Poll::Ready(turn) => turn,
                Poll::Pending => {
                    // Behind others it only looks, for a denial that no wait would lift.
                    let version = self.client.changes.version();
                    if std::mem::take(&mut is_newcomer)
                        && let Ok(Some(seen)) = self.peek(job).await
                    {
                        let seen = Setback { job: job.clone(), denial: seen, version };
                        if seen.budget(left()).is_none() {
                            return Err(seen.denial);
                        }
                        denial = seen.denial;
                    }
                    setback = None;
                    match select(turn, pin!(sleep_until(timer, deadline))).await {
                        Either::Left((turn, _)) => turn,
                        Either::Right(_) => return Err((place.line().denial.lock().0, denial.1)),
                    }
                }
            };
            is_newcomer = false;
            while budget == place.budget {
                if let Some(last) = &setback {
                    self.sleep_off(last, budget, wait.jitter, deadline).await;
                }
                let last = match try_now(true).await {
                    Ok(grant) => return Ok(grant),
                    Err(last) => last,
                };
                let Some(next) = last.budget(left()) else { return Err(last.denial) };
                if next == place.budget {
                    *place.line().denial.lock() = last.denial.clone();
                }
                (budget, denial, setback) = (next, last.denial.clone(), Some(last));
            }
        }
    }

    /// Sleeps until it is worth trying again: this engine changes the budget, or time has passed.
    async fn sleep_off(&self, last: &Setback, budget: Budget, jitter: Duration, deadline: u64) {
        let (timer, changes) = (&last.job.compiled.shared.timer, &self.client.changes);
        let changed = pin!(changes.next(budget));
        if !changes.is_current(last.version, &last.job, budget) {
            return;
        }
        let (due, poll) = match last.denial.0.retry_after() {
            Some(wait) => {
                let extra = ahash::RandomState::new().hash_one(budget) % (nanos(jitter) + 1);
                let due = timer.now().elapsed.saturating_add(nanos(wait)).saturating_add(extra);
                // A poll that came after the wait would cut the jitter short.
                (due, if wait > POLL_FOR_CHANGES { POLL_FOR_CHANGES } else { Duration::MAX })
            }
            None => (deadline, POLL_FOR_FREED),
        };
        _ = tokio::time::timeout(
            poll,
            select(changed, pin!(sleep_until(timer, due.min(deadline)))),
        )
        .await;
    }
}

/// By the engine's clock, which may be a manual one. `due` is an elapsed time.
async fn sleep_until(timer: &Timer, due: u64) {
    let mut sleep = Sleep::default();
    poll_fn(|task| {
        let now = timer.now();
        if now.elapsed >= due {
            return Poll::Ready(());
        }
        sleep.in_task(timer, now, due, task);
        Poll::Pending
    })
    .await
}
