//! An engine's ways into a bucket's lane, or else through the whole ledger.

use super::Engine;
use crate::denied::Denied;
use crate::key::{Key, KeyBuf, Sorted, Width};
use crate::ledger::{
    Brief, Charge, Grant, Halt, Hold, Lane, Ledger, Outcome, Request, Tab, Trip, by_shape,
};
use crate::store::{Header, Record};
use arc_swap::Guard;
use std::sync::Arc;

type Answer = Result<Grant<'static>, Denied>;
type InForce = Guard<Arc<Ledger>>;

/// A request that fits the lane of its bucket.
struct Entry<'a> {
    request: &'a Request<'a>,
    bucket: usize,
    key: &'a Key<'a>,
    cost: u64,
}

impl Engine {
    pub(super) fn enter(&self, request: &Request<'_>) -> Answer {
        let ledger = self.ledger();
        let routed = ledger.route(request);
        if let Some(lane) = &ledger.programs[routed.bucket].lane
            && let Some(cost @ 1..) = request.only_cost(&routed)
            && let Some(key) = request.key_of(lane.subject)
        {
            let entry = Entry { request, bucket: routed.bucket, key, cost };
            return by_shape!(lane.plain_shape, Entry::plain, Entry::travel)(&entry, ledger);
        }
        let mut tab = Tab::default();
        ledger.check_routed(request, routed, &mut tab)?;
        Ok(Grant::admitted(Hold::Guard(ledger), tab))
    }
}

impl Entry<'_> {
    fn plain<const RATES: usize, const COUNTS: usize>(&self, ledger: InForce) -> Answer {
        match self.key.sorted() {
            Sorted::Narrow { form, word } => {
                self.pass::<RATES, COUNTS>(ledger, KeyBuf::narrow(form, word), Width::Narrow)
            }
            Sorted::Text(text) => match KeyBuf::short_text(text) {
                Some(key) => self.pass::<RATES, COUNTS>(ledger, key, Width::Wide),
                None => self.travel(ledger),
            },
            Sorted::Nothing | Sorted::Other(_) => self.travel(ledger),
        }
    }

    #[inline(always)]
    fn pass<const RATES: usize, const COUNTS: usize>(
        &self,
        ledger: InForce,
        key: KeyBuf,
        width: Width,
    ) -> Answer {
        if let Some(lane) = &ledger.programs[self.bucket].lane
            && let Some(now) = lane.try_now()
            && let Some(record) = lane.store.try_find(&key, width, lane.store.probe(&key, width))
            && let Some(trip) = self.trip(&ledger, lane, &key, record, now.wall)
        {
            return match lane.pass::<RATES, COUNTS>(trip, now, true) {
                Ok(charge) => {
                    let (mark, brief) = (lane.mark, Brief::new(key, lane.mark, &trip, &charge));
                    Ok(Grant::brief(Hold::Guard(ledger), mark, brief))
                }
                Err(Halt::Declined) => {
                    let plan = trip.plan;
                    self.decline(ledger, plan)
                }
                Err(Halt::Lost { charged, charge }) => {
                    let (identity, plan) = (record.identity(), trip.plan);
                    self.resume(ledger, identity, plan, charged, charge.apart())
                }
            };
        }
        self.travel(ledger)
    }

    /// `None` if the key has an override, or its record is gone.
    #[inline(always)]
    fn trip<'r>(
        &self,
        ledger: &Ledger,
        lane: &Lane,
        key: &KeyBuf,
        record: Record<'r>,
        wall: u64,
    ) -> Option<Trip<'r>> {
        let plan = lane.plan_for(ledger, ledger.plan_of(self.request.plan), key, record, wall)?;
        Some(Trip { record, plan, cost: self.cost })
    }

    /// Has `decide` decide on the key's record, or goes the full way if it cannot.
    #[inline(always)]
    fn on_record(
        &self,
        ledger: InForce,
        decide: impl for<'r> FnOnce(&Ledger, &Lane, &KeyBuf, Record<'r>) -> Option<(Trip<'r>, Outcome)>,
    ) -> Answer {
        let key = self.key.to_buf();
        if let Some(lane) = &ledger.programs[self.bucket].lane
            && let Some(record) = lane.store.find_quickly(&key)
            && let Some((trip, outcome)) = decide(&ledger, lane, &key, record)
        {
            match outcome {
                Outcome::Admitted(charge) => {
                    let (mark, brief) = (lane.mark, Brief::new(key, lane.mark, &trip, &charge));
                    return Ok(Grant::brief(Hold::Guard(ledger), mark, brief));
                }
                Outcome::Denied(denied) => return Err(denied),
                Outcome::Left => ledger.shared.signal.freed(Some(&key)),
            }
        }
        self.fully(ledger)
    }

    #[inline(never)]
    fn travel(&self, ledger: InForce) -> Answer {
        self.on_record(ledger, |ledger, lane, key, record| {
            let now = lane.now();
            let trip = self.trip(ledger, lane, key, record, now.wall)?;
            Some((trip, lane.travel(&trip, &now)))
        })
    }

    #[inline(never)]
    fn decline(&self, ledger: InForce, plan: usize) -> Answer {
        self.on_record(ledger, |_, lane, _, record| {
            let trip = Trip { record, plan, cost: self.cost };
            Some((trip, lane.decline(&trip)))
        })
    }

    #[cold]
    #[inline(never)]
    fn resume(
        &self,
        ledger: InForce,
        identity: Header,
        plan: usize,
        charged: usize,
        charge: Charge,
    ) -> Answer {
        self.on_record(ledger, |_, lane, _, record| {
            let trip = Trip { record, plan, cost: self.cost };
            Some((trip, lane.resume(&trip, identity, charged, charge)))
        })
    }

    #[inline(never)]
    fn fully(&self, ledger: InForce) -> Answer {
        Grant::check(Hold::Guard(ledger), self.request)
    }
}
