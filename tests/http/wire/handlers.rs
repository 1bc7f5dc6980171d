//! What the test servers do, whatever their framework.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use ratewell::http::SharedGrant;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use tokio::sync::Semaphore;

/// The routes of the framework's own router. A response names the one that served it in `x-route`.
pub(crate) const ROUTES: [&str; 7] = [
    "/render/{theme}/pdf",
    "/render/{theme}/{page}/png/",
    "/files/status",
    "/files/{*rest}",
    "/models/small:run",
    "/caf%C3%A9/{table}/bill",
    "/v1/payments/{*rest}",
];

pub(crate) struct Seen {
    calls: AtomicUsize,
    bytes: AtomicUsize,
    /// What `/held/…` waits for.
    pub(super) gate: Semaphore,
}

impl Default for Seen {
    fn default() -> Self {
        Self { calls: 0.into(), bytes: 0.into(), gate: Semaphore::new(0) }
    }
}

pub(crate) type Content = BoxStream<'static, io::Result<Bytes>>;

impl Seen {
    pub(super) fn calls(&self) -> usize {
        self.calls.load(SeqCst)
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(SeqCst)
    }

    /// Does what the first segment says, and answers with the status that the last gives, or 200.
    pub(crate) async fn handle<E>(
        &self,
        path: &str,
        grant: Option<SharedGrant>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> (u16, Content) {
        self.calls.fetch_add(1, SeqCst);
        let status = path.rsplit('/').next().unwrap().parse().ok().filter(|&status| status >= 200);
        let (status, start) = (status.unwrap_or(200), stream::iter([Ok("served".into())]));
        match (path.split('/').nth(1).unwrap(), grant) {
            ("held", _) => self.gate.acquire().await.unwrap().forget(),
            ("panic", _) => panic!("the handler panics, as it was asked to"),
            ("endless", _) => return (status, start.chain(stream::pending()).boxed()),
            ("broken", _) => {
                return (
                    status,
                    start.chain(stream::iter([Err(io::Error::other("lost"))])).boxed(),
                );
            }
            ("upload", _) => {
                let mut body = std::pin::pin!(body);
                while let Some(chunk) = body.next().await {
                    let Ok(chunk) = chunk else { return (400, start.boxed()) };
                    self.bytes.fetch_add(chunk.len(), SeqCst);
                }
            }
            ("succeed", Some(grant)) => grant.succeed(),
            ("fail", Some(grant)) => grant.fail(),
            ("charge", Some(grant)) => while grant.charge(4).await.is_ok() {},
            ("settle", Some(grant)) => {
                grant.settle(3).unwrap();
                grant.outer().inspect(|outer| outer.settle(2).unwrap());
            }
            ("settle", None) => return (501, start.boxed()),
            _ => {}
        }
        (status, start.boxed())
    }
}
