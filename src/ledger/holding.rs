//! What a grant holds: its ledger, and its charges in the shortest form that has them all.

use super::lane::{Brief, RateBrief};
use super::tab::{Ending, Settlement, Tab};
use super::{Ledger, Usage};
use crate::error::Error;
use arc_swap::Guard;
use std::borrow::{BorrowMut, Cow};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

/// Keeps a ledger alive without a reference count, where it can.
pub(crate) enum Hold<'a> {
    Borrowed(&'a Arc<Ledger>),
    Guard(Guard<Arc<Ledger>>),
    /// Only while a grant is dropped.
    Released,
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

/// Where a whole tab is kept: in place, so that nothing is allocated, or in a box, so that the
/// holding is cheap to move.
pub(crate) trait Room: BorrowMut<Tab> + From<Tab> {}

impl Room for Tab {}
impl Room for Box<Tab> {}

pub(super) enum Charges<R> {
    /// From the lane of a bucket.
    Brief(Brief),
    Rate(RateBrief),
    Full(R),
    /// Only while a grant is dropped.
    Released,
}

pub(crate) struct Holding<'a, R: Room> {
    // `clean_up` drops these two. The compiler's own code for that is too long to inline, and would
    // cost every decision two calls.
    ledger: ManuallyDrop<Hold<'a>>,
    charges: ManuallyDrop<Charges<R>>,
    holds_permits: bool,
    needs_clean_up: bool,
}

impl<'a, R: Room> Holding<'a, R> {
    #[inline(always)]
    pub(super) fn new(ledger: Hold<'a>, charges: Charges<R>, holds_permits: bool) -> Self {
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

    pub(crate) fn ledger(&self) -> &Arc<Ledger> {
        self.ledger.get()
    }

    pub(super) fn tab(&self) -> Cow<'_, Tab> {
        match &*self.charges {
            Charges::Brief(brief) => Cow::Owned(brief.expanded(self.ledger())),
            Charges::Rate(brief) => Cow::Owned(Brief::from(*brief).expanded(self.ledger())),
            Charges::Full(tab) => Cow::Borrowed(tab.borrow()),
            Charges::Released => Cow::Owned(Tab::default()),
        }
    }

    fn with_tab<T>(&mut self, change: impl FnOnce(&Ledger, &mut Tab) -> T) -> T {
        self.needs_clean_up = true;
        loop {
            match &mut *self.charges {
                Charges::Full(tab) => return change(self.ledger.get(), tab.borrow_mut()),
                _ => *self.charges = Charges::Full(self.tab().into_owned().into()),
            }
        }
    }

    #[inline(never)]
    pub(super) fn end(&mut self, ending: Ending) {
        self.holds_permits = false;
        self.with_tab(|ledger, tab| ledger.end(tab, ending));
    }

    #[inline(never)]
    fn clean_up(&mut self) {
        let ledger = self.ledger.get();
        match &mut *self.charges {
            Charges::Brief(brief) if self.holds_permits => brief.return_permits(ledger),
            Charges::Full(tab) if self.holds_permits => {
                ledger.end(tab.borrow_mut(), Ending::Success)
            }
            _ => {}
        }
        *self.charges = Charges::Released;
        *self.ledger = Hold::Released;
    }

    /// Settles units for good while the grant goes on.
    pub(crate) fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        self.with_tab(|ledger, tab| {
            tab.can_settle(settlement)?;
            settlement
                .costs
                .iter()
                .rev()
                .for_each(|&(unit, cost)| ledger.settle(tab, unit.0, cost));
            Ok(())
        })
    }

    /// Refunds what `ending` does while the grant goes on, and keeps its permits.
    #[cfg(any(feature = "tower", feature = "redis"))]
    pub(crate) fn give_back(&mut self, ending: Ending) {
        self.with_tab(|ledger, tab| {
            let program = &ledger.programs[tab.bucket];
            let kept = tab.charged & (program.permits | !program.returned_on(ending));
            tab.charged &= !kept;
            ledger.end(tab, ending);
            tab.charged = kept;
        });
    }

    pub(crate) fn usage(&self) -> Usage {
        self.ledger().usage_of_grant(&self.tab())
    }

    /// All that is worth keeping, if it came by a lane and ends alike in success and failure.
    #[cfg(feature = "tower")]
    #[inline(always)]
    pub(crate) fn stub(&self) -> Option<super::Stub> {
        let brief = match &*self.charges {
            Charges::Brief(brief) => brief,
            Charges::Rate(brief) => &Brief::from(*brief),
            _ => return None,
        };
        brief.stub(self.ledger())
    }

    pub(crate) fn time_left(&self) -> Option<Duration> {
        self.ledger().time_left(&self.tab())
    }

    /// Moves the charges to a holding that borrows nothing. It costs a reference count.
    #[inline]
    pub(crate) fn take<S: Room>(&mut self) -> Holding<'static, S> {
        let charges = match &mut *self.charges {
            Charges::Brief(brief) => Charges::Brief(*brief),
            Charges::Rate(brief) => Charges::Rate(*brief),
            Charges::Full(tab) => Charges::Full(std::mem::take::<Tab>(tab.borrow_mut()).into()),
            Charges::Released => Charges::Released,
        };
        let ledger = Hold::Guard(Guard::from_inner(Arc::clone(self.ledger())));
        Holding::new(ledger, charges, std::mem::take(&mut self.holds_permits))
    }
}

impl<R: Room> Drop for Holding<'_, R> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.needs_clean_up {
            self.clean_up();
        }
    }
}
