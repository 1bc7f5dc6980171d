//! Deciding in a lane.

use super::Lane;
use crate::algorithm::{Now, Receipt, Refusal};
use crate::denied::Denied;
use crate::store::{
    self, Claim, Claims, Header, PASS_STEPS, Pass, Passed, Places, Record, Setback, Verdict,
};
use crate::sync::Backoff;

/// A request for a lane.
#[derive(Clone, Copy)]
pub(crate) struct Trip<'a> {
    pub(crate) record: Record<'a>,
    pub(crate) plan: usize,
    /// Not 0.
    pub(crate) cost: u64,
}

/// What a lane charged.
#[derive(Clone, Copy)]
pub(crate) struct LaneCharge {
    pub(super) at: u64,
    pub(super) receipts: [Receipt; PASS_STEPS],
}

/// Why a pass did not admit.
pub(crate) enum Halt {
    /// Nothing was written. Go on with `decline`.
    Declined,
    /// A swap lost a race after so many limits were charged. Go on with `resume`.
    Lost { charged: usize, charge: LaneCharge },
}

pub(crate) enum Outcome {
    Admitted(LaneCharge),
    Denied(Denied),
    /// Nothing is charged, but something may have been, and undone. Go the compiled policy's full way.
    Left,
}

impl LaneCharge {
    /// A copy made word by word. As one block it would be kept in memory, and read back out of
    /// line with the stores that made it.
    #[inline(always)]
    pub(crate) fn apart(&self) -> Self {
        let [a, b, c, d] = self.receipts;
        Self { at: self.at, receipts: [a, b, c, d] }
    }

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
        let (lane, &Trip { record, plan, cost }) = self;
        let rule = &lane.steps[step].limit.rules[plan];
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
    /// A reading for `pass` alone.
    #[inline(always)]
    pub(crate) fn try_now(&self) -> Option<Now> {
        self.counter.try_now()
    }

    #[inline(always)]
    pub(crate) fn now(&self) -> Now {
        self.shared.timer.now()
    }

    /// Decides, and counts the decision. `now` was read after the record was found.
    #[inline(always)]
    pub(crate) fn travel(&self, trip: &Trip<'_>, now: &Now) -> Outcome {
        (self.travel)(self, trip, now)
    }

    /// The pass of a lane that `is_bare_rate`, small enough to inline. It gives the time and the
    /// receipt, or a denial, or with `None` leaves the request to `travel`.
    #[inline(always)]
    pub(crate) fn try_rate(
        &self,
        record: Record<'_>,
        is_keyless: bool,
        cost: u64,
    ) -> Option<Result<(u64, Receipt), Refusal>> {
        let pass = Pass::<1, 0>::new(self.direct, record, Places::Plain)?;
        // Without a key, the last decision has just swapped this very word.
        let word = if is_keyless { pass.glance() } else { pass.load::<0>() };
        let now = self.counter.try_elapsed()?;
        let is_whole = || !is_keyless || pass.load::<0>() == word;
        if self.first_plan.rates[0].is_near_carry(now) && !is_whole() {
            return None;
        }
        let mut receipts = [Receipt::default(); PASS_STEPS];
        match pass.commit(
            Some(word),
            &self.first_plan,
            Now { elapsed: now, wall: 0, era: 0 },
            cost,
            &mut receipts,
        ) {
            Passed::Admitted => Some(Ok((now, receipts[0]))),
            Passed::Declined => {
                let tested = self.first_plan.rates[0].try_test(word, now, cost)?;
                tested.err().filter(|_| is_whole() && record.is_unchanged()).map(Err)
            }
            Passed::Lost { .. } => {
                Backoff::default().pause();
                None
            }
        }
    }

    /// Like `try_rate`, with an earlier reading, by which it can only admit.
    #[inline(always)]
    pub(crate) fn try_rate_at(&self, record: Record<'_>, now: Now, cost: u64) -> Option<Receipt> {
        let charge = self.pass::<1, 0>(Trip { record, plan: 0, cost }, now, true).ok()?;
        Some(charge.receipts[0])
    }

    /// The denial for a refusal from `try_rate`.
    #[inline(always)]
    pub(crate) fn rate_denial(&self, refusal: Refusal) -> Denied {
        Denied::refused(self.steps[0].name, self.first_plan.rates[0].burst(), refusal)
    }

    /// One straight pass, for a lane of this shape. It only ever admits, and only on words that
    /// are in use, so `now` may be from before the record was found. It `is_plain` if the lane
    /// has a `plain_shape`.
    #[inline(always)]
    pub(crate) fn pass<const RATES: usize, const COUNTS: usize>(
        &self,
        trip: Trip<'_>,
        now: Now,
        is_plain: bool,
    ) -> Result<LaneCharge, Halt> {
        let places = if is_plain { Places::Plain } else { Places::At(&self.places) };
        let rules =
            trip.plan.checked_sub(1).map_or(&self.first_plan, |other| &self.other_plans[other]);
        let pass =
            Pass::<RATES, COUNTS>::new(self.direct, trip.record, places).ok_or(Halt::Declined)?;
        let mut charge = LaneCharge::empty(now);
        match pass.commit(None, rules, now, trip.cost, &mut charge.receipts) {
            Passed::Admitted => {
                self.count_admitted();
                Ok(charge)
            }
            Passed::Declined => Err(Halt::Declined),
            Passed::Lost { charged } => Err(Halt::Lost { charged, charge }),
        }
    }

    pub(super) fn pass_and_finish<const RATES: usize, const COUNTS: usize>(
        &self,
        trip: &Trip<'_>,
        now: &Now,
    ) -> Outcome {
        match self.pass::<RATES, COUNTS>(*trip, *now, false) {
            Ok(charge) => Outcome::Admitted(charge),
            Err(Halt::Declined) => self.decline(trip),
            Err(Halt::Lost { charged, charge }) => {
                self.resume(trip, trip.record.identity(), charged, charge)
            }
        }
    }

    /// Goes on from a pass that lost a race on the record with this `identity`. If the key has
    /// another by now, what the pass charged has expired.
    #[cold]
    pub(crate) fn resume(
        &self,
        trip: &Trip<'_>,
        identity: Header,
        charged: usize,
        charge: LaneCharge,
    ) -> Outcome {
        let charged = if trip.record.identity() == identity { charged } else { 0 };
        Backoff::default().pause();
        let now = self.now();
        self.commit(trip, now, charged, if charged == 0 { LaneCharge::empty(now) } else { charge })
    }

    #[inline(always)]
    fn count_admitted(&self) {
        if let Some(counters) = &self.counters {
            counters.admitted(0);
        }
    }

    /// Names the denial from the limits' words, if they alone decide it. It reads the clock after
    /// them, so that none is newer than the reading and the denial needs no confirming.
    #[inline(never)]
    pub(crate) fn decline(&self, trip: &Trip<'_>) -> Outcome {
        let mut words = [0; PASS_STEPS];
        for (word, &place) in words.iter_mut().zip(&self.places[..self.steps.len()]) {
            let Ok(loaded) = trip.record.load(place) else { return Outcome::Left };
            *word = loaded;
        }
        let now = self.now();
        let mut verdict = Verdict::default();
        for (step, (lane_step, &word)) in self.steps.iter().zip(&words).enumerate() {
            let rule = &lane_step.limit.rules[trip.plan];
            match rule.try_test(word, now, trip.cost) {
                Some(Ok(())) => {}
                Some(Err(refusal)) => verdict.add(step, lane_step.index, rule, refusal),
                None => return self.walk(trip, &now),
            }
        }
        verdict
            .setback()
            .map_or_else(|| self.walk(trip, &now), |setback| self.set_back(trip, setback))
    }

    pub(super) fn walk(&self, trip: &Trip<'_>, now: &Now) -> Outcome {
        self.commit(trip, *now, 0, LaneCharge::empty(*now))
    }

    #[inline(never)]
    fn commit(&self, trip: &Trip<'_>, now: Now, charged: usize, mut charge: LaneCharge) -> Outcome {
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
        Outcome::Denied(Denied::refused(step.name, step.limit.rules[trip.plan].max(), refusal))
    }
}
