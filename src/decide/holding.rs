//! What a grant holds: its compiled policy, and its charges in the shortest form that has them all.

use super::charge::{Charge, Settlement};
use super::lane::{Brief, RateBrief};
use super::{CompiledPolicy, Usage};
use crate::error::Error;
use crate::policy::Ending;
use arc_swap::Guard;
use std::borrow::{BorrowMut, Cow};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

/// Keeps a compiled policy alive without a reference count, where it can.
pub(crate) enum PolicyRef<'a> {
    Borrowed(&'a Arc<CompiledPolicy>),
    Guard(Guard<Arc<CompiledPolicy>>),
    /// Only while a grant is dropped.
    Released,
}

impl PolicyRef<'_> {
    #[inline(always)]
    pub(crate) fn get(&self) -> &Arc<CompiledPolicy> {
        match self {
            Self::Borrowed(compiled) => compiled,
            Self::Guard(compiled) => compiled,
            Self::Released => unreachable!("nothing reads a grant that is dropped"),
        }
    }
}

/// Where a whole tab is kept: in place, so that nothing is allocated, or in a box, so that the
/// holding is cheap to move.
pub(crate) trait Room: BorrowMut<Charge> + From<Charge> {}

impl Room for Charge {}
impl Room for Box<Charge> {}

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
    compiled: ManuallyDrop<PolicyRef<'a>>,
    charges: ManuallyDrop<Charges<R>>,
    holds_permits: bool,
    needs_clean_up: bool,
}

impl<'a, R: Room> Holding<'a, R> {
    #[inline(always)]
    pub(super) fn new(compiled: PolicyRef<'a>, charges: Charges<R>, holds_permits: bool) -> Self {
        let is_plain = matches!(
            (&compiled, &charges),
            (PolicyRef::Borrowed(_), Charges::Brief(_) | Charges::Rate(_))
        );
        Self {
            compiled: ManuallyDrop::new(compiled),
            charges: ManuallyDrop::new(charges),
            holds_permits,
            needs_clean_up: holds_permits || !is_plain,
        }
    }

    pub(crate) fn compiled(&self) -> &Arc<CompiledPolicy> {
        self.compiled.get()
    }

    pub(super) fn charge(&self) -> Cow<'_, Charge> {
        match &*self.charges {
            Charges::Brief(brief) => Cow::Owned(brief.expanded(self.compiled())),
            Charges::Rate(brief) => Cow::Owned(Brief::from(*brief).expanded(self.compiled())),
            Charges::Full(charge) => Cow::Borrowed(charge.borrow()),
            Charges::Released => Cow::Owned(Charge::default()),
        }
    }

    fn with_tab<T>(&mut self, change: impl FnOnce(&CompiledPolicy, &mut Charge) -> T) -> T {
        self.needs_clean_up = true;
        loop {
            match &mut *self.charges {
                Charges::Full(charge) => return change(self.compiled.get(), charge.borrow_mut()),
                _ => *self.charges = Charges::Full(self.charge().into_owned().into()),
            }
        }
    }

    #[inline(never)]
    pub(super) fn end(&mut self, ending: Ending) {
        self.holds_permits = false;
        self.with_tab(|compiled, charge| compiled.end(charge, ending));
    }

    #[inline(never)]
    fn clean_up(&mut self) {
        let compiled = self.compiled.get();
        match &mut *self.charges {
            Charges::Brief(brief) if self.holds_permits => brief.return_permits(compiled),
            Charges::Full(charge) if self.holds_permits => {
                compiled.end(charge.borrow_mut(), Ending::Dropped)
            }
            _ => {}
        }
        *self.charges = Charges::Released;
        *self.compiled = PolicyRef::Released;
    }

    /// Settles units for good while the grant goes on.
    pub(crate) fn adjust(&mut self, settlement: &Settlement) -> Result<(), Error> {
        self.with_tab(|compiled, charge| {
            charge.can_settle(settlement)?;
            settlement
                .costs
                .iter()
                .rev()
                .for_each(|&(unit, cost)| compiled.settle(charge, unit.0, cost));
            Ok(())
        })
    }

    /// Refunds what `ending` does while the grant goes on, and keeps its permits.
    #[cfg(any(feature = "tower", feature = "redis"))]
    pub(crate) fn give_back(&mut self, ending: Ending) {
        self.with_tab(|compiled, charge| {
            let program = &compiled.buckets[charge.bucket];
            let kept = charge.charged & (program.permits | !program.returned_on(ending));
            charge.charged &= !kept;
            compiled.end(charge, ending);
            charge.charged = kept;
        });
    }

    pub(crate) fn usage(&self) -> Usage {
        self.compiled().usage_of_grant(&self.charge())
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
        brief.stub(self.compiled())
    }

    pub(crate) fn time_left(&self) -> Option<Duration> {
        self.compiled().time_left(&self.charge())
    }

    /// Moves the charges to a holding that borrows nothing. It costs a reference count.
    #[inline]
    pub(crate) fn take<S: Room>(&mut self) -> Holding<'static, S> {
        let charges = match &mut *self.charges {
            Charges::Brief(brief) => Charges::Brief(*brief),
            Charges::Rate(brief) => Charges::Rate(*brief),
            Charges::Full(charge) => {
                Charges::Full(std::mem::take::<Charge>(charge.borrow_mut()).into())
            }
            Charges::Released => Charges::Released,
        };
        let compiled = PolicyRef::Guard(Guard::from_inner(Arc::clone(self.compiled())));
        Holding::new(compiled, charges, std::mem::take(&mut self.holds_permits))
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
