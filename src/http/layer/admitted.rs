//! What the middleware keeps of a request while it is served.

use super::grant::SharedGrant;
use super::running::Running;
use crate::policy::Ending;
use std::fmt;

pub(super) enum Admitted {
    /// Nobody else has it, so it needs no lock.
    Own(Box<Running>),
    Shared(SharedGrant),
}

impl Admitted {
    #[inline]
    pub(super) fn with<T>(&mut self, act: impl FnOnce(&mut Running) -> T) -> T {
        match self {
            Self::Own(running) => act(running),
            Self::Shared(grant) => grant.with(act),
        }
    }

    pub(super) fn fail(&mut self) {
        self.with(|running| running.end(Ending::Failure));
    }

    /// Runs a part of the handler or its body. If that panics, the request has failed.
    #[inline]
    pub(super) fn guard<T>(&mut self, work: impl FnOnce() -> T) -> T {
        struct FailOnDrop<'a>(&'a mut Admitted);

        impl Drop for FailOnDrop<'_> {
            fn drop(&mut self) {
                self.0.fail();
            }
        }

        let unwinding = FailOnDrop(self);
        let output = work();
        std::mem::forget(unwinding);
        output
    }
}

impl fmt::Debug for Admitted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admitted").finish_non_exhaustive()
    }
}
