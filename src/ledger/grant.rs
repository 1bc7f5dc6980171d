//! An admitted request.

use super::lane::{Brief, LaneMark, RateBrief};
use super::tab::{Ending, Tab, bits};
use super::{Ledger, Request, Unit, Usage};
use crate::denied::Denied;
use crate::error::Error;
use crate::name::NameId;
use arc_swap::Guard;
use smallvec::SmallVec;
use std::borrow::Cow;
use std::fmt;
use std::mem::ManuallyDrop;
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
pub struct Grant<'a> {
    // `clean_up` drops these two. The compiler's own code for that is too long to inline, and would
    // cost every decision two calls.
    ledger: ManuallyDrop<Hold<'a>>,
    charges: ManuallyDrop<Charges>,
    holds_permits: bool,
    needs_clean_up: bool,
}

/// A grant that borrows nothing, to move into a task or a response body. See
/// [`Grant::into_owned`].
pub type OwnedGrant = Grant<'static>;

/// Keeps a ledger alive without a reference count, where it can.
pub(crate) enum Hold<'a> {
    Borrowed(&'a Arc<Ledger>),
    Guard(Guard<Arc<Ledger>>),
    /// Only while a grant is dropped.
    Released,
}

#[expect(clippy::large_enum_variant, reason = "a box would allocate for every decision")]
enum Charges {
    /// From the lane of a bucket.
    Brief(Brief),
    Rate(RateBrief),
    Full(Tab),
}

impl Hold<'_> {
    #[inline(always)]
    pub(crate) fn get(&self) -> &Arc<Ledger> {
        match self {
            Self::Borrowed(ledger) => ledger,
            Self::Guard(ledger) => ledger,
            Self::Released => unreachable!("nothing reads a grant that is dropped"),
        }
    }
}

impl<'a> Grant<'a> {
    #[inline(always)]
    fn new(ledger: Hold<'a>, charges: Charges, holds_permits: bool) -> Self {
        let is_plain = matches!(
            (&ledger, &charges),
            (Hold::Borrowed(_), Charges::Brief(_) | Charges::Rate(_))
        );
        Self {
            ledger: ManuallyDrop::new(ledger),
            charges: ManuallyDrop::new(charges),
            holds_permits,
            needs_clean_up: holds_permits || !is_plain,
        }
    }

    fn ledger(&self) -> &Arc<Ledger> {
        self.ledger.get()
    }

    #[inline(always)]
    pub(crate) fn brief(ledger: Hold<'a>, mark: LaneMark, brief: Brief) -> Self {
        Self::new(ledger, Charges::Brief(brief), mark.holds_permits)
    }

    #[inline(always)]
    pub(crate) fn rate(ledger: &'a Arc<Ledger>, brief: RateBrief) -> Self {
        Self::new(Hold::Borrowed(ledger), Charges::Rate(brief), false)
    }

    /// The grant for a tab that `ledger` has just admitted.
    #[inline(always)]
    pub(crate) fn admitted(ledger: Hold<'a>, tab: Tab) -> Self {
        let holds_permits = tab.charged & ledger.get().programs[tab.bucket].permits != 0;
        if ledger.get().shared.options.alerts.is_some() {
            return Self::new(ledger, Charges::Full(tab), holds_permits).reviewed();
        }
        Self::new(ledger, Charges::Full(tab), holds_permits)
    }

    /// The grant exists by now, so its permits return even if an alert panics.
    #[inline(never)]
    fn reviewed(self) -> Self {
        self.ledger().review_charges(&self.tab());
        self
    }

    #[inline(always)]
    pub(crate) fn check(ledger: Hold<'a>, request: &Request<'_>) -> Result<Self, Denied> {
        let mut tab = Tab::default();
        ledger.get().open(request, &mut tab);
        ledger.get().check(&mut tab)?;
        Ok(Self::admitted(ledger, tab))
    }

    fn tab(&self) -> Cow<'_, Tab> {
        match &*self.charges {
            Charges::Brief(brief) => Cow::Owned(brief.expanded(self.ledger())),
            Charges::Rate(brief) => Cow::Owned(Brief::from(*brief).expanded(self.ledger())),
            Charges::Full(tab) => Cow::Borrowed(tab),
        }
    }

    fn with_tab<T>(&mut self, change: impl FnOnce(&Ledger, &mut Tab) -> T) -> T {
        let ledger = self.ledger.get();
        self.needs_clean_up = true;
        loop {
            match &mut *self.charges {
                Charges::Rate(brief) => *self.charges = Charges::Brief((*brief).into()),
                Charges::Brief(brief) => *self.charges = Charges::Full(brief.expanded(ledger)),
                Charges::Full(tab) => return change(ledger, tab),
            }
        }
    }

    #[inline(never)]
    fn end(&mut self, ending: Ending) {
        self.holds_permits = false;
        self.with_tab(|ledger, tab| ledger.end(tab, ending));
    }

    #[inline(never)]
    fn clean_up(&mut self) {
        let ledger = self.ledger.get();
        match &mut *self.charges {
            Charges::Brief(brief) if self.holds_permits => brief.return_permits(ledger),
            Charges::Brief(_) | Charges::Rate(_) => {}
            Charges::Full(tab) => {
                if self.holds_permits {
                    ledger.end(tab, Ending::Success);
                }
                tab.free_spills();
            }
        }
        *self.ledger = Hold::Released;
    }

    /// Ends the grant as a failure: refunds the limits that
    /// [count successes](crate::Limit::count_success), as stock does by default.
    pub fn fail(mut self) {
        self.end(Ending::Failure);
    }

    /// Ends the grant and refunds every limit.
    pub fn refund(mut self) {
        self.end(Ending::Refund);
    }

    /// Ends the grant at its real cost: that of [`Limiter::check_n`](crate::Limiter::check_n), or
    /// an engine's in `requests`. If it is less, the difference is refunded. If it is more, the
    /// difference is charged now, even past the max.
    ///
    /// # Errors
    ///
    /// If the request had no cost. The grant then ends as a success.
    pub fn settle(self, cost: u64) -> Result<(), Error> {
        self.settle_units([(Unit(NameId::REQUESTS), cost)])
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
        self.adjust(&costs.into_iter().collect::<SmallVec<[_; 4]>>())
    }

    /// Settles units for good while the grant goes on. Of two costs in one unit, the last counts.
    pub(crate) fn adjust(&mut self, costs: &[(Unit, u64)]) -> Result<(), Error> {
        self.with_tab(|ledger, tab| {
            costs.iter().try_for_each(|(unit, _)| Ledger::can_settle(tab, unit.0))?;
            costs.iter().rev().for_each(|&(unit, cost)| ledger.settle(tab, unit.0, cost));
            Ok(())
        })
    }

    /// Refunds what `ending` does while the grant goes on, and keeps its permits.
    #[cfg(any(feature = "tower", feature = "redis"))]
    pub(crate) fn give_back(&mut self, ending: Ending) {
        self.with_tab(|ledger, tab| {
            let kept = tab.charged & ledger.kept_on(tab, ending);
            tab.charged &= !kept;
            ledger.end(tab, ending);
            tab.charged = kept;
        });
    }

    /// Where the request's keys stand now against each limit that it had a cost in.
    pub fn usage(&self) -> Usage {
        self.ledger().usage_of_grant(&self.tab())
    }

    /// The [shadow](crate::Limit::shadow) limits that would have denied the request.
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        let tab = self.tab();
        let steps = &self.ledger().programs[tab.bucket].steps;
        bits(tab.shadowed).map(|step| steps[step].name.text())
    }

    /// The time until the earliest [`max_hold`](crate::Limit::max_hold) of its permits, if any has
    /// one. The holder enforces it: the permit returns only when the grant ends.
    pub fn time_left(&self) -> Option<Duration> {
        self.ledger().time_left(&self.tab())
    }

    /// The same grant, free of the borrow. It costs a reference count.
    pub fn into_owned(mut self) -> OwnedGrant {
        let charges = match &mut *self.charges {
            Charges::Brief(brief) => Charges::Brief(*brief),
            Charges::Rate(brief) => Charges::Rate(*brief),
            Charges::Full(tab) => Charges::Full(std::mem::take(tab)),
        };
        let ledger = Hold::Guard(Guard::from_inner(Arc::clone(self.ledger())));
        Grant::new(ledger, charges, std::mem::take(&mut self.holds_permits))
    }
}

impl Drop for Grant<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.needs_clean_up {
            self.clean_up();
        }
    }
}

// It leaves the keys out, which may be secret.
impl fmt::Debug for Grant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (terms, tab) = (self.ledger().terms(), self.tab());
        f.debug_struct("Grant")
            .field("bucket", &terms.buckets[tab.bucket].name)
            .field("plan", &terms.plans[tab.plan])
            .finish_non_exhaustive()
    }
}
