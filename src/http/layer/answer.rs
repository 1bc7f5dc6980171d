//! A result that a backend in this process has at once, and one across a network has later.

use std::pin::Pin;

pub(crate) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

pub(crate) enum Answer<T> {
    /// With no future to box or poll.
    Now(T),
    /// Dropped unfinished if the client hangs up, which must leak no permit.
    Later(BoxFuture<T>),
}

impl<T> Answer<T> {
    pub(crate) fn later(future: impl Future<Output = T> + Send + 'static) -> Self {
        Self::Later(Box::pin(future))
    }

    pub(super) async fn get(self) -> T {
        match self {
            Self::Now(answer) => answer,
            Self::Later(answer) => answer.await,
        }
    }
}
