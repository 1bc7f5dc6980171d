//! What one request was charged, and the ways of ending that.

use super::request::Costs;
use super::{CompiledBucket, CompiledPolicy, Step, Unit};
use crate::algorithm::Receipt;
use crate::error::Error;
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::policy::{Ending, Shape};
use crate::store::{Claim, Header};
use smallvec::SmallVec;
use std::time::Duration;

/// A tab has room in place for so many limits, and subjects, records or units.
const INLINE_STEPS: usize = 8;
pub(super) const INLINE_SEATS: usize = 4;

pub(super) type Keys = SmallVec<[Option<KeyBuf>; INLINE_SEATS]>;
pub(super) type Identities = SmallVec<[Option<Header>; INLINE_SEATS]>;
pub(super) type Receipts = SmallVec<[Receipt; INLINE_STEPS]>;

/// The places of the bits that are set.
pub(super) fn bits(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(bit)
    })
}

/// A request, resolved against one compiled policy. It holds keys rather than records, which can be
/// reclaimed while a grant lives.
#[derive(Clone, Default)]
pub(crate) struct Charge {
    pub(crate) bucket: usize,
    /// Its path is ambiguous, so it must be refused.
    pub(crate) is_ambiguous: bool,
    pub(crate) named_plan: Option<usize>,
    /// The billing anchor that the request names, in seconds since the Unix epoch.
    pub(crate) anchor: Option<u64>,
    pub(crate) costs: Costs,
    /// One for each of the program's subjects, in its stored form.
    pub(crate) keys: Keys,
    /// The plan that it was last decided on.
    pub(crate) plan: usize,
    /// The elapsed time of the charge.
    pub(super) at: u64,
    /// A bit for each step whose charge can still be given back.
    pub(super) charged: u64,
    /// A bit for each shadow limit that would have denied.
    pub(super) shadowed: u64,
    /// The records that were charged, by seat.
    pub(super) identities: Identities,
    /// By step.
    pub(super) receipts: Receipts,
}

/// A request's real costs. Of two in one unit, the last counts.
pub(crate) struct Settlement {
    pub(crate) costs: SmallVec<[(Unit, u64); INLINE_SEATS]>,
    /// The caller named no unit, so the request must have had no other than `requests`.
    is_plain: bool,
}

impl Settlement {
    pub(crate) fn plain(cost: u64) -> Self {
        Self { is_plain: true, ..Self::of([(Unit(NameId::REQUESTS), cost)]) }
    }

    pub(crate) fn of(costs: impl IntoIterator<Item = (Unit, u64)>) -> Self {
        Self { costs: costs.into_iter().collect(), is_plain: false }
    }
}

impl Charge {
    /// Readies an empty tab for a request to `program`, whose route has costs in so many units.
    #[inline(always)]
    pub(super) fn fit(&mut self, program: &CompiledBucket, units: usize) {
        if program.steps.len() > INLINE_STEPS || program.seats.len().max(units) > INLINE_SEATS {
            self.make_room();
        }
    }

    /// Checks that `settlement` names no unit that the request had no cost in, and leaves no doubt.
    pub(crate) fn can_settle(&self, settlement: &Settlement) -> Result<(), Error> {
        if let Some(other) = self.costs.unit_besides_requests().filter(|_| settlement.is_plain) {
            return Err(Error::setting(format!(
                "`settle` is for a cost in `requests` alone, and this one is in `{}`; use `settle_units`",
                other.text()
            )));
        }
        match settlement.costs.iter().find(|(unit, _)| self.costs.of(unit.0) == 0) {
            Some((unit, _)) => Err(Error::setting(format!(
                "cannot settle `{}`: the request had no cost in it",
                unit.0.text()
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn key_of(&self, program: &CompiledBucket, step: &Step) -> Option<&KeyBuf> {
        self.keys[program.seats[step.seat?].1].as_ref()
    }

    pub(crate) fn cost_of(&self, step: &Step) -> u64 {
        self.costs.of(step.unit)
    }
}

impl CompiledBucket {
    /// A bit for each step whose charge comes back.
    pub(super) fn returned_on(&self, ending: Ending) -> u64 {
        match ending {
            Ending::Dropped => self.permits,
            Ending::Success => self.returned_on_success,
            Ending::Failure => self.returned_on_failure,
            Ending::Refund => u64::MAX,
        }
    }
}

impl CompiledPolicy {
    pub(super) fn end(&self, charge: &mut Charge, ending: Ending) {
        let program = &self.buckets[charge.bucket];
        let charged = std::mem::take(&mut charge.charged);
        for index in bits(charged & program.returned_on(ending)) {
            self.give_back(charge, index, charge.cost_of(&program.steps[index]));
        }
    }

    fn give_back(&self, charge: &Charge, index: usize, units: u64) {
        let program = &self.buckets[charge.bucket];
        let step = &program.steps[index];
        let (Some(seat), Some(key)) = (step.seat, charge.key_of(program, step)) else { return };
        let store = &program.seats[seat].0;
        // If the key has another record now, the charge had expired before the old one went.
        if let Some(record) =
            store.find(key).filter(|record| Some(record.identity()) == charge.identities[seat])
        {
            let claim = Claim {
                cost: units,
                ..Claim::idle(
                    &step.limit.rules[charge.plan],
                    record.starting_at(step.first),
                    store.rings(),
                )
            };
            claim.refund(charge.receipts[index], charge.at, &self.shared.timer);
            self.shared.signal.freed(Some(key));
            self.review_now(&step.limit, charge.plan, key);
        }
    }

    /// Makes the charges in `unit` come to `real`, for good.
    pub(super) fn settle(&self, charge: &mut Charge, unit: NameId, real: u64) {
        let program = &self.buckets[charge.bucket];
        let cost = charge.costs.of(unit);
        for index in bits(charge.charged & !program.permits)
            .filter(|&index| program.steps[index].unit == unit)
        {
            let step = &program.steps[index];
            let ignores_cost = step.limit.rules[charge.plan].ignores_cost();
            if real < cost && (real == 0 || !ignores_cost) {
                self.give_back(charge, index, cost - real);
            } else if real > cost && !ignores_cost {
                self.charge_more(charge, step, real - cost);
            }
            charge.charged &= !(1 << index);
        }
    }

    fn charge_more(&self, charge: &Charge, step: &Step, cost: u64) {
        let (Some(site), Some(key)) =
            (&step.limit.site, charge.key_of(&self.buckets[charge.bucket], step))
        else {
            return;
        };
        let timer = &self.shared.timer;
        let charged = site.store.write(key, timer, |record| {
            let now = timer.now();
            let rule = self.rule_for(&step.limit, charge.plan, key, now.wall);
            Claim { cost, ..Claim::idle(&rule, record.starting_at(step.first), site.store.rings()) }
                .force(now, timer)
        });
        // It fails only when the process is out of memory, and the work is done by now.
        if charged.is_ok() {
            self.review_now(&step.limit, charge.plan, key);
        }
    }

    /// Sends the alerts that a new grant has made due.
    #[cold]
    pub(super) fn review_charges(&self, charge: &Charge) {
        let program = &self.buckets[charge.bucket];
        for step in bits(charge.charged).map(|index| &program.steps[index]) {
            if let Some(key) = charge.key_of(program, step) {
                self.review_now(&step.limit, charge.plan, key);
            }
        }
    }

    pub(super) fn time_left(&self, charge: &Charge) -> Option<Duration> {
        let program = &self.buckets[charge.bucket];
        let enforced = bits(charge.charged & program.permits)
            .map(|index| &program.steps[index])
            .filter(|step| !step.shadow);
        let max_hold = |step: &Step| match self.spec(&step.limit).shape {
            Shape::Concurrency { max_hold } => max_hold,
            _ => None,
        };
        let deadline = charge.at + enforced.filter_map(max_hold).min()?;
        Some(Duration::from_nanos(deadline.saturating_sub(self.shared.timer.now().elapsed)))
    }
}
