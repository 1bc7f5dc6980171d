//! What the middleware asks of whatever decides.

use super::answer::Answer;
#[cfg(feature = "tokio")]
use super::caller::Caller;
use super::responder::Responder;
use super::running::Running;
use crate::decide::Request;
use crate::denied::Denied;
use crate::policy::Policy;
use crate::report::Usage;
#[cfg(feature = "tokio")]
use crate::wait::Wait;
use std::fmt::Debug;
use std::sync::Arc;

/// What a [`RateLimitLayer`](super::RateLimitLayer) can enforce: an [`Engine`](crate::Engine), a
/// [`Limiter`](crate::Limiter), or the engine of the `redis` feature. It is sealed.
#[expect(private_bounds, reason = "that is the seal")]
pub trait Backend: Decide {}

pub(crate) trait Decide: Debug + Send + Sync + 'static {
    fn into_checker(self) -> Arc<dyn Check>;
}

pub(crate) trait Check: Debug + Send + Sync + 'static {
    /// `responder` is for the grant to keep.
    fn check(&self, request: &Request<'_>, responder: &Responder) -> Answer<Verdict>;

    /// Like `check`, but waits its turn.
    #[cfg(feature = "tokio")]
    fn wait(&self, request: OwnedRequest, wait: Wait, responder: Responder) -> Answer<Verdict>;

    /// The policy in force.
    fn policy(&self) -> Policy;
}

/// A grant, or a denial and where its request stands.
pub(crate) type Verdict = Result<Box<Running>, Box<(Denied, Usage)>>;

/// A request that can outlive its head.
#[cfg(feature = "tokio")]
pub(crate) struct OwnedRequest {
    pub(super) caller: Caller,
    pub(super) method: http::Method,
    pub(super) path: String,
}

#[cfg(feature = "tokio")]
impl OwnedRequest {
    pub(crate) fn borrowed(&self) -> Request<'_> {
        self.caller.request(self.method.as_str(), &self.path)
    }
}
