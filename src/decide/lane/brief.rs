//! What a lane charged: all that a charge needs, in a few words. Most grants never read it.

use super::{LaneCharge, Trip};
use crate::algorithm::{Receipt, Rule};
use crate::decide::{Charge, CompiledPolicy};
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::store::{Claim, Header, PASS_STEPS};

/// What a grant keeps of its lane.
#[derive(Clone, Copy)]
pub(crate) struct LaneMark {
    pub(super) bucket: u32,
    pub(crate) holds_permits: bool,
}

impl LaneMark {
    /// That of a limiter whose lane has a `plain_shape`.
    pub(crate) const PLAIN: Self = Self { bucket: 0, holds_permits: false };
}

#[derive(Clone, Copy)]
pub(crate) struct Brief {
    pub(super) key: KeyBuf,
    identity: Header,
    cost: u64,
    at: u64,
    pub(super) bucket: u32,
    pub(super) plan: u32,
    /// In the order of the lane's steps.
    receipts: [Receipt; PASS_STEPS],
}

/// A brief of `Lane::try_rate`, for a key of one word or none, in half the stores.
#[derive(Clone, Copy)]
pub(crate) struct RateBrief {
    pub(crate) form: u8,
    pub(crate) word: u64,
    pub(crate) identity: Header,
    pub(crate) cost: u64,
    pub(crate) at: u64,
    pub(crate) receipt: Receipt,
}

impl From<RateBrief> for Brief {
    fn from(RateBrief { form, word, identity, cost, at, receipt }: RateBrief) -> Self {
        Self {
            key: KeyBuf::narrow(form, word),
            identity,
            cost,
            at,
            bucket: 0,
            plan: 0,
            receipts: [receipt; PASS_STEPS],
        }
    }
}

impl Brief {
    #[inline(always)]
    pub(crate) fn new(key: KeyBuf, mark: LaneMark, trip: &Trip<'_>, charge: &LaneCharge) -> Self {
        let LaneCharge { at, receipts } = charge.apart();
        let (identity, plan) = (trip.record.identity(), trip.plan as u32);
        Self { key, identity, cost: trip.cost, at, bucket: mark.bucket, plan, receipts }
    }

    /// The same charges, as the compiled policy's full way would have recorded them.
    pub(crate) fn expanded(&self, compiled: &CompiledPolicy) -> Charge {
        let program = &compiled.buckets[self.bucket as usize];
        let mut charge = Charge::default();
        charge.fit(program, 1);
        (charge.bucket, charge.plan, charge.at) =
            (self.bucket as usize, self.plan as usize, self.at);
        charge.costs.set(NameId::REQUESTS, self.cost);
        program.subjects.iter().for_each(|_| charge.keys.push(None));
        program.seats.iter().for_each(|_| charge.identities.push(Some(self.identity)));
        program.steps.iter().for_each(|_| charge.receipts.push(Receipt::default()));
        for (step, receipt) in
            program.lane.iter().flat_map(|lane| lane.steps.iter()).zip(self.receipts)
        {
            charge.keys[program.seats[step.seat].1] = Some(self.key);
            charge.receipts[step.index] = receipt;
            charge.charged |= 1 << step.index;
        }
        charge
    }

    /// Returns the permits, which is all that most endings do, without expanding.
    pub(crate) fn return_permits(&self, compiled: &CompiledPolicy) {
        let Some(lane) = &compiled.buckets[self.bucket as usize].lane else { return };
        let Some(record) =
            lane.store.find(&self.key).filter(|record| record.identity() == self.identity)
        else {
            return;
        };
        for ((step, &place), &receipt) in lane.steps.iter().zip(&lane.places).zip(&self.receipts) {
            if let rule @ Rule::Permits { .. } = &step.limit.rules[self.plan as usize] {
                let claim = Claim {
                    cost: 1,
                    ..Claim::idle(rule, record.starting_at(place), lane.store.rings())
                };
                claim.refund(receipt, self.at, &lane.shared.timer);
            }
        }
        lane.shared.signal.freed(Some(&self.key));
    }
}
