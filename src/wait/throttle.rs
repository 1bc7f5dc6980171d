//! Readers, writers and streams whose bytes wait for a limiter.

use super::payment::{Budget, Payment};
use crate::key::{Key, KeyBuf};
use crate::limiter::Limiter;
use futures_core::Stream;
use std::collections::VecDeque;
use std::error::Error;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most that one read takes from the reader inside, before it is paid for.
const READ_AHEAD: usize = 16 * 1_024;

pin_project_lite::pin_project! {
    /// A reader, a writer or a stream of chunks, whose bytes each cost 1 of a key's limits. It is
    /// made by [`Limiter::throttle`] or [`Limiter::throttle_stream`].
    ///
    /// No byte passes before it is paid for, and a chunk that is larger than the burst is paid for
    /// in pieces. All that share a key share its rate, and take turns. There is no deadline: it
    /// fails only if a limit can never admit a byte or there is no room for the key, with an
    /// [`io::Error`] that holds the [`Denied`](crate::Denied).
    ///
    /// ```
    /// use ratewell::{Limit, Limiter};
    /// use std::time::Duration;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let bandwidth = Limiter::new([Limit::gcra(1_000_000, Duration::from_secs(1))])?;
    /// let mut download = bandwidth.throttle("alice", &b"the file"[..]);
    /// tokio::io::copy(&mut download, &mut tokio::io::sink()).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub struct Throttled<T, Chunk = ()> {
        #[pin]
        inner: T,
        budget: Arc<Budget>,
        // Each direction has its own place in line, since another task may poll it.
        incoming: Payment,
        outgoing: Payment,
        // Taken from `inner`, and yet to be handed on.
        bytes: VecDeque<u8>,
        chunk: Option<Chunk>,
    }
}

/// Pacing bytes. Unless the clock is manual, it needs a Tokio runtime with timers.
impl Limiter {
    /// Wraps a Tokio reader or writer, so that each byte costs `key` 1. If it is both, both
    /// directions count.
    pub fn throttle<'k, T>(&self, key: impl Into<Key<'k>>, io: T) -> Throttled<T> {
        Throttled::new(self, key.into(), io)
    }

    /// Wraps a stream of chunks, so that each byte costs `key` 1. A chunk is passed on whole, once
    /// it is paid for. The stream's errors become [`io::Error`]s, if they are not already.
    pub fn throttle_stream<'k, S, Chunk, E>(
        &self,
        key: impl Into<Key<'k>>,
        stream: S,
    ) -> Throttled<S, Chunk>
    where
        S: Stream<Item = Result<Chunk, E>>,
    {
        Throttled::new(self, key.into(), stream)
    }
}

impl<T, Chunk> Throttled<T, Chunk> {
    fn new(limiter: &Limiter, key: Key<'_>, inner: T) -> Self {
        Self {
            inner,
            budget: Arc::new(Budget { limiter: limiter.clone(), key: KeyBuf::new(key) }),
            incoming: Payment::default(),
            outgoing: Payment::default(),
            bytes: VecDeque::new(),
            chunk: None,
        }
    }

    /// What it wraps. Bytes that were read from that, and not yet passed on, are lost.
    pub fn into_inner(self) -> T {
        self.inner
    }
}

/// It reads first and then pays, so that an idle reader holds no part of the rate.
impl<T: AsyncRead> AsyncRead for Throttled<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.project();
        if this.bytes.is_empty() {
            let mut space = [MaybeUninit::uninit(); READ_AHEAD];
            let mut read = ReadBuf::uninit(&mut space[..out.remaining().min(READ_AHEAD)]);
            ready!(this.inner.poll_read(task, &mut read))?;
            this.bytes.extend(read.filled());
        }
        let (bytes, _) = this.bytes.as_slices();
        let count =
            ready!(this.incoming.poll_some(this.budget, bytes.len().min(out.remaining()), task))?;
        out.put_slice(&bytes[..count]);
        this.bytes.drain(..count);
        this.incoming.paid -= count;
        Poll::Ready(Ok(()))
    }
}

/// It pays first and then writes. What the writer does not take is kept for the next write.
impl<T: AsyncWrite> AsyncWrite for Throttled<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        task: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.project();
        let count = ready!(this.outgoing.poll_some(this.budget, bytes.len(), task))?;
        let written = ready!(this.inner.poll_write(task, &bytes[..count]))?;
        this.outgoing.paid -= written;
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.project().inner.poll_flush(task)
    }

    fn poll_shutdown(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.project().inner.poll_shutdown(task)
    }
}

impl<S, Chunk, E> Stream for Throttled<S, Chunk>
where
    S: Stream<Item = Result<Chunk, E>>,
    Chunk: AsRef<[u8]>,
    E: Into<Box<dyn Error + Send + Sync>>,
{
    type Item = io::Result<Chunk>;

    fn poll_next(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.project();
        if this.chunk.is_none() {
            *this.chunk = ready!(this.inner.poll_next(task)).transpose().map_err(into_io)?;
        }
        let length = this.chunk.as_ref().map_or(0, |chunk| chunk.as_ref().len());
        let paid = ready!(this.incoming.poll_all(this.budget, length, task));
        this.incoming.paid = 0;
        Poll::Ready(this.chunk.take().map(|chunk| paid.map(|()| chunk)))
    }
}

fn into_io(error: impl Into<Box<dyn Error + Send + Sync>>) -> io::Error {
    error.into().downcast().map_or_else(io::Error::other, |error| *error)
}

// It leaves the key out, which may be secret.
impl<T: fmt::Debug, Chunk> fmt::Debug for Throttled<T, Chunk> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Throttled").field("inner", &self.inner).finish_non_exhaustive()
    }
}
