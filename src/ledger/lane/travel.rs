//! Deciding in a lane.

use super::Lane;
use crate::algorithm::{Now, Receipt, Refusal};
use crate::denied::{Denied, Reason};
use crate::store::{self, Claim, Claims, PASS_STEPS, Pass, Passed, Record, Setback, Verdict};
use crate::sync::Backoff;

/// A request for a lane.
#[derive(Clone, Copy)]
pub(crate) struct Trip<'a> {
    pub(crate) record: Record<'a>,
    pub(crate) plan: usize,
    /// Not 0.
    pub(crate) cost: u64,
    /// A reading to use. Without one the clock is read after the words, so none is newer than it.
    pub(crate) earlier: Option<&'a Now>,
}

/// Where a lane leaves its results, so that none is copied on the way out.
pub(crate) struct Charge {
    pub(super) at: u64,
    pub(super) receipts: [Receipt; PASS_STEPS],
    pub(crate) denied: Denied,
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Admitted,
    Denied,
    /// Nothing is charged, but something may have been, and undone. Go the ledger's full way.
    Left,
}

impl Charge {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self {
            at: 0,
            receipts: [Receipt::default(); PASS_STEPS],
            denied: Denied::because(Reason::Never),
        }
    }
}

/// The way of a lane with so many rates and counts, or of one that has no pass.
pub(super) fn for_shape(
    shape: Option<(usize, usize)>,
) -> fn(&Lane, &Trip<'_>, &mut Charge) -> Outcome {
    macro_rules! passes {
        ($(($rates:literal, $counts:literal))*) => {
            match shape {
                $(Some(($rates, $counts)) => Lane::pass::<$rates, $counts>,)*
                _ => Lane::walk,
            }
        };
    }
    passes!((1, 0)(1, 1)(1, 2)(1, 3)(0, 1)(0, 2)(0, 3)(0, 4)(2, 0)(2, 1)(2, 2))
}

impl<'a> Claims<'a> for (&'a Lane, &Trip<'a>) {
    #[inline(always)]
    fn len(self) -> usize {
        self.0.steps.len()
    }

    #[inline(always)]
    fn get(self, step: usize) -> Option<Claim<'a>> {
        let (lane, &Trip { record, plan, cost, .. }) = self;
        let rule = &lane.steps[step].meter.rules[plan];
        Some(Claim {
            cost,
            ..Claim::idle(rule, record.starting_at(lane.places[step]), lane.store.rings())
        })
    }

    #[inline(always)]
    fn place(self, step: usize) -> usize {
        self.0.steps[step].index
    }
}

impl Lane {
    #[inline(always)]
    pub(crate) fn now(&self) -> Now {
        self.counter.try_now().unwrap_or_else(|| self.shared.timer.now())
    }

    /// Decides, and counts the decision.
    #[inline(always)]
    pub(crate) fn travel(&self, trip: &Trip<'_>, charge: &mut Charge) -> Outcome {
        (self.travel)(self, trip, charge)
    }

    /// The pass of a lane that `is_bare_rate`, small enough to inline. It gives the time and the
    /// receipt, or a denial, or with `None` leaves the request to `travel`.
    #[inline(always)]
    pub(crate) fn try_rate(
        &self,
        record: Record<'_>,
        cost: u64,
    ) -> Option<Result<(u64, Receipt), Refusal>> {
        let pass = Pass::<1, 0>::load(self.direct, record, &[0; PASS_STEPS])?;
        let now = self.counter.try_elapsed()?;
        let mut receipts = [Receipt::default(); PASS_STEPS];
        match pass.commit(
            &self.first_plan,
            Now { elapsed: now, wall: 0, era: 0 },
            cost,
            &mut receipts,
        ) {
            Passed::Admitted => Some(Ok((now, receipts[0]))),
            Passed::Declined => {
                self.first_plan.rates[0].try_test(pass.values[0], now, cost)?.err().map(Err)
            }
            Passed::Lost { .. } => {
                Backoff::default().pause();
                None
            }
        }
    }

    /// The denial for a refusal from `try_rate`.
    #[inline(always)]
    pub(crate) fn rate_denial(&self, refusal: Refusal) -> Denied {
        Denied::refused(self.steps[0].name, self.first_plan.rates[0].burst(), refusal)
    }

    fn pass<const RATES: usize, const COUNTS: usize>(
        &self,
        trip: &Trip<'_>,
        charge: &mut Charge,
    ) -> Outcome {
        let rules =
            trip.plan.checked_sub(1).map_or(&self.first_plan, |other| &self.other_plans[other]);
        let Some(pass) = Pass::<RATES, COUNTS>::load(self.direct, trip.record, &self.places) else {
            return self.walk(trip, charge);
        };
        let now = match trip.earlier {
            Some(&now) => now,
            None => match self.counter.try_now() {
                Some(now) => now,
                None => return self.travel_on_timer(trip, charge),
            },
        };
        charge.at = now.elapsed;
        match pass.commit(rules, now, trip.cost, &mut charge.receipts) {
            Passed::Admitted => self.admitted(),
            Passed::Declined => self.decline(trip, charge, &{ pass.values }, now.wall, now.era),
            Passed::Lost { charged } => self.resume(trip, charge, charged),
        }
    }

    #[inline(never)]
    fn travel_on_timer(&self, trip: &Trip<'_>, charge: &mut Charge) -> Outcome {
        self.travel(&Trip { earlier: Some(&self.shared.timer.now()), ..*trip }, charge)
    }

    #[inline(always)]
    fn admitted(&self) -> Outcome {
        if let Some(counters) = &self.counters {
            counters.admitted(0);
        }
        Outcome::Admitted
    }

    /// Names the denial from the words that a pass read, if they alone decide it.
    #[inline(never)]
    fn decline(
        &self,
        trip: &Trip<'_>,
        charge: &mut Charge,
        words: &[u128; PASS_STEPS],
        wall: u64,
        era: u16,
    ) -> Outcome {
        let now = Now { elapsed: charge.at, wall, era };
        let mut verdict = Verdict::default();
        for (step, (lane_step, &word)) in self.steps.iter().zip(words).enumerate() {
            let rule = &lane_step.meter.rules[trip.plan];
            match rule.try_test(word, now, trip.cost) {
                Some(Ok(())) => {}
                Some(Err(refusal)) => verdict.add(step, lane_step.index, rule, refusal),
                None => return self.commit(trip, charge, now, 0),
            }
        }
        match (verdict.setback(), trip.earlier) {
            (Some(setback), None) => self.set_back(trip, charge, setback),
            (Some(setback), Some(_)) => {
                self.set_back(trip, charge, setback.confirmed(now, &self.shared.timer))
            }
            (None, _) => self.commit(trip, charge, now, 0),
        }
    }

    #[cold]
    #[inline(never)]
    fn resume(&self, trip: &Trip<'_>, charge: &mut Charge, charged: usize) -> Outcome {
        Backoff::default().pause();
        self.commit(trip, charge, self.now(), charged)
    }

    #[inline(never)]
    fn walk(&self, trip: &Trip<'_>, charge: &mut Charge) -> Outcome {
        let now = trip.earlier.copied().unwrap_or_else(|| self.now());
        charge.at = now.elapsed;
        self.commit(trip, charge, now, 0)
    }

    fn commit(&self, trip: &Trip<'_>, charge: &mut Charge, now: Now, charged: usize) -> Outcome {
        let timer = &self.shared.timer;
        match store::commit((self, trip), charged, now, timer, &mut charge.receipts) {
            Ok(_) => self.admitted(),
            Err(setback) => self.set_back(trip, charge, setback.confirmed(now, timer)),
        }
    }

    #[inline(always)]
    fn set_back(&self, trip: &Trip<'_>, charge: &mut Charge, setback: Setback) -> Outcome {
        let Setback::Denied { step, refusal } = setback else { return Outcome::Left };
        let step = &self.steps[step];
        if let Some(counters) = &self.counters {
            counters.denied(Some(step.index));
        }
        charge.denied = Denied::refused(step.name, step.meter.rules[trip.plan].max(), refusal);
        Outcome::Denied
    }
}
