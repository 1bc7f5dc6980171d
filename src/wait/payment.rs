//! Paying for bytes, in pieces that the limits can admit.

use super::needs::steps;
use super::settings::Wait;
use super::waiter::Waiter;
use crate::algorithm::Rule;
use crate::decide::{Charge, InForce, PolicyRef, Request};
use crate::denied::{Denied, Reason};
use crate::key::{Key, KeyBuf};
use crate::limiter::Limiter;
use std::future::poll_fn;
use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::task::{JoinError, JoinHandle};

const WAIT: Wait = Wait::up_to(Duration::MAX).queue(usize::MAX);

type Waiting = Pin<Box<dyn Future<Output = Result<(), Denied>> + Send + Sync>>;

/// What pays for the bytes.
pub(super) struct Budget {
    pub(super) limiter: Limiter,
    pub(super) key: KeyBuf,
}

#[derive(Default)]
pub(super) struct Payment {
    /// Bytes that are paid for, and have not passed.
    pub(super) paid: usize,
    /// The size of the piece that is waited for, and that wait.
    pending: Option<(u64, Waiting)>,
}

struct AbortOnDrop<T>(JoinHandle<T>);

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Budget {
    /// The most bytes to ask for at once, and at least 1.
    fn piece(&self) -> u64 {
        let (compiled, mut charge) = (&self.limiter.compiled, Charge::default());
        compiled.open_key(&self.key, 1, &mut charge);
        let (account, now) = (compiled.account(&charge), compiled.shared.timer.now());
        let fitting = |InForce { state, .. }: InForce<'_>| {
            Ok(match state.rule {
                rule if rule.ignores_cost() => u64::MAX,
                // With half the burst, the rate goes on accruing while a piece is late.
                Rule::Gcra(gcra) => gcra.burst() / 2,
                rule => {
                    let left = state.gauge(now)?.map(|gauge| gauge.max.saturating_sub(gauge.used));
                    left.filter(|&left| left > 0).unwrap_or(u64::MAX).min(rule.max())
                }
            })
        };
        let kept = steps(compiled, &charge)
            .map(|(step, key)| compiled.inspect(&step.limit, account, key, now, fitting));
        let all = compiled.buckets[0].steps.iter().filter(|step| !step.shadow);
        let sizes = all.filter_map(|step| match step.limit.rules[0].rule {
            Rule::Size { max } => Some(max),
            _ => None,
        });
        kept.chain(sizes).min().unwrap_or(u64::MAX).max(1)
    }

    fn policy(&self) -> PolicyRef<'_> {
        PolicyRef::Borrowed(&self.limiter.compiled)
    }

    fn request(&self, cost: u64) -> Request<'_> {
        self.limiter.request(Key::from(&self.key), cost)
    }

    /// The wait goes on in a task of its own. A read that is cancelled may never be polled again,
    /// and from its place in the queue it would hold up everyone behind it for good.
    fn wait(self: Arc<Self>, mut waiter: Waiter, cost: u64) -> Waiting {
        let waiting = poll_fn(move |task| {
            waiter.poll(|| self.policy(), &self.request(cost), task).map_ok(drop)
        });
        // Only a manual clock works without a runtime.
        let Ok(runtime) = Handle::try_current() else { return Box::pin(waiting) };
        let mut spawned = AbortOnDrop(runtime.spawn(waiting));
        Box::pin(poll_fn(move |task| {
            Pin::new(&mut spawned.0).poll(task).map(|ended| {
                match ended.map_err(JoinError::try_into_panic) {
                    Ok(answer) => answer,
                    Err(Ok(panic)) => std::panic::resume_unwind(panic),
                    // The runtime has shut down.
                    Err(Err(_)) => Err(Denied::because(Reason::Unavailable)),
                }
            })
        }))
    }
}

impl Payment {
    /// How many of `wanted` bytes may pass, once some may.
    pub(super) fn poll_some(
        &mut self,
        budget: &Arc<Budget>,
        wanted: usize,
        task: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        while self.paid == 0 && wanted > 0 {
            ready!(self.poll_piece(budget, wanted, task))?;
        }
        Poll::Ready(Ok(self.paid.min(wanted)))
    }

    /// Ready once all of `wanted` bytes may pass.
    pub(super) fn poll_all(
        &mut self,
        budget: &Arc<Budget>,
        wanted: usize,
        task: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while self.paid < wanted {
            ready!(self.poll_piece(budget, wanted - self.paid, task))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Tries to pay for one more piece, of at most `wanted` bytes.
    fn poll_piece(
        &mut self,
        budget: &Arc<Budget>,
        wanted: usize,
        task: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let (cost, answer) = match &mut self.pending {
            Some((cost, waiting)) => (*cost, ready!(waiting.as_mut().poll(task))),
            None => {
                let cost = budget.piece().min(wanted as u64);
                match Waiter::arrive(budget.policy(), &budget.request(cost), WAIT) {
                    Break(answer) => (cost, answer.map(drop)),
                    Continue(waiter) => {
                        self.pending = Some((cost, Arc::clone(budget).wait(waiter, cost)));
                        return Poll::Ready(Ok(()));
                    }
                }
            }
        };
        self.pending = None;
        match answer {
            Ok(()) => self.paid += cost as usize,
            // The max was lowered meanwhile.
            Err(denied) if denied.reason() == Reason::Never && budget.piece() < cost => {}
            Err(denied) => return Poll::Ready(Err(io::Error::other(denied))),
        }
        Poll::Ready(Ok(()))
    }
}
