//! A request resolved against a compiled policy, and what it was then charged.

use super::compiled::{CompiledBucket, CompiledPolicy, Lookup, Step};
use super::in_force::Account;
use super::request::{Request, Target};
use crate::algorithm::Receipt;
use crate::bounds::MAX_PARTS;
use crate::key::KeyBuf;
use crate::list::List;
use crate::name::{Name, NameId};
use crate::policy::Routed;
use crate::store::{RecordId, State};
use arrayvec::ArrayVec;
use std::cell::RefCell;
use std::sync::Arc;

/// A charge has room in place for so many limits, and so many records or units.
pub(super) const INLINE_STEPS: usize = 8;
pub(super) const INLINE_RECORDS: usize = 4;

/// The most limits that the short cut takes.
pub(super) const SHORT_STEPS: usize = 4;

type OtherCosts = List<Option<(NameId, u64)>, INLINE_RECORDS>;
type Keys = List<Option<Keyed>, INLINE_RECORDS>;
type Receipts = List<Receipt, INLINE_STEPS>;

#[derive(Clone)]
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
    /// The bucket's own, so that most grants end with no look at it.
    pub(super) permits: u64,
    /// A bit for each shadow limit that would have denied.
    pub(crate) shadowed: u64,
    /// A bit for each step whose charge may have reached an alert.
    pub(super) alerting: u64,
    /// One for each step.
    pub(super) receipts: Receipts,
    pub(super) top_ups: Option<Box<TopUps>>,
}

impl Default for Charge {
    // Derived, it is made elsewhere and copied, room and all.
    #[inline(always)]
    fn default() -> Self {
        Self {
            bucket: 0,
            is_ambiguous: false,
            named_plan: None,
            anchor: None,
            costs: Costs { requests: 0, others: List::default() },
            keys: List::default(),
            plan: 0,
            at: 0,
            charged: 0,
            permits: 0,
            shadowed: 0,
            alerting: 0,
            receipts: List::default(),
            top_ups: None,
        }
    }
}

/// The cost of a request in each unit.
#[derive(Clone, Default)]
pub(crate) struct Costs {
    pub(super) requests: u64,
    /// Each unit at most once.
    pub(super) others: OtherCosts,
}

impl Costs {
    #[inline]
    pub(crate) fn of(&self, unit: NameId) -> u64 {
        if unit == NameId::REQUESTS {
            return self.requests;
        }
        self.others.find_map(|&(given, cost)| (given == unit).then_some(cost)).unwrap_or(0)
    }

    #[inline]
    pub(crate) fn set(&mut self, unit: NameId, cost: u64) {
        if unit == NameId::REQUESTS {
            return self.requests = cost;
        }
        let mut index = 0;
        while self.others.item(index).is_some_and(|&(given, _)| given != unit) {
            index += 1;
        }
        *self.others.slot(index) = Some((unit, cost));
    }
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

/// A charge in a limiter's one bucket, to its first few steps, in one record, with no permit.
pub(crate) struct ShortCharge<'a> {
    pub(super) compiled: &'a Arc<CompiledPolicy>,
    pub(super) key: KeyBuf,
    pub(super) record: RecordId,
    pub(super) cost: u64,
    pub(super) at: u64,
    /// One for each step that is charged.
    pub(super) receipts: ArrayVec<Receipt, SHORT_STEPS>,
}

impl ShortCharge<'_> {
    /// What the general check would have recorded.
    pub(super) fn expanded(&self) -> Charge {
        let mut charge = Charge::default();
        (charge.costs.requests, charge.at, charge.charged) =
            (self.cost, self.at, (1 << self.receipts.len()) - 1);
        charge.keys.push(Keyed { key: Ok(self.key), record: self.record });
        self.receipts
            .iter()
            .zip(0..)
            .for_each(|(&receipt, step)| *charge.receipts.slot(step) = receipt);
        charge
    }
}

impl Charge {
    /// The step's key, in its stored form.
    #[inline]
    pub(crate) fn key_of(&self, step: &Step) -> Option<&KeyBuf> {
        self.keys.item(step.lookup)?.key.as_ref().ok()
    }

    /// The subject that the step counts by and the request lacks, if there is one.
    #[cfg(feature = "redis")]
    pub(crate) fn lacking(&self, step: &Step) -> Option<Name> {
        self.keys.item(step.lookup)?.key.err()
    }

    /// The value of a subject, in its stored form, if the bucket reads it.
    pub(crate) fn key_for(&self, bucket: &CompiledBucket, subject: Name) -> Option<&KeyBuf> {
        let lookup = bucket.lookups.iter().position(|lookup| lookup.subject == Some(subject))?;
        self.keys.item(lookup)?.key.as_ref().ok()
    }

    #[inline]
    pub(crate) fn cost_of(&self, step: &Step) -> u64 {
        self.costs.of(step.unit)
    }

    /// A bit for each of the bucket's steps that has a cost.
    pub(super) fn costing(&self, bucket: &CompiledBucket) -> u64 {
        bucket.steps.iter().filter(|step| self.cost_of(step) > 0).map(|step| step.bit).sum()
    }

    /// What the check charged to a step that keeps state.
    #[inline]
    pub(super) fn part(&self, index: usize, step: &Step) -> Option<Part> {
        let (record, &receipt) = (self.keys.item(step.lookup)?.record, self.receipts.get(index)?);
        Some(Part { step: index, record, receipt, at: self.at, units: self.cost_of(step) })
    }
}

impl CompiledPolicy {
    /// Fills an empty charge with the request's bucket, costs and keys.
    #[inline]
    pub(crate) fn open(&self, request: &Request<'_>, charge: &mut Charge) {
        match request.target {
            Target::Bucket(bucket) => {
                self.open_in(self.bucket_ids.or_fallback(Some(bucket.0)), None, request, charge)
            }
            Target::Route { method, path } => self.open_routed(method, path, request, charge),
        }
    }

    #[inline(never)]
    fn open_routed(&self, method: &str, path: &str, request: &Request<'_>, charge: &mut Charge) {
        let routed = self.terms().route(method, path);
        charge.is_ambiguous = routed.is_ambiguous;
        self.open_in(routed.bucket, Some(&routed), request, charge)
    }

    #[inline(always)]
    fn open_in(
        &self,
        index: usize,
        routed: Option<&Routed<'_>>,
        request: &Request<'_>,
        charge: &mut Charge,
    ) {
        let bucket = &self.buckets[index];
        charge.begin(bucket);
        charge.costs.requests = 1;
        (charge.bucket, charge.named_plan, charge.anchor) =
            (index, self.plan_of(request.plan), request.anchor);
        for &(unit, cost) in routed.map_or(&[][..], |routed| routed.costs) {
            charge.costs.set(unit, cost);
        }
        request.costs.for_each(|&(unit, cost)| charge.costs.set(unit.0, cost));
        for (index, lookup) in bucket.lookups.iter().enumerate() {
            add_key(charge.keys.slot(index), request, routed, lookup);
        }
    }

    /// `open`, for a limiter's request.
    #[inline]
    pub(crate) fn open_key(&self, key: &KeyBuf, cost: u64, charge: &mut Charge) {
        let bucket = &self.buckets[0];
        charge.begin(bucket);
        charge.costs.requests = cost;
        for (index, lookup) in bucket.lookups.iter().enumerate() {
            *charge.keys.slot(index) = match lookup.subject {
                _ if lookup.plain_subject.is_some() => Keyed::of(Ok(key.apart())),
                subject => Keyed::of(Ok(subject.map_or(KeyBuf::NOTHING, |_| key.concealed()))),
            };
        }
    }

    /// A step's state with no look-up, if the check found the key and it has no exception now.
    #[inline]
    pub(crate) fn ordinary_state<'a>(
        &'a self,
        charge: &Charge,
        step: &'a Step,
        account: Account,
    ) -> Option<State<'a>> {
        let record = step.store.record(charge.keys.item(step.lookup)?.record)?;
        let rule = &step.rules.get(account.plan).filter(|_| record.is_still_ordinary())?.rule;
        Some(State::new(rule, &step.store, record, step.first, account.anchor, &self.shared.timer))
    }

    /// The plan that a charge was last decided on, and its customer's anchor now.
    #[inline]
    pub(crate) fn account(&self, charge: &Charge) -> Account {
        let stored = || {
            self.anchor_of(
                charge.keys.item(self.buckets[charge.bucket].anchor?)?.key.as_ref().ok()?,
            )
        };
        Account { plan: charge.plan, anchor: charge.anchor.or_else(stored) }
    }
}

impl Keyed {
    #[inline]
    fn of(key: Result<KeyBuf, Name>) -> Option<Self> {
        Some(Self { key, record: RecordId::default() })
    }
}

// Apart, it has the registers to itself.
#[inline(never)]
fn add_key(
    slot: &mut Option<Keyed>,
    request: &Request<'_>,
    routed: Option<&Routed<'_>>,
    lookup: &Lookup,
) {
    match lookup.plain_subject.and_then(|subject| request.key_of(subject)) {
        Some(key) => *slot = Keyed::of(Ok(key.to_buf())),
        None => derive_key(slot, request, routed, lookup),
    }
}

/// A key that is more than a copy of what the request gives: a global one, a secret one, one from
/// the path, or a combination put together from its parts.
#[inline(never)]
fn derive_key(
    slot: &mut Option<Keyed>,
    request: &Request<'_>,
    routed: Option<&Routed<'_>>,
    lookup: &Lookup,
) {
    let key_of = |&subject: &Name| request.routed_key_of(subject.id(), routed).ok_or(subject);
    let key = match lookup.subject.as_ref().map_or(Ok(KeyBuf::NOTHING), key_of) {
        Err(_) if !lookup.parts.is_empty() => lookup
            .parts
            .iter()
            .map(key_of)
            .collect::<Result<ArrayVec<_, MAX_PARTS>, _>>()
            .map(KeyBuf::tuple),
        key => key,
    };
    *slot = Keyed::of(key.map(|key| lookup.store.stored_form(key)));
}

/// As many grants of large buckets as a thread can hold at once without allocating again.
const KEPT: usize = 256;

// The lists of charges that outgrew their room in place, for the thread's next large request.
thread_local!(static SPARES: RefCell<Vec<(OtherCosts, Keys, Receipts)>> = const { RefCell::new(Vec::new()) });

impl Charge {
    /// Readies an empty charge for a request to `bucket`.
    #[inline]
    pub(super) fn begin(&mut self, bucket: &CompiledBucket) {
        self.permits = bucket.permits;
        if bucket.is_large {
            self.make_room(bucket);
        }
    }

    #[cold]
    fn make_room(&mut self, bucket: &CompiledBucket) {
        if let Ok(Some(spare)) = SPARES.try_with(|spares| spares.borrow_mut().pop()) {
            (self.costs.others, self.keys, self.receipts) = spare;
        }
        self.receipts.slot(bucket.steps.len().saturating_sub(1));
    }

    #[inline]
    fn has_allocated(&self) -> bool {
        self.costs.others.has_allocated()
            || self.keys.has_allocated()
            || self.receipts.has_allocated()
    }

    /// Lets go of all that it has allocated. After this it needs no drop.
    #[inline]
    pub(super) fn release(&mut self) {
        if self.has_allocated() || self.top_ups.is_some() {
            self.leave_spare();
        }
    }

    #[cold]
    fn leave_spare(&mut self) {
        self.top_ups = None;
        if !self.has_allocated() {
            return;
        }
        let spare =
            (self.costs.others.take_room(), self.keys.take_room(), self.receipts.take_room());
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
