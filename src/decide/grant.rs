//! An admitted request.

use super::charge::{Charge, Settlement, bits};
use super::holding::{Charges, Holding, PolicyRef};
use super::lane::{Brief, LaneMark, RateBrief};
use super::{CompiledPolicy, Request, Unit, Usage};
use crate::denied::Denied;
use crate::error::Error;
use crate::policy::Ending;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// An admitted request. PolicyRef it while the work runs: its permits return when it ends.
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
pub struct Grant<'a>(pub(crate) Holding<'a, Charge>);

/// A grant that borrows nothing, to move into a task or a response body. See
/// [`Grant::into_owned`].
pub type OwnedGrant = Grant<'static>;

impl<'a> Grant<'a> {
    #[inline(always)]
    pub(crate) fn brief(compiled: PolicyRef<'a>, mark: LaneMark, brief: Brief) -> Self {
        Self(Holding::new(compiled, Charges::Brief(brief), mark.holds_permits))
    }

    #[inline(always)]
    pub(crate) fn rate(compiled: &'a Arc<CompiledPolicy>, brief: RateBrief) -> Self {
        Self(Holding::new(PolicyRef::Borrowed(compiled), Charges::Rate(brief), false))
    }

    /// The grant for a charge that `compiled policy` has just admitted.
    #[inline(always)]
    pub(crate) fn admitted(compiled: PolicyRef<'a>, mut charge: Charge) -> Self {
        let holds_permits = charge.charged & compiled.get().buckets[charge.bucket].permits != 0;
        if compiled.get().shared.options.alerts.is_some() {
            return Self::reviewed(compiled, &mut charge, holds_permits);
        }
        Self(Holding::new(compiled, Charges::Full(charge), holds_permits))
    }

    /// The grant is made first, so that its permits return even if an alert panics.
    #[inline(never)]
    fn reviewed(compiled: PolicyRef<'a>, charge: &mut Charge, holds_permits: bool) -> Self {
        let holding = Holding::new(compiled, Charges::Full(std::mem::take(charge)), holds_permits);
        holding.compiled().review_charges(&holding.charge());
        Self(holding)
    }

    #[inline(always)]
    pub(crate) fn check(compiled: PolicyRef<'a>, request: &Request<'_>) -> Result<Self, Denied> {
        let mut charge = Charge::default();
        compiled.get().open(request, &mut charge);
        compiled.get().check(&mut charge)?;
        Ok(Self::admitted(compiled, charge))
    }

    /// Ends the grant as a success: refunds the limits that
    /// [count failures](crate::Limit::count_failure).
    pub fn succeed(mut self) {
        self.0.end(Ending::Success);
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
        let charge = self.0.charge();
        let steps = &self.0.compiled().buckets[charge.bucket].steps;
        bits(charge.shadowed).map(|step| steps[step].name.text())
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
        let (terms, charge) = (self.0.compiled().terms(), self.0.charge());
        f.debug_struct("Grant")
            .field("bucket", &terms.buckets[charge.bucket].name)
            .field("plan", &terms.plans[charge.plan])
            .finish_non_exhaustive()
    }
}
