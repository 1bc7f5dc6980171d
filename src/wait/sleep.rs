//! Sleeping until an instant of a limiter's clock, which may be a manual one.

use crate::algorithm::Now;
use crate::bounds::MAX_TIME;
use crate::clock::{Alarm, Timer};
use std::task::Waker;
use std::time::Duration;

/// Dropping it cancels the wake-up.
#[derive(Default)]
pub(crate) struct Sleep {
    alarm: Option<Alarm>,
    #[cfg(feature = "tokio")]
    timer: Option<std::pin::Pin<Box<tokio::time::Sleep>>>,
}

impl Sleep {
    /// Returns how long to sleep in real time, or `None` for until `waker` is woken. `due` is an
    /// elapsed time, worked out from the reading `seen`.
    pub(crate) fn on_thread(
        &mut self,
        timer: &Timer,
        seen: Now,
        due: u64,
        waker: &Waker,
    ) -> Option<Duration> {
        self.alarm = timer.alarm(seen, due, waker);
        let left = due.saturating_sub(timer.now().elapsed);
        (self.alarm.is_none() && left < MAX_TIME / 2).then(|| Duration::from_nanos(left))
    }

    /// Has the task woken at `due`.
    #[cfg(feature = "tokio")]
    pub(crate) fn in_task(
        &mut self,
        timer: &Timer,
        seen: Now,
        due: u64,
        task: &mut std::task::Context<'_>,
    ) {
        let left = self.on_thread(timer, seen, due, task.waker());
        self.timer = left.map(|left| Box::pin(tokio::time::sleep(left)));
        if self.timer.as_mut().is_some_and(|timer| timer.as_mut().poll(task).is_ready()) {
            task.waker().wake_by_ref();
        }
    }
}
