//! An admitted request.

use super::holding::{Charges, Hold, Holding};
use super::lane::{Brief, LaneMark, RateBrief};
use super::tab::{Ending, Settlement, Tab, bits};
use super::{Ledger, Request, Unit, Usage};
use crate::denied::Denied;
use crate::error::Error;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// An admitted request. Hold it while the work runs: its permits return when it ends.
///
/// Dropping it is a success, and the charges stay. The other endings give some or all of them back.
/// A refund goes to the window or entry that was charged, and is lost once that has expired or the
/// key was reset. A grant keeps to the policy and the plan that admitted it.
///
/// ```
/// use ratewell::{Limit, Limiter};
///
/// let tokens = Limiter::new([Limit::daily(10_000)])?;
/// let grant = tokens.check_n("alice", 4_000)?; // the most that the call can use
/// grant.settle(1_250)?; // what it did use
/// assert_eq!(tokens.usage("alice")[0].remaining(), Some(8_750));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "its permits return as soon as it is dropped"]
pub struct Grant<'a>(pub(crate) Holding<'a, Tab>);

/// A grant that borrows nothing, to move into a task or a response body. See
/// [`Grant::into_owned`].
pub type OwnedGrant = Grant<'static>;

impl<'a> Grant<'a> {
    #[inline(always)]
    pub(crate) fn brief(ledger: Hold<'a>, mark: LaneMark, brief: Brief) -> Self {
        Self(Holding::new(ledger, Charges::Brief(brief), mark.holds_permits))
    }

    #[inline(always)]
    pub(crate) fn rate(ledger: &'a Arc<Ledger>, brief: RateBrief) -> Self {
        Self(Holding::new(Hold::Borrowed(ledger), Charges::Rate(brief), false))
    }

    /// The grant for a tab that `ledger` has just admitted.
    #[inline(always)]
    pub(crate) fn admitted(ledger: Hold<'a>, mut tab: Tab) -> Self {
        let holds_permits = tab.charged & ledger.get().programs[tab.bucket].permits != 0;
        if ledger.get().shared.options.alerts.is_some() {
            return Self::reviewed(ledger, &mut tab, holds_permits);
        }
        Self(Holding::new(ledger, Charges::Full(tab), holds_permits))
    }

    /// The grant is made first, so that its permits return even if an alert panics.
    #[inline(never)]
    fn reviewed(ledger: Hold<'a>, tab: &mut Tab, holds_permits: bool) -> Self {
        let holding = Holding::new(ledger, Charges::Full(std::mem::take(tab)), holds_permits);
        holding.ledger().review_charges(&holding.tab());
        Self(holding)
    }

    #[inline(always)]
    pub(crate) fn check(ledger: Hold<'a>, request: &Request<'_>) -> Result<Self, Denied> {
        let mut tab = Tab::default();
        ledger.get().open(request, &mut tab);
        ledger.get().check(&mut tab)?;
        Ok(Self::admitted(ledger, tab))
    }

    /// Ends the grant as a failure: refunds the limits that
    /// [count successes](crate::Limit::count_success), as stock does by default.
    pub fn fail(mut self) {
        self.0.end(Ending::Failure);
    }

    /// Ends the grant and refunds every limit.
    pub fn refund(mut self) {
        self.0.end(Ending::Refund);
    }

    /// Ends the grant at its real cost: that of [`Limiter::check_n`](crate::Limiter::check_n), or
    /// an engine's in `requests`. If it is less, the difference is refunded. If it is more, the
    /// difference is charged now, even past the max.
    ///
    /// # Errors
    ///
    /// If the request had no cost, or had one in another unit: that takes
    /// [`settle_units`](Self::settle_units). The grant then ends as a success.
    pub fn settle(mut self, cost: u64) -> Result<(), Error> {
        self.0.adjust(&Settlement::plain(cost))
    }

    /// Like [`settle`](Self::settle), in any of an engine's units. Other units stay as charged.
    ///
    /// # Errors
    ///
    /// If the request had no cost in one of the units. Then none is settled, and the grant ends as
    /// a success.
    pub fn settle_units(
        mut self,
        costs: impl IntoIterator<Item = (Unit, u64)>,
    ) -> Result<(), Error> {
        self.0.adjust(&Settlement::of(costs))
    }

    /// Where the request's keys stand now against each limit that it had a cost in.
    pub fn usage(&self) -> Usage {
        self.0.usage()
    }

    /// The [shadow](crate::Limit::shadow) limits that would have denied the request.
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        let tab = self.0.tab();
        let steps = &self.0.ledger().programs[tab.bucket].steps;
        bits(tab.shadowed).map(|step| steps[step].name.text())
    }

    /// The time until the earliest [`max_hold`](crate::Limit::max_hold) of its permits, if any has
    /// one. The holder enforces it: the permit returns only when the grant ends.
    pub fn time_left(&self) -> Option<Duration> {
        self.0.time_left()
    }

    /// The same grant, free of the borrow. It costs a reference count.
    ///
    /// Prefer it for an engine's grant that is held across an `.await`: a thread that holds more
    /// than eight borrowed ones makes its further checks a little slower.
    pub fn into_owned(mut self) -> OwnedGrant {
        Grant(self.0.take())
    }
}

// It leaves the keys out, which may be secret.
impl fmt::Debug for Grant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (terms, tab) = (self.0.ledger().terms(), self.0.tab());
        f.debug_struct("Grant")
            .field("bucket", &terms.buckets[tab.bucket].name)
            .field("plan", &terms.plans[tab.plan])
            .finish_non_exhaustive()
    }
}
