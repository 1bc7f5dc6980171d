//! Reading where keys stand.

use crate::algorithm::Now;
use crate::decide::{Account, Charge, CompiledLimit, CompiledPolicy, Grant, Request, bits};
use crate::error::Error;
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::policy::Policy;
use crate::status::Status;
use crate::store::{Cursor, Store};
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
    /// That of a request that no limit was asked about.
    #[cfg(any(feature = "tower", feature = "actix"))]
    pub(crate) fn empty(policy: Policy) -> Self {
        Self { policy, bucket: None, plan: 0, statuses: Vec::new(), shadowed: 0 }
    }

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

impl<'a> Grant<'a> {
    /// Where the request's keys stand now against each limit that it had a cost in.
    pub fn usage(&self) -> Usage {
        self.read(CompiledPolicy::usage_of)
    }

    /// Lends the same, and allocates nothing.
    #[cfg(any(feature = "tower", feature = "actix"))]
    #[inline]
    pub(crate) fn with_usage<T>(&self, read: impl FnOnce(UsageRef<'_>) -> T) -> T {
        self.read(|compiled, charge| {
            let mut statuses = arrayvec::ArrayVec::<_, { crate::bounds::MAX_BUCKET_LIMITS }>::new();
            compiled.statuses(charge, |status| statuses.push(status));
            read(UsageRef {
                terms: compiled.terms(),
                bucket: Some(charge.bucket),
                plan: charge.plan,
                statuses: &statuses,
            })
        })
    }
}

impl CompiledPolicy {
    #[inline(never)]
    fn status_of(
        &self,
        limit: &CompiledLimit,
        account: Account,
        key: &KeyBuf,
        now: Now,
    ) -> Option<Status> {
        self.inspect(limit, account, key, now, |in_force| {
            let closed_for = in_force.exceptions.closed_for;
            Ok(in_force.state.gauge(now)?.map(|gauge| self.status(limit, gauge, closed_for, now)))
        })
    }

    /// Gives `add` the status of each limit that the charge has a cost in.
    #[inline]
    fn statuses(&self, charge: &Charge, mut add: impl FnMut(Status)) {
        let (account, now) = (self.account(charge), self.shared.timer.now());
        for step in self.buckets[charge.bucket].steps.iter().filter(|step| charge.cost_of(step) > 0)
        {
            let known = self.ordinary_state(charge, step, account).map(|state| state.gauge(now));
            if let Some(Ok(Some(gauge))) = known {
                add(self.status(&step.limit, gauge, 0, now));
            } else if let Some(key) = charge.key_of(step) {
                self.status_of(&step.limit, account, key, now).map(&mut add);
            }
        }
    }

    /// The usage of a charge that has been decided.
    pub(crate) fn usage_of(&self, charge: &Charge) -> Usage {
        let mut statuses = Vec::with_capacity(self.buckets[charge.bucket].steps.len());
        self.statuses(charge, |status| statuses.push(status));
        let Charge { bucket, plan, shadowed, .. } = *charge;
        Usage { policy: self.policy.clone(), bucket: Some(bucket), plan, statuses, shadowed }
    }

    pub(crate) fn usage_for(&self, request: &Request<'_>) -> Usage {
        let mut charge = Charge::default();
        self.open(request, &mut charge);
        self.usage_before(&mut charge)
    }

    /// The usage of a charge that is only open.
    pub(crate) fn usage_before(&self, charge: &mut Charge) -> Usage {
        let (bucket, now) = (&self.buckets[charge.bucket], self.shared.timer.now());
        let assigned =
            || Some(self.account_of(charge.key_for(bucket, self.terms().plans_by)?, now.wall).plan);
        charge.plan = charge.named_plan.or_else(assigned).unwrap_or(0);
        for (index, step) in bucket.steps.iter().enumerate().filter(|(_, step)| step.shadow) {
            let (cost, account) = (charge.cost_of(step), self.account(charge));
            let key =
                charge.key_of(step).or(step.limit.location.is_none().then_some(&KeyBuf::NOTHING));
            let refuses = |key| {
                self.inspect(&step.limit, account, key, now, |in_force| in_force.test(now, cost))
                    .is_some()
            };
            charge.shadowed |= u64::from(cost > 0 && key.is_none_or(refuses)) << index;
        }
        self.usage_of(charge)
    }

    /// A key's usage of every limit that counts per `subject`, on `plan` or else its own.
    pub(crate) fn usage(&self, subject: NameId, key: KeyBuf, plan: Option<usize>) -> Usage {
        let (key, now) = (self.stored_for(subject, key), self.shared.timer.now());
        let account = self.account_for(Some(subject), &key, now);
        let account = Account { plan: plan.unwrap_or(account.plan), ..account };
        let statuses =
            self.limits_of(subject).filter_map(|limit| self.status_of(limit, account, &key, now));
        Usage {
            policy: self.policy.clone(),
            bucket: None,
            plan: account.plan,
            statuses: statuses.collect(),
            shadowed: 0,
        }
    }

    /// The keys of `subject` that have anything to remember, with their usage.
    pub(crate) fn keys(
        self: Arc<Self>,
        subject: NameId,
    ) -> impl Iterator<Item = (KeyBuf, Usage)> + Send + use<> {
        let name = self.terms().subjects.iter().copied().find(|name| name.id() == subject);
        let stores = self.stores().into_iter().filter(|&(per, _)| per.is_some() && per == name);
        let stores: Vec<Arc<Store>> = stores.map(|(_, store)| Arc::clone(store)).collect();
        let (mut walking, mut cursor) = (0, Cursor::default());
        std::iter::from_fn(move || {
            let timer = &self.shared.timer;
            let remembers = |store: &Store, key: &KeyBuf| {
                store.find(key).is_some_and(|record| !store.is_idle(record, timer.now(), timer))
            };
            loop {
                let store = stores.get(walking)?;
                match store.next_key(&mut cursor) {
                    None => (walking, cursor) = (walking + 1, Cursor::default()),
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
        let (limit, location) = self.stateful(limit)?;
        let (subject, now) = (self.spec(limit).subject, self.shared.timer.now());
        let mut heaviest = Vec::new();
        let keep_heaviest = |users: &mut Vec<(KeyBuf, Status)>| {
            users.sort_by_key(|(_, status)| Reverse(status.used()));
            users.truncate(count);
        };
        for (key, _) in location.store.iter() {
            let account = self.account_for(subject.map(|subject| subject.id()), &key, now);
            let status =
                self.status_of(limit, account, &key, now).filter(|status| status.used() > 0);
            heaviest.extend(status.map(|status| (key, status)));
            if heaviest.len() / 2 > count {
                keep_heaviest(&mut heaviest);
            }
        }
        keep_heaviest(&mut heaviest);
        Ok(heaviest.into_iter().map(|(key, status)| (self.shown(subject, key), status)).collect())
    }
}
