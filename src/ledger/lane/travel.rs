//! Deciding in a lane.

use super::Lane;
use crate::algorithm::{Now, Receipt, Refusal};
use crate::denied::Denied;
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

/// What a lane charged.
#[derive(Clone, Copy)]
pub(crate) struct Charge {
    pub(super) at: u64,
    pub(super) receipts: [Receipt; PASS_STEPS],
}

/// Where a pass stopped.
pub(crate) enum Halt {
    /// Something has happened to the record.
    Unread,
    /// The counter gave no reading.
    Untimed,
    Declined {
        now: Now,
        words: [u128; PASS_STEPS],
    },
    Lost {
        charged: usize,
        charge: Charge,
    },
}

pub(crate) enum Outcome {
    Admitted(Charge),
    Denied(Denied),
    /// Nothing is charged, but something may have been, and undone. Go the ledger's full way.
    Left,
}

impl Charge {
    #[inline(always)]
    fn empty(now: Now) -> Self {
        Self { at: now.elapsed, receipts: [Receipt::default(); PASS_STEPS] }
    }
}

/// Picks the instance of a function for a lane's `shape`, or `$otherwise` if it has no pass.
macro_rules! by_shape {
    ($shape:expr, $type:ident::$function:ident, $otherwise:expr) => {
        by_shape!(@ $shape, $type::$function, $otherwise, 1 0, 1 1, 1 2, 1 3, 0 1, 0 2, 0 3, 0 4, 2 0, 2 1, 2 2)
    };
    (@ $shape:expr, $type:ident::$function:ident, $otherwise:expr, $($rates:literal $counts:literal),*) => {
        match $shape {
            $(Some(($rates, $counts)) => $type::$function::<$rates, $counts>,)*
            _ => $otherwise,
        }
    };
}
pub(crate) use by_shape;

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
    pub(crate) fn travel(&self, trip: &Trip<'_>) -> Outcome {
        (self.travel)(self, trip)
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

    /// One straight pass, for a lane of this shape. If it does not admit, `finish` takes over.
    #[inline(always)]
    pub(crate) fn pass<const RATES: usize, const COUNTS: usize>(
        &self,
        trip: Trip<'_>,
    ) -> Result<Charge, Halt> {
        let rules =
            trip.plan.checked_sub(1).map_or(&self.first_plan, |other| &self.other_plans[other]);
        let pass = Pass::<RATES, COUNTS>::load(self.direct, trip.record, &self.places)
            .ok_or(Halt::Unread)?;
        let now = match trip.earlier {
            Some(&now) => now,
            None => self.counter.try_now().ok_or(Halt::Untimed)?,
        };
        let mut receipts = [Receipt::default(); PASS_STEPS];
        match pass.commit(rules, now, trip.cost, &mut receipts) {
            Passed::Admitted => {
                self.count_admitted();
                Ok(Charge { at: now.elapsed, receipts })
            }
            Passed::Declined => Err(Halt::Declined { now, words: pass.values }),
            Passed::Lost { charged } => {
                Err(Halt::Lost { charged, charge: Charge { at: now.elapsed, receipts } })
            }
        }
    }

    pub(super) fn pass_and_finish<const RATES: usize, const COUNTS: usize>(
        &self,
        trip: &Trip<'_>,
    ) -> Outcome {
        self.pass::<RATES, COUNTS>(*trip)
            .map_or_else(|halt| self.finish(trip, &halt), Outcome::Admitted)
    }

    #[inline(never)]
    pub(crate) fn finish(&self, trip: &Trip<'_>, halt: &Halt) -> Outcome {
        match *halt {
            Halt::Unread => self.walk(trip),
            Halt::Untimed => {
                self.travel(&Trip { earlier: Some(&self.shared.timer.now()), ..*trip })
            }
            Halt::Declined { now, ref words } => self.decline(trip, now, words),
            Halt::Lost { charged, charge } => {
                Backoff::default().pause();
                self.commit(trip, self.now(), charged, charge)
            }
        }
    }

    #[inline(always)]
    fn count_admitted(&self) {
        if let Some(counters) = &self.counters {
            counters.admitted(0);
        }
    }

    /// Names the denial from the words that a pass read, if they alone decide it.
    #[inline(always)]
    fn decline(&self, trip: &Trip<'_>, now: Now, words: &[u128; PASS_STEPS]) -> Outcome {
        let mut verdict = Verdict::default();
        for (step, (lane_step, &word)) in self.steps.iter().zip(words).enumerate() {
            let rule = &lane_step.meter.rules[trip.plan];
            match rule.try_test(word, now, trip.cost) {
                Some(Ok(())) => {}
                Some(Err(refusal)) => verdict.add(step, lane_step.index, rule, refusal),
                None => return self.commit(trip, now, 0, Charge::empty(now)),
            }
        }
        match (verdict.setback(), trip.earlier) {
            (Some(setback), None) => self.set_back(trip, setback),
            (Some(setback), Some(_)) => {
                self.set_back(trip, setback.confirmed(now, &self.shared.timer))
            }
            (None, _) => self.commit(trip, now, 0, Charge::empty(now)),
        }
    }

    pub(super) fn walk(&self, trip: &Trip<'_>) -> Outcome {
        let now = trip.earlier.copied().unwrap_or_else(|| self.now());
        self.commit(trip, now, 0, Charge::empty(now))
    }

    #[inline(never)]
    fn commit(&self, trip: &Trip<'_>, now: Now, charged: usize, mut charge: Charge) -> Outcome {
        let timer = &self.shared.timer;
        match store::commit((self, trip), charged, now, timer, &mut charge.receipts) {
            Ok(_) => {
                self.count_admitted();
                Outcome::Admitted(charge)
            }
            Err(setback) => self.set_back(trip, setback.confirmed(now, timer)),
        }
    }

    #[inline(always)]
    fn set_back(&self, trip: &Trip<'_>, setback: Setback) -> Outcome {
        let Setback::Denied { step, refusal } = setback else { return Outcome::Left };
        let step = &self.steps[step];
        if let Some(counters) = &self.counters {
            counters.denied(Some(step.index));
        }
        Outcome::Denied(Denied::refused(step.name, step.meter.rules[trip.plan].max(), refusal))
    }
}
