//! Waiting for a grant. Only the first caller of each line asks Redis.

use super::changes::Version;
use super::check::Verdict;
use super::grant::Opened;
use super::job::{Budget, Job, Part};
use super::keys::Owner;
use super::rows::Mode;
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

/// A try that was denied, and what it takes to wait for the next.
struct DeniedTry {
    job: Job,
    denial: (Denied, Usage),
    version: Version,
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().min(MAX_TIME.into()) as u64
}

impl DeniedTry {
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
        let job = request.job();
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
            paid.map(|paid| self.admit(request, paid)).map_err(|denial| DeniedTry {
                job,
                denial,
                version,
            })
        };

        let ticket = self.lines.next_ticket();
        let join = |budget, most, denial: &_| {
            let full = || job.refused(Denied::because(Reason::QueueFull));
            self.lines.join(budget, ticket, most, denial).ok_or_else(full)
        };
        let budgets = job.parts.iter().map(|part| part.budget(&job.compiled));
        let (mut place, mut usage, mut last) = match self.lines.find(budgets) {
            None => match try_now(false).await {
                Ok(grant) => return Ok(grant),
                Err(first) => {
                    let Some(budget) = first.budget(left()) else { return Err(first.denial) };
                    (join(budget, wait.queue, &first.denial)?, first.denial.1.clone(), Some(first))
                }
            },
            Some((budget, mut denial)) => {
                // It takes its place first, so that nobody passes it while it asks.
                let mut place = join(budget, wait.queue, &denial);
                // A full queue spares Redis the call, but is no shelter from a lockout.
                let can_lock_out = |part: &Part| part.spec(&job.compiled).lockout.is_some();
                if (place.is_ok() || job.parts.iter().any(can_lock_out))
                    && let Some(seen) = self.try_behind_others(job).await
                {
                    let Some(held_by) = seen.budget(left()) else { return Err(seen.denial) };
                    // One that its own limit holds up takes no place in a global line.
                    if budget.1 == Owner::GLOBAL.key && held_by.1 != budget.1 {
                        place = join(held_by, wait.queue, &seen.denial);
                    }
                    denial = seen.denial;
                }
                (place?, denial.1, None)
            }
        };
        loop {
            if let Some(last) = last.filter(|_| place.is_first()) {
                self.sleep_off(&last, place.budget, wait.jitter, deadline).await;
            }
            if let Either::Right(_) =
                select(pin!(place.until_first()), pin!(sleep_until(timer, deadline))).await
            {
                return Err((place.denied(), usage));
            }
            let tried = match try_now(true).await {
                Ok(grant) => return Ok(grant),
                Err(tried) => tried,
            };
            match tried.budget(left()) {
                None => return Err(tried.denial),
                Some(same) if same == place.budget => place.set_denial(tried.denial.clone()),
                // A caller who has a place is never put out.
                Some(other) => place = join(other, usize::MAX, &tried.denial)?,
            }
            (usage, last) = (tried.denial.1.clone(), Some(tried));
        }
    }

    /// The first try of a caller who may not pass. It takes nothing, but begins any lockout that a
    /// check would. `None` if its limits admit it, or Redis does not say.
    async fn try_behind_others(&self, job: &Job) -> Option<DeniedTry> {
        let version = self.client.changes.version();
        let denial = match job.validate() {
            Err(denied) => job.refused(denied),
            Ok(()) => {
                let answer = self.decide(job, Mode::Denied, "").await.ok()?;
                (job.denial(&answer)?, job.usage(&answer))
            }
        };
        Some(DeniedTry { job: job.clone(), denial, version })
    }

    /// Sleeps until it is worth trying again: this engine changes the budget, or time has passed.
    async fn sleep_off(&self, last: &DeniedTry, budget: Budget, jitter: Duration, deadline: u64) {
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
