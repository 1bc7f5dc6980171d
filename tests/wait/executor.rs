//! Runs futures by hand, each only when it has been woken, in the order of their wake-ups.

use ratewell::{Denied, Grant, Reason};
use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

pub(crate) type Answer<'a> = Result<Grant<'a>, Denied>;
type Task<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;
type Woken = Arc<Mutex<VecDeque<usize>>>;

struct TaskWaker(usize, Woken);

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push_back(self.0);
    }
}

pub(crate) struct Tasks<'a, T = Answer<'a>> {
    tasks: Vec<Option<Task<'a, T>>>,
    woken: Woken,
    pub(crate) polls: usize,
}

impl<T> Default for Tasks<'_, T> {
    fn default() -> Self {
        Self { tasks: Vec::new(), woken: Woken::default(), polls: 0 }
    }
}

impl<'a, T> Tasks<'a, T> {
    pub(crate) fn spawn(&mut self, future: impl Future<Output = T> + Send + 'a) {
        self.woken.lock().unwrap().push_back(self.tasks.len());
        self.tasks.push(Some(Box::pin(future)));
    }

    pub(crate) fn cancel(&mut self, index: usize) {
        self.tasks[index] = None;
    }

    pub(crate) fn woken(&self) -> Vec<usize> {
        self.woken.lock().unwrap().iter().copied().collect()
    }

    /// Polls the tasks that were woken until none is, and returns those that ended, in that order.
    pub(crate) fn run(&mut self) -> Vec<(usize, T)> {
        let (mut ended, woken) = (Vec::new(), &self.woken);
        for index in std::iter::from_fn(|| woken.lock().unwrap().pop_front()) {
            let Some(task) = &mut self.tasks[index] else { continue };
            let waker = Waker::from(Arc::new(TaskWaker(index, Arc::clone(woken))));
            self.polls += 1;
            if let Poll::Ready(output) = task.as_mut().poll(&mut Context::from_waker(&waker)) {
                self.tasks[index] = None;
                ended.push((index, output));
            }
        }
        ended
    }
}

impl Tasks<'_> {
    /// Like `run`, with the reason for each denial. It drops the grants.
    pub(crate) fn outcomes(&mut self) -> Vec<(usize, Option<Reason>)> {
        let reason = |answer: Answer<'_>| answer.err().map(|denied| denied.reason());
        self.run().into_iter().map(|(index, answer)| (index, reason(answer))).collect()
    }
}
