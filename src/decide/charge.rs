//! A request resolved against a compiled policy, and what it was then charged.

use super::compiled::{CompiledBucket, CompiledPolicy, Lookup, Step};
use super::in_force::Account;
use super::request::{Costs, Request};
use crate::algorithm::Receipt;
use crate::bounds::MAX_PARTS;
use crate::key::KeyBuf;
use crate::name::{Name, NameId};
use crate::policy::Routed;
use crate::store::RecordId;
use arrayvec::ArrayVec;
use smallvec::SmallVec;
use std::cell::RefCell;
use std::mem::take;

/// A charge has room in place for so many limits, and so many records or units.
const INLINE_STEPS: usize = 8;
const INLINE_RECORDS: usize = 4;

type Keys = SmallVec<[Keyed; INLINE_RECORDS]>;
type Receipts = SmallVec<[Receipt; INLINE_STEPS]>;

#[derive(Clone, Default)]
pub(crate) struct Charge {
    pub(crate) bucket: usize,
    /// Its path is ambiguous, so it must be refused.
    pub(crate) is_ambiguous: bool,
    pub(crate) named_plan: Option<usize>,
    /// The billing anchor that the request names, in seconds since the Unix epoch.
    pub(crate) anchor: Option<u64>,
    pub(crate) costs: Costs,
    /// One for each of the bucket's lookups.
    pub(super) keys: Keys,

    /// The plan that it was last decided on.
    pub(crate) plan: usize,
    /// The elapsed time of the charge.
    pub(super) at: u64,
    /// A bit for each step whose charge can still be given back.
    pub(super) charged: u64,
    /// A bit for each shadow limit that would have denied.
    pub(crate) shadowed: u64,
    /// One for each step.
    pub(super) receipts: Receipts,
    pub(super) top_ups: Option<Box<TopUps>>,
}

/// Refunds go straight to the record. The key is kept too, since a record that has nothing left to
/// remember can be reclaimed while the grant lives, and a settlement may then charge the key anew.
#[derive(Clone, Copy)]
pub(super) struct Keyed {
    /// In its stored form, or else the subject that the request lacks.
    pub(super) key: Result<KeyBuf, Name>,
    pub(super) record: RecordId,
}

/// The charges of the steps that a grant has charged more than once.
#[derive(Clone, Default)]
pub(super) struct TopUps {
    /// A bit for each of those steps.
    pub(super) steps: u64,
    /// Oldest first.
    pub(super) parts: Vec<Part>,
}

/// Units that one refund can give back to one step.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub(super) step: usize,
    pub(super) record: RecordId,
    pub(super) receipt: Receipt,
    pub(super) at: u64,
    pub(super) units: u64,
}

/// The places of the bits that are set.
#[inline]
pub(crate) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(bit)
    })
}

impl Charge {
    /// The step's key, in its stored form.
    #[inline]
    pub(crate) fn key_of(&self, step: &Step) -> Option<&KeyBuf> {
        self.keys.get(step.lookup)?.key.as_ref().ok()
    }

    /// The subject that the step counts by and the request lacks, if there is one.
    #[cfg(feature = "redis")]
    pub(crate) fn lacking(&self, step: &Step) -> Option<Name> {
        self.keys.get(step.lookup)?.key.err()
    }

    /// The value of a subject, in its stored form, if the bucket reads it.
    pub(crate) fn key_for(&self, bucket: &CompiledBucket, subject: Name) -> Option<&KeyBuf> {
        let lookup = bucket.lookups.iter().position(|lookup| lookup.subject == Some(subject))?;
        self.keys[lookup].key.as_ref().ok()
    }

    #[inline]
    pub(crate) fn cost_of(&self, step: &Step) -> u64 {
        self.costs.of(step.unit)
    }

    /// What the check charged to a step that keeps state.
    #[inline]
    pub(super) fn part(&self, index: usize, step: &Step) -> Part {
        let (record, receipt) = (self.keys[step.lookup].record, self.receipts[index]);
        Part { step: index, record, receipt, at: self.at, units: self.cost_of(step) }
    }
}

impl CompiledPolicy {
    /// Fills an empty charge with the request's bucket, costs and keys.
    #[inline(always)]
    pub(crate) fn open(&self, request: &Request<'_>, charge: &mut Charge) {
        let routed = self.route(request);
        let bucket = &self.buckets[routed.bucket];
        charge.make_room(bucket, request.units(&routed));
        (charge.bucket, charge.is_ambiguous) = (routed.bucket, routed.is_ambiguous);
        charge.named_plan = self.plan_of(request.plan);
        charge.anchor = request.anchor;
        request.add_costs(&routed, &mut charge.costs);
        for lookup in &bucket.lookups {
            charge.push_key(
                lookup,
                match lookup.subject {
                    None => Ok(KeyBuf::NOTHING),
                    Some(subject) if lookup.parts.is_empty() => {
                        request.routed_key_of(subject.id(), &routed).ok_or(subject)
                    }
                    Some(subject) => combined(request, &routed, subject, &lookup.parts),
                },
            );
        }
    }

    /// `open`, for a limiter's request.
    #[inline]
    pub(crate) fn open_key(&self, key: &KeyBuf, cost: u64, charge: &mut Charge) {
        let bucket = &self.buckets[0];
        charge.make_room(bucket, 1);
        charge.costs.set(NameId::REQUESTS, cost);
        for lookup in &bucket.lookups {
            charge.push_key(
                lookup,
                Ok(if lookup.subject.is_some() { *key } else { KeyBuf::NOTHING }),
            );
        }
    }

    /// The plan that a charge was last decided on, and its customer's anchor now.
    #[inline]
    pub(crate) fn account(&self, charge: &Charge) -> Account {
        let stored =
            || self.anchor_of(charge.keys[self.buckets[charge.bucket].anchor?].key.as_ref().ok()?);
        Account { plan: charge.plan, anchor: charge.anchor.or_else(stored) }
    }
}

/// The key of a combination: given whole, or else put together from its parts.
#[inline(never)]
fn combined(
    request: &Request<'_>,
    routed: &Routed<'_>,
    combination: Name,
    parts: &[Name],
) -> Result<KeyBuf, Name> {
    let key_of = |&subject: &Name| request.routed_key_of(subject.id(), routed).ok_or(subject);
    key_of(&combination).or_else(|_| {
        parts.iter().map(key_of).collect::<Result<ArrayVec<_, MAX_PARTS>, _>>().map(KeyBuf::tuple)
    })
}

/// As many grants of large buckets as a thread can hold at once without allocating again.
const KEPT: usize = 256;

// The lists of charges that outgrew their room in place, for the thread's next large request.
thread_local!(static SPARES: RefCell<Vec<(Costs, Keys, Receipts)>> = const { RefCell::new(Vec::new()) });

impl Charge {
    #[inline(always)]
    fn push_key(&mut self, lookup: &Lookup, key: Result<KeyBuf, Name>) {
        self.keys.push(Keyed { key, record: RecordId::default() });
        if lookup.store.conceals() {
            self.keys
                .last_mut()
                .into_iter()
                .for_each(|last| last.key = last.key.map(KeyBuf::concealed));
        }
    }

    /// Readies an empty charge for a request to `bucket` with costs in so many units.
    #[inline(always)]
    pub(super) fn make_room(&mut self, bucket: &CompiledBucket, units: usize) {
        if bucket.steps.len() > INLINE_STEPS || bucket.lookups.len().max(units) > INLINE_RECORDS {
            self.take_spare();
        }
    }

    #[cold]
    fn take_spare(&mut self) {
        if let Ok(Some(spare)) = SPARES.try_with(|spares| spares.borrow_mut().pop()) {
            (self.costs, self.keys, self.receipts) = spare;
        }
    }

    /// Lets go of all that it has allocated. After this it needs no drop.
    #[inline]
    pub(super) fn release(&mut self) {
        if self.costs.spilled() || self.keys.spilled() || self.receipts.spilled() {
            self.leave_spare();
        }
        self.top_ups = None;
    }

    #[cold]
    fn leave_spare(&mut self) {
        self.costs.clear();
        self.keys.clear();
        self.receipts.clear();
        let spare = (take(&mut self.costs), take(&mut self.keys), take(&mut self.receipts));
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
    fn drop(&mut self) {
        self.release();
    }
}
