//! The lists of tabs that outgrew their inline room, kept for the thread's next large request.

use super::charge::{Charge, Identities, Keys, Receipts};
use super::request::Costs;
use std::cell::RefCell;
use std::mem::take;

/// As many grants of large buckets as a thread can hold at once without allocating again.
const KEPT: usize = 256;

struct Spare(Costs, Keys, Identities, Receipts);

thread_local!(static SPARES: RefCell<Vec<Spare>> = const { RefCell::new(Vec::new()) });

impl Charge {
    /// Gives an empty tab room that an earlier one has grown, if this thread has any.
    #[cold]
    pub(super) fn make_room(&mut self) {
        if let Ok(Some(Spare(costs, keys, identities, receipts))) =
            SPARES.try_with(|spares| spares.borrow_mut().pop())
        {
            (self.costs, self.keys) = (costs, keys);
            (self.identities, self.receipts) = (identities, receipts);
        }
    }

    #[cold]
    fn leave_room(&mut self) {
        self.costs.clear();
        self.keys.clear();
        self.identities.clear();
        self.receipts.clear();
        let Self { costs, keys, identities, receipts, .. } = self;
        let spare = Spare(take(costs), take(keys), take(identities), take(receipts));
        // A thread that is ending frees it instead.
        _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < KEPT {
                spares.push(spare);
            }
        });
    }
}

impl Drop for Charge {
    #[inline]
    fn drop(&mut self) {
        if self.costs.spilled()
            || self.keys.spilled()
            || self.identities.spilled()
            || self.receipts.spilled()
        {
            self.leave_room();
        }
    }
}
