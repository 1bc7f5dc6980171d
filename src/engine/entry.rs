//! An engine's ways into a bucket's lane, or else through the whole compiled policy.

use super::Engine;
use crate::decide::{
    Brief, Charge, CompiledPolicy, Grant, Halt, Lane, LaneCharge, Outcome, PolicyRef, Request,
    Trip, by_shape,
};
use crate::denied::Denied;
use crate::key::{Key, KeyBuf, Sorted, Width};
use crate::store::{Header, Record};
use arc_swap::Guard;
use std::sync::Arc;

type Answer = Result<Grant<'static>, Denied>;
type InForce = Guard<Arc<CompiledPolicy>>;

/// A request that fits the lane of its bucket.
struct Entry<'a> {
    request: &'a Request<'a>,
    bucket: usize,
    key: &'a Key<'a>,
    cost: u64,
}

impl Engine {
    pub(super) fn enter(&self, request: &Request<'_>) -> Answer {
        let compiled = self.compiled();
        let routed = compiled.route(request);
        if let Some(lane) = &compiled.buckets[routed.bucket].lane
            && !routed.is_ambiguous
            && let Some(cost @ 1..) = request.only_cost(&routed)
            && let Some(key) = request.key_of(lane.subject)
        {
            let entry = Entry { request, bucket: routed.bucket, key, cost };
            return by_shape!(lane.plain_shape, Entry::plain, Entry::travel)(&entry, compiled);
        }
        let mut charge = Charge::default();
        compiled.check_routed(request, routed, &mut charge)?;
        Ok(Grant::admitted(PolicyRef::Guard(compiled), charge))
    }
}

impl Entry<'_> {
    fn plain<const RATES: usize, const COUNTS: usize>(&self, compiled: InForce) -> Answer {
        match self.key.sorted() {
            Sorted::Narrow { form, word } => {
                self.pass::<RATES, COUNTS>(compiled, KeyBuf::narrow(form, word), Width::Narrow)
            }
            Sorted::Text(text) => match KeyBuf::short_text(text) {
                Some(key) => self.pass::<RATES, COUNTS>(compiled, key, Width::Wide),
                None => self.travel(compiled),
            },
            Sorted::Nothing | Sorted::Other(_) => self.travel(compiled),
        }
    }

    #[inline(always)]
    fn pass<const RATES: usize, const COUNTS: usize>(
        &self,
        compiled: InForce,
        key: KeyBuf,
        width: Width,
    ) -> Answer {
        if let Some(lane) = &compiled.buckets[self.bucket].lane
            && let Some(now) = lane.try_now()
            && let Some(record) = lane.store.try_find(&key, width, lane.store.probe(&key, width))
            && let Some(trip) = self.trip(&compiled, lane, &key, record, now.wall)
        {
            return match lane.pass::<RATES, COUNTS>(trip, now, true) {
                Ok(charge) => {
                    let (mark, brief) = (lane.mark, Brief::new(key, lane.mark, &trip, &charge));
                    Ok(Grant::brief(PolicyRef::Guard(compiled), mark, brief))
                }
                Err(Halt::Declined) => {
                    let plan = trip.plan;
                    self.decline(compiled, plan)
                }
                Err(Halt::Lost { charged, charge }) => {
                    let (identity, plan) = (record.identity(), trip.plan);
                    self.resume(compiled, identity, plan, charged, charge.apart())
                }
            };
        }
        self.travel(compiled)
    }

    /// `None` if the key has an override, or its record is gone.
    #[inline(always)]
    fn trip<'r>(
        &self,
        compiled: &CompiledPolicy,
        lane: &Lane,
        key: &KeyBuf,
        record: Record<'r>,
        wall: u64,
    ) -> Option<Trip<'r>> {
        let plan =
            lane.plan_for(compiled, compiled.plan_of(self.request.plan), key, record, wall)?;
        Some(Trip { record, plan, cost: self.cost })
    }

    /// Has `decide` decide on the key's record, or goes the full way if it cannot.
    #[inline(always)]
    fn on_record(
        &self,
        compiled: InForce,
        decide: impl for<'r> FnOnce(
            &CompiledPolicy,
            &Lane,
            &KeyBuf,
            Record<'r>,
        ) -> Option<(Trip<'r>, Outcome)>,
    ) -> Answer {
        let key = self.key.to_buf();
        if let Some(lane) = &compiled.buckets[self.bucket].lane
            && let Some(record) = lane.store.find_quickly(&key)
            && let Some((trip, outcome)) = decide(&compiled, lane, &key, record)
        {
            match outcome {
                Outcome::Admitted(charge) => {
                    let (mark, brief) = (lane.mark, Brief::new(key, lane.mark, &trip, &charge));
                    return Ok(Grant::brief(PolicyRef::Guard(compiled), mark, brief));
                }
                Outcome::Denied(denied) => return Err(denied),
                Outcome::Left => compiled.shared.signal.freed(Some(&key)),
            }
        }
        self.fully(compiled)
    }

    #[inline(never)]
    fn travel(&self, compiled: InForce) -> Answer {
        self.on_record(compiled, |compiled, lane, key, record| {
            let now = lane.now();
            let trip = self.trip(compiled, lane, key, record, now.wall)?;
            Some((trip, lane.travel(&trip, &now)))
        })
    }

    #[inline(never)]
    fn decline(&self, compiled: InForce, plan: usize) -> Answer {
        self.on_record(compiled, |_, lane, _, record| {
            let trip = Trip { record, plan, cost: self.cost };
            Some((trip, lane.decline(&trip)))
        })
    }

    #[cold]
    #[inline(never)]
    fn resume(
        &self,
        compiled: InForce,
        identity: Header,
        plan: usize,
        charged: usize,
        charge: LaneCharge,
    ) -> Answer {
        self.on_record(compiled, |_, lane, _, record| {
            let trip = Trip { record, plan, cost: self.cost };
            Some((trip, lane.resume(&trip, identity, charged, charge)))
        })
    }

    #[inline(never)]
    fn fully(&self, compiled: InForce) -> Answer {
        Grant::check(PolicyRef::Guard(compiled), self.request)
    }
}
