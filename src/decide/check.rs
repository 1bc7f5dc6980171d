//! One request's way through a compiled policy: records, clock, plan, commit.

use super::charge::{Charge, bits};
use super::{CompiledBucket, CompiledPolicy, Request};
use crate::algorithm::{Now, Receipt, Refusal, Rule};
use crate::bounds::MAX_BUCKET_LIMITS;
use crate::denied::{Denied, Reason};
use crate::key::KeyBuf;
use crate::name::Name;
use crate::policy::Routed;
use crate::store::{self, Claim, Gone, Record, Setback};
use smallvec::SmallVec;
use std::time::Duration;

// Each has room on the stack for the largest bucket, and touches only what it uses.
type Records<'a> = SmallVec<[Option<Record<'a>>; MAX_BUCKET_LIMITS + 1]>;
type Claims<'a> = SmallVec<[Option<Claim<'a>>; MAX_BUCKET_LIMITS]>;

/// The rules of the steps whose key has an override.
type Overridden = SmallVec<[(usize, Rule); MAX_BUCKET_LIMITS]>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Check,
    Peek,
}

/// A denial, and the step that it names.
type Refused = (Denied, Option<usize>);

impl Denied {
    #[inline]
    pub(crate) fn refused(limit: Name, max: u64, refusal: Refusal) -> Self {
        let reason = match refusal {
            Refusal::After(wait) => Reason::RetryAfter(Duration::from_nanos(wait)),
            Refusal::WhenFreed => Reason::WhenFreed,
            Refusal::Never => Reason::Never,
        };
        Self::by(limit, max, reason)
    }
}

impl CompiledPolicy {
    /// Fills an empty tab with the request's bucket, costs and keys.
    #[inline(always)]
    pub(crate) fn open(&self, request: &Request<'_>, charge: &mut Charge) {
        self.open_routed(request, self.route(request), charge);
    }

    #[inline(always)]
    fn open_routed(&self, request: &Request<'_>, routed: Routed<'_>, charge: &mut Charge) {
        charge.fit(&self.buckets[routed.bucket], request.units(&routed));
        charge.bucket = routed.bucket;
        request.add_costs(&routed, &mut charge.costs);
        charge.is_ambiguous = routed.is_ambiguous;
        charge.anchor = request.anchor;
        charge.named_plan = self.plan_of(request.plan);
        for &(subject, conceals) in &self.buckets[charge.bucket].subjects {
            let key = subject.map_or(Some(KeyBuf::NOTHING), |subject| {
                request.routed_key_of(subject.id(), &routed)
            });
            charge.keys.push(if conceals { key.map(KeyBuf::concealed) } else { key });
        }
    }

    /// Opens an empty tab for a request that is routed already, and decides it.
    #[inline(never)]
    pub(crate) fn check_routed(
        &self,
        request: &Request<'_>,
        routed: Routed<'_>,
        charge: &mut Charge,
    ) -> Result<(), Denied> {
        self.open_routed(request, routed, charge);
        self.check(charge)
    }

    /// Decides an open tab, counts the decision, and records on the tab what was charged.
    #[inline(always)]
    pub(crate) fn check(&self, charge: &mut Charge) -> Result<(), Denied> {
        let counters = self.buckets[charge.bucket].counters.as_deref();
        self.check_uncounted(charge).map_err(|(denied, step)| {
            counters.inspect(|counters| counters.denied(step));
            denied
        })
    }

    /// Like `check`, but a denial is not counted: a waiter's would be counted at every try.
    #[inline(always)]
    pub(crate) fn check_uncounted(&self, charge: &mut Charge) -> Result<(), Refused> {
        self.decide(charge, Intent::Check)?;
        if let Some(counters) = &self.buckets[charge.bucket].counters {
            counters.admitted(charge.shadowed);
        }
        Ok(())
    }

    pub(crate) fn peek(&self, request: &Request<'_>) -> Result<(), Denied> {
        let mut charge = Charge::default();
        self.open(request, &mut charge);
        self.peek_tab(&mut charge)
    }

    /// Peeks at an open tab, and records its plan on it.
    pub(crate) fn peek_tab(&self, charge: &mut Charge) -> Result<(), Denied> {
        self.decide(charge, Intent::Peek).map_err(|(denied, _)| denied)
    }

    /// The plan in force, given the records of the program's seats.
    #[inline(always)]
    fn plan_in_force(
        &self,
        program: &CompiledBucket,
        charge: &Charge,
        records: &Records<'_>,
        wall: u64,
    ) -> Result<usize, Gone> {
        match (charge.named_plan, program.assignment) {
            (Some(plan), _) => Ok(plan),
            (None, Some((seat, word))) => records[seat]
                .map_or(Ok(0), |record| Ok(self.assigned_in(record, word, wall)?.unwrap_or(0))),
            (None, None) => Ok(0),
        }
    }

    fn decide(&self, charge: &mut Charge, intent: Intent) -> Result<(), Refused> {
        if charge.is_ambiguous {
            return Err((Denied::because(Reason::AmbiguousPath), None));
        }
        let program = &self.buckets[charge.bucket];
        let timer = &self.shared.timer;
        // Seats whose new key found no room, and whose limits are passed over.
        let mut untracked = 0;
        loop {
            let mut records = Records::new();
            for (store, subject) in &program.seats {
                records
                    .push(charge.keys[*subject].as_ref().and_then(|key| store.find_quickly(key)));
            }
            // After the look-ups, so that the reading is no older than any record's last reclaiming.
            let now = timer.now();
            let Ok(plan) = self.plan_in_force(program, charge, &records, now.wall) else {
                continue;
            };
            charge.plan = plan;
            let mut overridden = Overridden::new();
            if self.shared.has_overrides() {
                self.find_overrides(program, charge, now, &mut overridden);
            }

            let mut claims = Claims::new();
            // A bit for each seat with no record; and for each step that is charged, or a shadow
            // limit that cannot be.
            let (mut unseated, mut charged, mut shadowed) = (0_u64, 0_u64, 0_u64);
            for (index, step) in program.steps.iter().enumerate() {
                let cost = charge.costs.of(step.unit);
                let seated = match step.seat {
                    _ if cost == 0 => None,
                    None => Some((&self.shared.stateless, self.shared.stateless.blank())),
                    Some(seat) => {
                        let (store, subject) = &program.seats[seat];
                        match records[seat] {
                            Some(record) => Some((&**store, record)),
                            None if charge.keys[*subject].is_none() && !step.shadow => {
                                let subject = program.subjects[*subject].0.map_or("", Name::text);
                                return Err((
                                    Denied::because(Reason::SubjectMissing(subject)),
                                    None,
                                ));
                            }
                            None if charge.keys[*subject].is_none()
                                || untracked >> seat & 1 == 1 =>
                            {
                                shadowed |= u64::from(step.shadow) << index;
                                None
                            }
                            None => {
                                unseated |= 1 << seat;
                                Some((&**store, store.blank()))
                            }
                        }
                    }
                };
                charged |= u64::from(seated.is_some()) << index;
                claims.push(seated.map(|(store, record)| {
                    Claim {
                        rule: overridden
                            .iter()
                            .find(|(step, _)| *step == index)
                            .map_or(&step.limit.rules[plan], |(_, rule)| rule),
                        record: record.starting_at(step.first),
                        rings: store.rings(),
                        cost,
                        shadow: step.shadow,
                    }
                }));
            }

            let setback = if unseated == 0 && intent == Intent::Check {
                charge.receipts.resize(claims.len(), Receipt::default());
                match store::commit(&*claims, 0, now, timer, &mut charge.receipts) {
                    Ok(refused) => {
                        charge
                            .identities
                            .extend(records.iter().map(|record| record.map(Record::identity)));
                        (charge.at, charge.charged, charge.shadowed) =
                            (now.elapsed, charged & !refused, shadowed | refused);
                        return Ok(());
                    }
                    Err(setback) => setback,
                }
            } else if let Err(setback) = store::test(&*claims, now, timer) {
                setback
            } else {
                // Only a request that passes gets records, so that a denial stores nothing.
                untracked |= self.seat(program, charge, unseated, &claims, intent, now)?;
                if intent == Intent::Peek {
                    return Ok(());
                }
                continue;
            };

            match setback.confirmed(now, timer) {
                Setback::Denied { step, refusal } => {
                    let rule = claims[step]
                        .map_or(&program.steps[step].limit.rules[plan], |claim| claim.rule);
                    return Err((
                        Denied::refused(program.steps[step].name, rule.max(), refusal),
                        Some(step),
                    ));
                }
                Setback::Again => {
                    charge.keys.iter().flatten().for_each(|key| self.shared.signal.freed(Some(key)))
                }
                Setback::Full => return Err((Denied::because(Reason::TableFull), None)),
            }
        }
    }

    #[inline(never)]
    fn find_overrides(
        &self,
        program: &CompiledBucket,
        charge: &Charge,
        now: Now,
        found: &mut Overridden,
    ) {
        for (index, step) in program.steps.iter().enumerate() {
            if let Some(max) =
                charge.key_of(program, step).and_then(|key| step.limit.override_for(key, now.wall))
            {
                found.push((index, self.overridden(&step.limit, charge.plan, max)));
            }
        }
    }

    /// Makes the records of the `unseated` seats, or for a peek sees that it could. Returns the
    /// seats that found no room and are let through.
    #[inline(never)]
    fn seat(
        &self,
        program: &CompiledBucket,
        charge: &Charge,
        unseated: u64,
        claims: &[Option<Claim<'_>>],
        intent: Intent,
        now: Now,
    ) -> Result<u64, Refused> {
        let timer = &self.shared.timer;
        let mut untracked = 0;
        for seat in bits(unseated) {
            let (store, subject) = &program.seats[seat];
            let seated = match (intent, &charge.keys[*subject]) {
                (Intent::Check, Some(key)) => store.insert(key, now, timer).is_ok(),
                _ => store.keys() < self.shared.options.max_keys || store.make_room(now, timer),
            };
            if seated {
                continue;
            }
            if let (Intent::Check, 0, Some(counters)) = (intent, untracked, &program.counters) {
                counters.table_full();
            }
            let is_enforced =
                program.steps.iter().zip(claims).any(|(step, claim)| {
                    step.seat == Some(seat) && claim.is_some() && !step.shadow
                });
            if is_enforced && !self.shared.options.admit_when_full {
                return Err((Denied::because(Reason::TableFull), None));
            }
            untracked |= 1 << seat;
        }
        Ok(untracked)
    }
}
