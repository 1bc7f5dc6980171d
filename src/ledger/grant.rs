//! An admitted request.

use super::tab::{Ending, Tab, bits};
use super::{Ledger, Request, Unit, Usage};
use crate::algorithm::Receipt;
use crate::denied::Denied;
use crate::error::Error;
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::store::Header;
use arc_swap::Guard;
use smallvec::{SmallVec, smallvec};
use std::borrow::Cow;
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
pub struct Grant<'a> {
    ledger: Hold<'a>,
    charges: Charges,
    /// Whether dropping it has anything to do.
    holds_permits: bool,
}

/// A grant that borrows nothing, to move into a task or a response body. See
/// [`Grant::into_owned`].
pub type OwnedGrant = Grant<'static>;

/// Keeps a ledger alive without a reference count, where it can.
pub(crate) enum Hold<'a> {
    Borrowed(&'a Arc<Ledger>),
    Guard(Guard<Arc<Ledger>>),
}

#[expect(clippy::large_enum_variant, reason = "a box would allocate for every decision")]
enum Charges {
    Brief(Brief),
    Full(Tab),
}

/// The tab of a request with one key, one cost and a few limits that were all charged. It takes a
/// few stores to fill, and most grants are dropped without being read.
#[derive(Clone, Copy)]
pub(crate) struct Brief {
    pub(crate) key: KeyBuf,
    pub(crate) identity: Header,
    pub(crate) cost: u64,
    pub(crate) at: u64,
    pub(crate) receipts: [Receipt; Self::STEPS],
}

impl Brief {
    pub(crate) const STEPS: usize = 4;

    fn expanded(&self, ledger: &Ledger) -> Tab {
        let mut tab = Tab {
            keys: smallvec![Some(self.key)],
            at: self.at,
            charged: (1 << ledger.meters.len()) - 1,
            identities: smallvec![Some(self.identity)],
            receipts: SmallVec::from_slice(&self.receipts),
            ..Tab::default()
        };
        tab.costs.set(NameId::REQUESTS, self.cost);
        tab
    }
}

impl Hold<'_> {
    #[inline(always)]
    fn get(&self) -> &Arc<Ledger> {
        match self {
            Self::Borrowed(ledger) => ledger,
            Self::Guard(ledger) => ledger,
        }
    }
}

impl<'a> Grant<'a> {
    #[inline(always)]
    pub(crate) fn brief(ledger: &'a Arc<Ledger>, brief: Brief, holds_permits: bool) -> Self {
        Self { ledger: Hold::Borrowed(ledger), charges: Charges::Brief(brief), holds_permits }
    }

    /// The grant for a tab that `ledger` has just admitted.
    #[inline(always)]
    pub(crate) fn admitted(ledger: Hold<'a>, tab: Tab) -> Self {
        let holds_permits = tab.charged & ledger.get().programs[tab.bucket].permits != 0;
        let alerts = ledger.get().shared.options.alerts.is_some();
        let grant = Self { ledger, charges: Charges::Full(tab), holds_permits };
        // The grant exists by now, so its permits return even if an alert panics.
        if alerts {
            grant.ledger.get().review_charges(&grant.tab());
        }
        grant
    }

    #[inline(always)]
    pub(crate) fn check(ledger: Hold<'a>, request: &Request<'_>) -> Result<Self, Denied> {
        let mut tab = Tab::default();
        ledger.get().open(request, &mut tab);
        ledger.get().check(&mut tab)?;
        Ok(Self::admitted(ledger, tab))
    }

    fn tab(&self) -> Cow<'_, Tab> {
        match &self.charges {
            Charges::Brief(brief) => Cow::Owned(brief.expanded(self.ledger.get())),
            Charges::Full(tab) => Cow::Borrowed(tab),
        }
    }

    fn with_tab<T>(&mut self, change: impl FnOnce(&Ledger, &mut Tab) -> T) -> T {
        let ledger = self.ledger.get();
        loop {
            match &mut self.charges {
                Charges::Brief(brief) => self.charges = Charges::Full(brief.expanded(ledger)),
                Charges::Full(tab) => return change(ledger, tab),
            }
        }
    }

    #[inline(never)]
    fn end(&mut self, ending: Ending) {
        self.holds_permits = false;
        self.with_tab(|ledger, tab| ledger.end(tab, ending));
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

    /// Where the request's keys stand now against each limit that it had a cost in.
    pub fn usage(&self) -> Usage {
        self.ledger.get().usage_of_grant(&self.tab())
    }

    /// The [shadow](crate::Limit::shadow) limits that would have denied the request.
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        let tab = self.tab();
        let steps = &self.ledger.get().programs[tab.bucket].steps;
        bits(tab.shadowed).map(|step| steps[step].name.text())
    }

    /// The time until the earliest [`max_hold`](crate::Limit::max_hold) of its permits, if any has
    /// one. The holder enforces it: the permit returns only when the grant ends.
    pub fn time_left(&self) -> Option<Duration> {
        self.ledger.get().time_left(&self.tab())
    }

    /// The same grant, free of the borrow. It costs a reference count.
    pub fn into_owned(mut self) -> OwnedGrant {
        Grant {
            ledger: Hold::Guard(Guard::from_inner(Arc::clone(self.ledger.get()))),
            holds_permits: std::mem::take(&mut self.holds_permits),
            charges: match &mut self.charges {
                Charges::Brief(brief) => Charges::Brief(*brief),
                Charges::Full(tab) => Charges::Full(std::mem::take(tab)),
            },
        }
    }
}

impl Drop for Grant<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.holds_permits {
            self.end(Ending::Success);
        }
    }
}

// It leaves the keys out, which may be secret.
impl fmt::Debug for Grant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (terms, tab) = (self.ledger.get().terms(), self.tab());
        f.debug_struct("Grant")
            .field("bucket", &terms.buckets[tab.bucket].name)
            .field("plan", &terms.plans[tab.plan])
            .finish_non_exhaustive()
    }
}
