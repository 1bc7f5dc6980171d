//! What the middleware asks of a backend's grant.

use super::answer::Answer;
use super::responder::Responder;
use crate::decide::{Settlement, Unit};
use crate::denied::Denied;
use crate::error::Error;
use crate::policy::Spec;
use crate::report::Usage;
use http::HeaderMap;
use std::time::Duration;

/// A grant, which ends when it is dropped. A backend that is elsewhere may act on a refund or a
/// settlement after the call returns.
pub(crate) trait Held: Send + Sync + 'static {
    /// The latest reading that is at hand.
    fn usage(&self) -> Usage;

    /// Adds the headers that tell of the same.
    fn add_headers(&self, responder: &Responder, headers: &mut HeaderMap) {
        responder.add_headers(self.usage().borrowed(), headers);
    }

    /// Refunds the limits that are chosen, except for permits.
    fn give_back_where(&mut self, is_chosen: &dyn Fn(&Spec) -> bool);

    /// Settles units for good.
    fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error>;

    /// Charges more, if the limits admit it.
    fn charge(&mut self, costs: &[(Unit, u64)]) -> Answer<Result<(), Denied>>;

    fn time_left(&self) -> Option<Duration>;
}

/// The grant of a request that was let through unchecked. Its usage has no statuses.
pub(super) struct Exempt(pub(super) Usage);

impl Held for Exempt {
    fn usage(&self) -> Usage {
        self.0.clone()
    }

    fn give_back_where(&mut self, _: &dyn Fn(&Spec) -> bool) {}

    fn adjust(&mut self, _: &Settlement) -> Result<(), Error> {
        Ok(())
    }

    fn charge(&mut self, _: &[(Unit, u64)]) -> Answer<Result<(), Denied>> {
        Answer::Now(Ok(()))
    }

    fn time_left(&self) -> Option<Duration> {
        None
    }
}
