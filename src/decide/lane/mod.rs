//! The short ways through a compiled policy: a known key, one record, a few limits, and a cost in `requests`.
//!
//! A lane first tries a *pass*, compiled for its mix of limits. What that leaves, it *walks* with
//! the full commit. What is left then, such as a new key, goes the compiled policy's full way.

mod brief;
#[cfg(feature = "tower")]
mod stub;
mod travel;

pub(crate) use brief::{Brief, LaneMark, RateBrief};
#[cfg(feature = "tower")]
pub(crate) use stub::Stub;
pub(crate) use travel::{Halt, LaneCharge, Outcome, Trip, by_shape};

use super::{CompiledBucket, CompiledLimit, CompiledPolicy, Counters, Shared, Step};
use crate::algorithm::{Now, Rule};
use crate::clock::Counter;
use crate::key::KeyBuf;
use crate::name::{Name, NameId};
use crate::store::{PASS_RATES, PASS_STEPS, PassRules, Record, Store};
use crate::sync::Direct;
use std::sync::Arc;

/// Each lane keeps its rules for every plan, so a policy with more pairs of these has no lanes.
const MAX_BUCKETS_BY_PLANS: usize = 1 << 16;

#[derive(Clone)]
pub(crate) struct Lane {
    pub(crate) store: Arc<Store>,
    pub(crate) subject: NameId,
    pub(crate) mark: LaneMark,
    /// How many short rates and windows it has, if those are all its limits and their words come first.
    pub(crate) plain_shape: Option<(usize, usize)>,
    /// Whether it is one GCRA limit, in the first word, and nothing is counted, which `try_rate` needs.
    pub(crate) is_bare_rate: bool,
    travel: fn(&Self, &Trip<'_>, &Now) -> Outcome,
    direct: Direct,
    counter: Counter,
    shared: Arc<Shared>,
    /// The program's steps that count `requests`, rates first.
    steps: Arc<[LaneStep]>,
    /// Each step's first word in the record.
    places: [usize; PASS_STEPS],
    first_plan: PassRules,
    other_plans: Arc<[PassRules]>,
    /// The word that holds the assigned plan.
    assignment: Option<usize>,
    counters: Option<Arc<Counters>>,
}

struct LaneStep {
    limit: Arc<CompiledLimit>,
    name: Name,
    /// Its place in the program.
    index: usize,
    seat: usize,
}

/// `None` if a limit needs more than one word, or there are too many rates.
fn pass_rules(steps: &[(usize, &Step)], plan: usize) -> Option<PassRules> {
    let mut rules = PassRules::default();
    let (mut rates, mut counts) = (rules.rates.iter_mut(), rules.counts.iter_mut());
    for (_, step) in steps {
        match &step.limit.rules[plan] {
            Rule::Gcra(rate) => *rates.next()? = *rate,
            rule => *counts.next()? = rule.capped()?,
        }
    }
    Some(rules)
}

impl Lane {
    pub(super) fn of(
        compiled: &CompiledPolicy,
        bucket: usize,
        program: &CompiledBucket,
    ) -> Option<Self> {
        let is_rate = |(_, step): &(usize, &Step)| matches!(step.limit.rules[0], Rule::Gcra(_));
        let mut counted: Vec<_> = program
            .steps
            .iter()
            .enumerate()
            .filter(|(_, step)| step.unit == NameId::REQUESTS)
            .collect();
        counted.sort_by_key(|step| !is_rate(step));
        let (terms, seat) = (compiled.terms(), counted.first()?.1.seat?);
        let (store, subject) = &program.seats[seat];
        let (Some(subject), false) = program.subjects[*subject] else { return None };
        let fits = counted.len() <= PASS_STEPS
            && counted.iter().all(|(_, step)| !step.shadow && step.seat == Some(seat))
            && program.assignment.is_none_or(|(assigned_in, _)| assigned_in == seat)
            && compiled.shared.options.alerts.is_none()
            && terms.buckets.len() * terms.plans.len() <= MAX_BUCKETS_BY_PLANS;
        let direct = Direct::detect().filter(|_| fits)?;

        let plans: Option<Vec<_>> =
            (0..terms.plans.len()).map(|plan| pass_rules(&counted, plan)).collect();
        let rates = counted.iter().filter(|step| is_rate(step)).count().min(PASS_RATES);
        let shape = plans.as_ref().map(|_| (rates, counted.len() - rates));
        let is_plain = |(place, (_, step)): (usize, &(usize, &Step))| {
            let is_quick = |rule: &Rule| match rule {
                Rule::Gcra(rate) => rate.is_short(),
                rule => matches!(rule, Rule::Window { .. }),
            };
            step.first == place && step.limit.rules.iter().all(is_quick)
        };
        let plain_shape = shape.filter(|_| counted.iter().enumerate().all(is_plain));
        let mut plans = plans.into_iter().flatten();
        let step = |&(index, step): &(usize, &Step)| LaneStep {
            limit: Arc::clone(&step.limit),
            name: step.name,
            index,
            seat,
        };
        let holds_permits = counted.iter().any(|(index, _)| program.permits >> index & 1 == 1);
        Some(Self {
            store: Arc::clone(store),
            subject: subject.id(),
            mark: LaneMark { bucket: bucket as u32, holds_permits },
            is_bare_rate: plain_shape == Some((1, 0)) && program.counters.is_none(),
            plain_shape,
            travel: by_shape!(shape, Self::pass_and_finish, Self::walk),
            direct,
            counter: compiled.shared.timer.counter(),
            shared: Arc::clone(&compiled.shared),
            steps: counted.iter().map(step).collect(),
            places: std::array::from_fn(|place| {
                counted.get(place).map_or(0, |(_, step)| step.first)
            }),
            first_plan: plans.next().unwrap_or_default(),
            other_plans: plans.collect(),
            assignment: program.assignment.map(|(_, word)| word),
            counters: program.counters.clone(),
        })
    }

    /// The plan of a key whose request names none or `named`, unless the key has an override.
    #[inline(always)]
    pub(crate) fn plan_for(
        &self,
        compiled: &CompiledPolicy,
        named: Option<usize>,
        key: &KeyBuf,
        record: Record<'_>,
        wall: u64,
    ) -> Option<usize> {
        if compiled.shared.has_overrides() && self.is_overridden(&key.apart(), wall) {
            return None;
        }
        match (named, self.assignment) {
            (None, Some(word)) => Some(compiled.assigned_in(record, word, wall).ok()?.unwrap_or(0)),
            _ => Some(named.unwrap_or(0)),
        }
    }

    #[inline(never)]
    fn is_overridden(&self, key: &KeyBuf, wall: u64) -> bool {
        self.steps.iter().any(|step| step.limit.override_for(key, wall).is_some())
    }
}
