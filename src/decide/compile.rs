//! From a policy to its steps and stores, keeping what an earlier policy has counted.

use super::charge::{INLINE_RECORDS, INLINE_STEPS};
use super::compiled::{
    ById, CompiledBucket, CompiledLimit, CompiledPolicy, Location, Lookup, Shared, Step,
};
use super::counters::Registry;
use super::in_force::rule_of;
use super::options::Options;
use super::signal::Signal;
use crate::algorithm::window::{MAX_PLAIN_COUNT, Schedule};
use crate::algorithm::{PlanRule, Rule};
use crate::bounds::UNLIMITED;
use crate::error::Error;
use crate::limit::{Anchor, Counting, Kind};
use crate::name::Name;
use crate::policy::{Allowance, BucketSpec, Policy, Shape, Spec};
use crate::store::{Format, MAX_WORDS, Store};
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

impl CompiledPolicy {
    /// `reloads` says whether another policy may follow this one.
    pub(crate) fn new(policy: Policy, options: Options, reloads: bool) -> Result<Self, Error> {
        options.validate()?;
        let capacity = options.capacity.min(options.max_keys);
        let shared = Shared {
            timer: options.clock.start(),
            options,
            signal: Signal::new(),
            counters: Registry::default(),
            plans: Default::default(),
            stateless: Arc::new(Store::new([], 0, false)),
        };
        let compiled = Self::compile(Arc::new(shared), policy, None, reloads);
        let lookups = || compiled.buckets.iter().flat_map(|bucket| &bucket.lookups);
        for (subject, store) in compiled.stores() {
            if capacity > 0
                && subject.is_some()
                && lookups().any(|lookup| Arc::ptr_eq(&lookup.store, store))
            {
                store.reserve(capacity).map_err(|_| {
                    Error::setting(format!("there is no memory for a capacity of {capacity} keys"))
                })?;
            }
        }
        Ok(compiled)
    }

    /// Another policy over the same usage. Call `retire` once it is in force.
    pub(crate) fn reloaded(&self, policy: Policy) -> Self {
        Self::compile(Arc::clone(&self.shared), policy, Some(self), true)
    }

    /// Lets go of the usage that `next` has no limit for.
    pub(crate) fn retire(&self, next: &Self) {
        let address = |(_, location): (_, &Location)| std::ptr::from_ref(location.column());
        let kept: HashSet<_> = next.locations().map(address).collect();
        for (_, location) in self.locations().filter(|&located| !kept.contains(&address(located))) {
            location.column().retire();
            location.store.lockout_column(location.index).inspect(|column| column.retire());
        }
    }

    fn compile(shared: Arc<Shared>, policy: Policy, earlier: Option<&Self>, reloads: bool) -> Self {
        let terms = &*policy.0;
        shared.plans.lock().extend(terms.plans.iter().map(|plan| plan.id()));

        // Every request reads its plan, so that word lies next to the key. An assignment or an
        // anchor that no request reads yet still matters after a reload.
        let same_customers = earlier.filter(|earlier| earlier.terms().plans_by == terms.plans_by);
        let of_customer = |format, is_read: bool, location: Option<&Location>| Need {
            subject: Some(terms.plans_by),
            formats: Vec::from_iter((reloads || is_read).then_some(format)),
            location: location.cloned(),
            is_apart: !is_read,
        };
        let assignments = same_customers.and_then(|earlier| earlier.assignments.as_ref());
        let anchors = same_customers.and_then(|earlier| earlier.anchors.as_ref());
        let mut needs = vec![of_customer(Format::Assignment, terms.plans.len() > 1, assignments)];
        needs.extend(terms.limits.iter().map(|spec| Need {
            subject: spec.subject,
            formats: formats_of(spec, reloads),
            location: earlier.and_then(|earlier| earlier.continued_by(spec)),
            is_apart: false,
        }));
        needs.push(of_customer(Format::Anchor, terms.limits.iter().any(is_billed), anchors));
        locate(&mut needs, &shared.options, &terms.secret);

        let mut locations = needs.into_iter().map(|need| need.location);
        let (assignments, anchors) = (locations.next().flatten(), locations.next_back().flatten());
        let limits =
            terms.limits.iter().zip(locations).enumerate().map(|(index, (spec, location))| {
                if let (Shape::Interval, Some(location)) = (&spec.shape, &location) {
                    let intervals = spec.allowances.iter().map(|allowance| allowance.every);
                    location.column().set_longest_interval(intervals.fold(0, u64::max));
                }
                let rules = spec
                    .allowances
                    .iter()
                    .map(|&allowance| plan_rule(spec, allowance, &shared.options));
                Arc::new(CompiledLimit { index, rules: rules.collect(), location })
            });
        let mut compiled = Self {
            limits: limits.collect(),
            buckets: Box::default(),
            assignments,
            anchors,
            bucket_ids: ById::new(
                terms.buckets.iter().map(|bucket| bucket.name),
                terms.default_bucket,
            ),
            plan_ids: ById::new(terms.plans.iter().copied(), 0),
            policy: policy.clone(),
            shared,
        };
        compiled.buckets =
            terms.buckets.iter().map(|bucket| compiled.bucket(bucket, reloads)).collect();
        compiled
    }

    /// Where the usage is that carries over to a later policy's limit.
    fn continued_by(&self, spec: &Spec) -> Option<Location> {
        let limit = &self.limits[self.terms().limit(spec.name.text()).ok()?];
        limit.location.clone().filter(|_| spec.continues(self.spec(limit)))
    }

    fn bucket(&self, bucket: &BucketSpec, reloads: bool) -> CompiledBucket {
        let terms = self.terms();
        let mut lookups = Vec::<Lookup>::new();
        let mut lookup_of =
            |subject: Option<Name>, parts: &[Name], Location { store, .. }: &Location| {
                lookups.iter().position(|lookup| Arc::ptr_eq(&lookup.store, store)).unwrap_or_else(
                    || {
                        lookups.push(Lookup {
                            store: Arc::clone(store),
                            subject,
                            plain_subject: subject.filter(|_| !store.conceals()).map(Name::id),
                            steps: 0,
                            last_word: 0,
                            parts: parts.into(),
                        });
                        lookups.len() - 1
                    },
                )
            };
        let specs = || bucket.limits.iter().map(|&limit| &terms.limits[limit]);
        let steps =
            bucket.limits.iter().map(|&limit| &self.limits[limit]).zip(specs()).enumerate().map(
                |(index, (limit, spec))| {
                    let location = limit.location.as_ref();
                    Step {
                        index,
                        bit: 1 << index,
                        lookup: location.map_or(usize::MAX, |location| {
                            lookup_of(spec.subject, &spec.parts, location)
                        }),
                        first: location.map_or(0, |location| location.column().first),
                        store: Arc::clone(
                            location.map_or(&self.shared.stateless, |location| &location.store),
                        ),
                        unit: spec.unit.id(),
                        rules: Arc::clone(&limit.rules),
                        limit: Arc::clone(limit),
                        name: spec.name,
                        shadow: spec.shadow,
                    }
                },
            );
        let steps: Box<[Step]> = steps.collect();
        let mut of_customer = |location: &Location| {
            (lookup_of(Some(terms.plans_by), &[], location), location.column().first)
        };
        let assignment =
            self.assignments.as_ref().filter(|_| terms.plans.len() > 1).map(&mut of_customer);
        let anchor = self.anchors.as_ref().filter(|_| specs().any(is_billed)).map(of_customer);
        let permits = specs().map(|spec| spec.shape.kind() == Kind::Concurrency);
        let counts = self.shared.options.statistics.unwrap_or(reloads);
        for (step, location) in
            steps.iter().filter_map(|step| Some((step, step.limit.location.as_ref()?)))
        {
            let Lookup { steps, last_word, .. } = &mut lookups[step.lookup];
            *steps |= step.bit;
            *last_word = (step.first + location.column().format.words() - 1).max(*last_word);
        }
        CompiledBucket {
            is_large: steps.len() > INLINE_STEPS
                || lookups.len().max(terms.units.len() - 1) > INLINE_RECORDS,
            lookups: lookups.into(),
            steps,
            assignment,
            anchor: anchor.map(|(lookup, _)| lookup),
            permits: permits.rfold(0, |permits, is_permit| permits << 1 | u64::from(is_permit)),
            awaits_outcome: specs().any(|spec| spec.counting != Counting::All),
            counters: counts.then(|| {
                self.shared
                    .counters
                    .for_bucket(bucket.name, specs().map(|spec| spec.name).collect())
            }),
        }
    }
}

fn is_billed(spec: &Spec) -> bool {
    spec.anchor == Some(Anchor::Billing)
}

fn plan_rule(spec: &Spec, allowance: Allowance, options: &Options) -> PlanRule {
    // One server's part, rounded up so that it admits something.
    let part =
        |amount: u64| if amount == UNLIMITED { amount } else { amount.div_ceil(options.sharers) };
    let rule = rule_of(
        spec,
        match spec.shape {
            Shape::Size | Shape::Interval => allowance,
            _ => Allowance {
                max: part(allowance.max),
                burst: allowance.burst.map(part),
                ..allowance
            },
        },
    );
    let cap = match (&rule, &options.alerts) {
        (Rule::Gcra(_) | Rule::Permits { .. } | Rule::Interval { .. } | Rule::Size { .. }, _)
        | (_, None) => rule.max(),
        (_, Some(alerts)) => alerts.most_without_any(rule.max()),
    };
    PlanRule { rule, cap: cap.min(MAX_PLAIN_COUNT) }
}

/// A limit's column, and then that of its lockouts.
fn formats_of(spec: &Spec, reloads: bool) -> Vec<Format> {
    let format = match spec.shape {
        Shape::Gcra { window } => Format::Gcra { window },
        Shape::SlidingLog { window } => Format::SlidingLog { window },
        Shape::SlidingCounter { window } => Format::SlidingCounter { window },
        Shape::Fixed { window, .. } if spec.opens_on_first_request() => {
            Format::FirstRequest { window }
        }
        Shape::Fixed { window, boost: None } if !reloads => Format::Window(Schedule::every(window)),
        // A reload may add a boost and must keep the usage, so the pool needs its word already.
        Shape::Fixed { window, .. } => Format::WindowPair(Schedule::every(window)),
        Shape::Calendar { period, ref zone } => {
            Format::Window(Schedule::calendar(period, zone.clone()))
        }
        Shape::Interval => Format::Interval,
        Shape::Concurrency { .. } | Shape::Stock => Format::Count,
        Shape::Size => return Vec::new(),
    };
    [format].into_iter().chain(spec.lockout.map(|_| Format::Closing)).collect()
}

/// Columns that a policy needs side by side, and their location once they have one.
struct Need {
    subject: Option<Name>,
    formats: Vec<Format>,
    location: Option<Location>,
    /// No request reads it, so it takes no room in their records.
    is_apart: bool,
}

/// Gives every need that has no location one in a new store, shared with others of its subject.
fn locate(needs: &mut [Need], options: &Options, secret: &[Name]) {
    let mut by_subject = BTreeMap::<_, Vec<&mut Need>>::new();
    for need in needs {
        by_subject.entry(need.subject.map(Name::id)).or_default().push(need);
    }
    for mut needs in by_subject.into_values() {
        // All the stores of a subject hold its keys in one form.
        let inherited =
            needs.iter().find_map(|need| Some(need.location.as_ref()?.store.conceals()));
        let is_secret = |subject| {
            options.secret_keys || secret.contains(&subject) || options.concealed.contains(&subject)
        };
        let conceals = inherited.unwrap_or_else(|| needs[0].subject.is_some_and(is_secret));

        needs.retain(|need| need.location.is_none() && !need.formats.is_empty());
        needs.sort_by_key(|need| need.is_apart);
        let mut rest = &mut needs[..];
        while let Some(is_apart) = rest.first().map(|need| need.is_apart) {
            let mut words = 0;
            let fits = |need: &&&mut Need| {
                words += need.formats.iter().map(Format::words).sum::<usize>();
                words <= MAX_WORDS && need.is_apart == is_apart
            };
            let group;
            (group, rest) = rest.split_at_mut(rest.iter().take_while(fits).count());
            let formats = group.iter().flat_map(|need| need.formats.clone());
            let (store, mut index) = (Arc::new(Store::new(formats, options.max_keys, conceals)), 0);
            for need in group {
                need.location = Some(Location { store: Arc::clone(&store), index });
                index += need.formats.len();
            }
        }
    }
}
