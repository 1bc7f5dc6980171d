//! Reading where keys stand.

use super::charge::{Charge, bits};
use super::{CompiledLimit, CompiledPolicy, Request};
use crate::algorithm::Now;
use crate::error::Error;
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::policy::Policy;
use crate::status::{Gauge, Status};
use crate::store::{Claim, Gone, Store};
use std::cmp::Reverse;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

/// Where a key, or the keys of a request, stand: a [`Status`] for each limit that keeps state, in
/// the order of the policy or the bucket. It dereferences to a slice of them.
#[derive(Clone)]
pub struct Usage {
    pub(crate) policy: Policy,
    pub(crate) bucket: Option<usize>,
    pub(crate) plan: usize,
    pub(crate) statuses: Vec<Status>,
    /// A bit for each of the bucket's shadow limits that would deny.
    pub(crate) shadowed: u64,
}

impl Usage {
    /// The status of the limit with this name, in any letter case.
    pub fn limit(&self, name: &str) -> Option<&Status> {
        self.iter().find(|status| status.name.matches(name))
    }

    /// The bucket, if this is the usage of a request.
    pub fn bucket(&self) -> Option<&'static str> {
        self.bucket.map(|bucket| self.policy.0.buckets[bucket].name.text())
    }

    /// The plan in force.
    pub fn plan(&self) -> &'static str {
        self.policy.0.plans[self.plan].text()
    }

    /// The [shadow](crate::Limit::shadow) limits that would deny the request, or would have denied
    /// the grant.
    pub fn shadow_denials(&self) -> impl Iterator<Item = &'static str> {
        let terms = &self.policy.0;
        bits(self.shadowed).filter_map(|step| {
            Some(terms.limits[terms.buckets[self.bucket?].limits[step]].name.text())
        })
    }
}

/// A usage that is borrowed from its compiled policy and the stack.
#[cfg(feature = "http")]
#[derive(Clone, Copy)]
pub(crate) struct UsageRef<'a> {
    pub(crate) terms: &'a crate::policy::Terms,
    pub(crate) bucket: Option<usize>,
    pub(crate) plan: usize,
    pub(crate) statuses: &'a [Status],
}

#[cfg(feature = "http")]
impl Usage {
    pub(crate) fn borrowed(&self) -> UsageRef<'_> {
        UsageRef { terms: &self.policy.0, bucket: self.bucket, plan: self.plan, statuses: self }
    }
}

impl Deref for Usage {
    type Target = [Status];

    fn deref(&self) -> &[Status] {
        &self.statuses
    }
}

impl<'a> IntoIterator for &'a Usage {
    type Item = &'a Status;
    type IntoIter = std::slice::Iter<'a, Status>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl fmt::Debug for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Usage")
            .field("bucket", &self.bucket())
            .field("plan", &self.plan())
            .field("statuses", &self.statuses)
            .finish()
    }
}

impl CompiledPolicy {
    #[inline]
    pub(crate) fn status(&self, meter: &CompiledLimit, gauge: Gauge, now: Now) -> Status {
        let spec = self.spec(meter);
        Status {
            name: spec.name,
            kind: spec.shape.kind(),
            index: meter.index,
            gauge,
            wall: now.wall,
        }
    }

    /// Reads a key's part of a limit. The key is in its stored form.
    #[inline]
    pub(crate) fn inspect<T>(
        &self,
        meter: &CompiledLimit,
        plan: usize,
        key: &KeyBuf,
        now: Now,
        read: impl Fn(Claim<'_>) -> Result<T, Gone>,
    ) -> T {
        let rule = self.rule_for(meter, plan, key, now.wall);
        let (store, first) = meter
            .site
            .as_ref()
            .map_or((&self.shared.stateless, 0), |site| (&site.store, site.column().first));
        loop {
            let record = store.find_quickly(key).unwrap_or_else(|| store.blank());
            if let Ok(answer) = read(Claim::idle(&rule, record.starting_at(first), store.rings())) {
                return answer;
            }
        }
    }

    #[inline]
    pub(super) fn status_of(
        &self,
        meter: &CompiledLimit,
        plan: usize,
        key: &KeyBuf,
        now: Now,
    ) -> Option<Status> {
        let gauge =
            self.inspect(meter, plan, key, now, |claim| claim.gauge(now, &self.shared.timer))?;
        Some(self.status(meter, gauge, now))
    }

    /// The plan assigned to a key of `subject`, in its stored form, or else the first.
    pub(crate) fn plan_of_key(&self, subject: Option<NameId>, key: &KeyBuf, wall: u64) -> usize {
        let site =
            self.assignments.as_ref().filter(|_| subject == Some(self.terms().plans_by.id()));
        // A record that is gone held no assignment.
        site.and_then(|site| {
            self.assigned_in(site.store.find(key)?, site.column().first, wall).ok()?
        })
        .unwrap_or(0)
    }

    fn usage_of_tab(&self, charge: &Charge, plan: usize, shadowed: u64, now: Now) -> Usage {
        let program = &self.buckets[charge.bucket];
        let mut statuses = Vec::with_capacity(program.steps.len());
        let costing = program.steps.iter().filter(|step| charge.cost_of(step) > 0);
        statuses.extend(costing.filter_map(|step| {
            self.status_of(&step.limit, plan, charge.key_of(program, step)?, now)
        }));
        Usage { policy: self.policy.clone(), bucket: Some(charge.bucket), plan, statuses, shadowed }
    }

    pub(crate) fn usage_of_grant(&self, charge: &Charge) -> Usage {
        self.usage_of_tab(charge, charge.plan, charge.shadowed, self.shared.timer.now())
    }

    pub(crate) fn usage_for(&self, request: &Request<'_>) -> Usage {
        let mut charge = Charge::default();
        self.open(request, &mut charge);
        let (program, timer) = (&self.buckets[charge.bucket], &self.shared.timer);
        let now = timer.now();
        let assigned = || {
            let key = charge.keys[program.seats[program.assignment?.0].1].as_ref()?;
            Some(self.plan_of_key(Some(self.terms().plans_by.id()), key, now.wall))
        };
        let plan = charge.named_plan.or_else(assigned).unwrap_or(0);
        let mut shadowed = 0;
        for (index, step) in program
            .steps
            .iter()
            .enumerate()
            .filter(|(_, step)| step.shadow && charge.cost_of(step) > 0)
        {
            let key = if step.seat.is_some() {
                charge.key_of(program, step)
            } else {
                Some(&KeyBuf::NOTHING)
            };
            let admits =
                |claim: Claim<'_>| Claim { cost: charge.cost_of(step), ..claim }.admits(now, timer);
            shadowed |= u64::from(
                !key.is_some_and(|key| self.inspect(&step.limit, plan, key, now, admits)),
            ) << index;
        }
        self.usage_of_tab(&charge, plan, shadowed, now)
    }

    /// The limits that count per `subject`.
    pub(super) fn meters_of(&self, subject: NameId) -> impl Iterator<Item = &CompiledLimit> {
        self.limits
            .iter()
            .map(|meter| &**meter)
            .filter(move |meter| self.spec(meter).subject.is_some_and(|per| per.id() == subject))
    }

    fn stores_of(&self, subject: NameId) -> Vec<&Arc<Store>> {
        let stores = self.stores().into_iter();
        stores.filter_map(|(per, store)| (per?.id() == subject).then_some(store)).collect()
    }

    pub(crate) fn usage(&self, subject: NameId, key: KeyBuf, plan: Option<usize>) -> Usage {
        let now = self.shared.timer.now();
        let site = self.sites().find(|(per, _)| per.is_some_and(|per| per.id() == subject));
        let key = site.map_or(key, |(_, site)| site.store.stored_form(key));
        let plan = plan.unwrap_or_else(|| self.plan_of_key(Some(subject), &key, now.wall));
        let statuses = self
            .meters_of(subject)
            .filter_map(|meter| self.status_of(meter, plan, &key, now))
            .collect();
        Usage { policy: self.policy.clone(), bucket: None, plan, statuses, shadowed: 0 }
    }

    /// The keys of `subject` that have anything to remember, with their usage.
    pub(crate) fn keys(
        self: Arc<Self>,
        subject: NameId,
    ) -> impl Iterator<Item = (KeyBuf, Usage)> + Send + use<> {
        let stores: Vec<Arc<Store>> = self.stores_of(subject).into_iter().cloned().collect();
        let name = self.terms().subjects.iter().copied().find(|name| name.id() == subject);
        let (mut walking, mut cursor) = (0, Default::default());
        std::iter::from_fn(move || {
            let timer = &self.shared.timer;
            let remembers = |store: &Store, key: &KeyBuf| {
                store.find(key).is_some_and(|record| !store.is_idle(record, timer.now(), timer))
            };
            loop {
                let store = stores.get(walking)?;
                match store.next_key(&mut cursor) {
                    None => (walking, cursor) = (walking + 1, Default::default()),
                    // A key that several stores hold is listed from the first.
                    Some((key, _))
                        if remembers(store, &key)
                            && !stores[..walking]
                                .iter()
                                .any(|earlier| remembers(earlier, &key)) =>
                    {
                        return Some((self.shown(name, key), self.usage(subject, key, None)));
                    }
                    Some(_) => {}
                }
            }
        })
    }

    pub(crate) fn heaviest(
        &self,
        limit: &str,
        count: usize,
    ) -> Result<Vec<(KeyBuf, Status)>, Error> {
        let (meter, site) = self.stateful(limit)?;
        let (subject, now) = (self.spec(meter).subject, self.shared.timer.now());
        let mut heaviest = Vec::new();
        let keep_heaviest = |users: &mut Vec<(KeyBuf, Status)>| {
            users.sort_by_key(|(_, status)| Reverse(status.used()));
            users.truncate(count);
        };
        for (key, _) in site.store.iter() {
            let plan = self.plan_of_key(subject.map(|subject| subject.id()), &key, now.wall);
            heaviest.extend(
                self.status_of(meter, plan, &key, now)
                    .filter(|status| status.used() > 0)
                    .map(|status| (key, status)),
            );
            if heaviest.len() / 2 > count {
                keep_heaviest(&mut heaviest);
            }
        }
        keep_heaviest(&mut heaviest);
        Ok(heaviest.into_iter().map(|(key, status)| (self.shown(subject, key), status)).collect())
    }
}
