//! The calls that wait, on a thread or in a task.

use super::settings::Wait;
use super::waiter::{Answer, Waiter};
use crate::decide::{Grant, PolicyRef, Request};
use crate::denied::Denied;
use crate::engine::Engine;
use crate::key::Key;
use crate::limiter::Limiter;
use std::borrow::Borrow;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, Thread};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// `policy` gives the one in force, at each turn.
fn on_thread<'a>(
    policy: impl Fn() -> PolicyRef<'a>,
    request: &Request<'_>,
    wait: Wait,
) -> Answer<'a> {
    let mut waiter = match Waiter::arrive(policy(), request, wait) {
        Break(answer) => return answer,
        Continue(waiter) => waiter,
    };
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match waiter.on_thread(&policy, request, &waker) {
            Break(answer) => return answer,
            Continue(Some(sleep)) => thread::park_timeout(sleep),
            Continue(None) => thread::park(),
        }
    }
}

#[cfg(feature = "tokio")]
async fn in_task<'a>(
    policy: impl Fn() -> PolicyRef<'a>,
    request: &Request<'_>,
    wait: Wait,
) -> Answer<'a> {
    let mut waiter = match Waiter::arrive(policy(), request, wait) {
        Break(answer) => return answer,
        Continue(waiter) => waiter,
    };
    std::future::poll_fn(|task| waiter.poll(&policy, request, task)).await
}

/// Waiting in line, instead of taking a denial. See [`Wait`].
impl Limiter {
    /// Like [`check`](Self::check), but waits its turn. Dropping the future gives up its place.
    /// Unless the clock is manual, it needs a Tokio runtime with timers.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, or its queue is full.
    #[cfg(feature = "tokio")]
    pub async fn wait<'k>(&self, key: impl Into<Key<'k>>, wait: Wait) -> Result<Grant<'_>, Denied> {
        self.wait_n(key, 1, wait).await
    }

    /// Like [`wait`](Self::wait), for a request that costs `cost`.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, or its queue is full.
    #[cfg(feature = "tokio")]
    pub async fn wait_n<'k>(
        &self,
        key: impl Into<Key<'k>>,
        cost: u64,
        wait: Wait,
    ) -> Result<Grant<'_>, Denied> {
        in_task(|| PolicyRef::Borrowed(&self.compiled), &self.request(key.into(), cost), wait).await
    }

    /// Like [`check`](Self::check), but blocks the thread until its turn.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, or its queue is full.
    pub fn blocking_wait<'k>(
        &self,
        key: impl Into<Key<'k>>,
        wait: Wait,
    ) -> Result<Grant<'_>, Denied> {
        self.blocking_wait_n(key, 1, wait)
    }

    /// Like [`blocking_wait`](Self::blocking_wait), for a request that costs `cost`.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, or its queue is full.
    pub fn blocking_wait_n<'k>(
        &self,
        key: impl Into<Key<'k>>,
        cost: u64,
        wait: Wait,
    ) -> Result<Grant<'_>, Denied> {
        on_thread(|| PolicyRef::Borrowed(&self.compiled), &self.request(key.into(), cost), wait)
    }
}

/// Waiting in line, instead of taking a denial. See [`Wait`].
impl Engine {
    /// Like [`check`](Self::check), but waits its turn. Dropping the future gives up its place.
    /// Unless the clock is manual, it needs a Tokio runtime with timers.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, or its queue is full.
    #[cfg(feature = "tokio")]
    pub async fn wait<'r>(
        &self,
        request: impl Borrow<Request<'r>>,
        wait: Wait,
    ) -> Result<Grant<'_>, Denied> {
        in_task(|| PolicyRef::Guard(self.compiled()), request.borrow(), wait).await
    }

    /// Like [`check`](Self::check), but blocks the thread until its turn.
    ///
    /// # Errors
    ///
    /// If the request cannot pass in time, or its queue is full.
    pub fn blocking_wait<'r>(
        &self,
        request: impl Borrow<Request<'r>>,
        wait: Wait,
    ) -> Result<Grant<'_>, Denied> {
        on_thread(|| PolicyRef::Guard(self.compiled()), request.borrow(), wait)
    }
}
