//! From a policy to a compiled policy, keeping what an earlier compiled policy has counted.

use super::{
    ById, CompiledBucket, CompiledLimit, CompiledPolicy, Lane, Options, Shared, Signal, Site, Step,
    stats,
};
use crate::algorithm::Rule;
use crate::algorithm::boost::Boosted;
use crate::algorithm::gcra::Gcra;
use crate::algorithm::window::Schedule;
use crate::bounds::UNLIMITED;
use crate::error::Error;
use crate::limit::Kind;
use crate::name::Name;
use crate::policy::{Allowance, Boost, BucketSpec, Ending, Policy, Shape};
use crate::store::{Format, MAX_WORDS, Store};
use crate::sync::AtomicBool;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

pub(crate) fn rule_of(shape: &Shape, Allowance { max, burst, every }: Allowance) -> Rule {
    match *shape {
        Shape::Gcra { window } => Rule::Gcra(Gcra::new(max, burst, window)),
        Shape::SlidingLog { window } => Rule::SlidingLog { window, max },
        Shape::SlidingCounter { window } => Rule::SlidingCounter { window, max },
        Shape::Fixed { window, boost: None } => {
            Rule::Window { schedule: Schedule::every(window), max }
        }
        Shape::Fixed { window, boost: Some(Boost { first, times }) } => Rule::Boosted {
            boosted: Boosted { schedule: Schedule::every(window), first, times },
            max,
        },
        Shape::Calendar { period, ref zone } => {
            Rule::Window { schedule: Schedule::calendar(period, zone.clone()), max }
        }
        Shape::Interval => Rule::Interval { every },
        Shape::Concurrency { .. } => Rule::Permits { max },
        Shape::Stock => Rule::Stock { max },
        Shape::Size => Rule::Size { max },
    }
}

/// One server's part of an allowance, rounded up so that it admits something.
fn share_of(shape: &Shape, allowance: Allowance, sharers: u64) -> Allowance {
    let part = |amount: u64| if amount == UNLIMITED { amount } else { amount.div_ceil(sharers) };
    match shape {
        Shape::Size | Shape::Interval => allowance,
        _ => Allowance { max: part(allowance.max), burst: allowance.burst.map(part), ..allowance },
    }
}

/// A reload may add a boost to a fixed window and must keep its usage, so there it needs the room.
fn format_of(shape: &Shape, reloads: bool) -> Option<Format> {
    Some(match *shape {
        Shape::Gcra { window } => Format::Gcra { window },
        Shape::SlidingLog { window } => Format::SlidingLog { window },
        Shape::SlidingCounter { window } => Format::SlidingCounter { window },
        Shape::Fixed { window, boost: None } if !reloads => Format::Window(Schedule::every(window)),
        Shape::Fixed { window, .. } => Format::WindowPair(Schedule::every(window)),
        Shape::Calendar { period, ref zone } => {
            Format::Window(Schedule::calendar(period, zone.clone()))
        }
        Shape::Interval => Format::Interval,
        Shape::Concurrency { .. } | Shape::Stock => Format::Count,
        Shape::Size => return None,
    })
}

/// A column that a compiled policy needs, and its site once it has one.
struct Need {
    subject: Option<Name>,
    format: Option<Format>,
    site: Option<Site>,
    /// No request reads it, so it takes no room in their records.
    is_apart: bool,
}

impl CompiledPolicy {
    /// `reloads` says whether another compiled policy may follow this one.
    pub(crate) fn new(policy: Policy, options: Options, reloads: bool) -> Result<Self, Error> {
        options.validate()?;
        let capacity = options.capacity.min(options.max_keys);
        let shared = Shared {
            timer: options.clock.start(),
            options,
            signal: Signal::new(),
            stateless: Store::new([], 0, false),
            counters: stats::Registry::default(),
            overridden: AtomicBool::new(false),
        };
        let compiled = Self::compile(Arc::new(shared), policy, None, reloads);
        let is_read = |store| {
            let mut seats = compiled.buckets.iter().flat_map(|program| &program.seats);
            seats.any(|(seat, _)| Arc::ptr_eq(seat, store))
        };
        for (_, store) in compiled
            .stores()
            .into_iter()
            .filter(|&(subject, store)| subject.is_some() && capacity > 0 && is_read(store))
        {
            store.reserve(capacity).map_err(|_| {
                Error::setting(format!("there is no memory for a capacity of {capacity} keys"))
            })?;
        }
        Ok(compiled)
    }

    /// The compiled policy of another policy over the same usage. Call `retire` once it is in force.
    pub(crate) fn reloaded(&self, policy: Policy) -> Self {
        Self::compile(Arc::clone(&self.shared), policy, Some(self), true)
    }

    /// Lets go of the usage that `next` has no limit for.
    pub(crate) fn retire(&self, next: &Self) {
        let kept: HashSet<_> =
            next.sites().map(|(_, site)| std::ptr::from_ref(site.column())).collect();
        for (_, site) in
            self.sites().filter(|(_, site)| !kept.contains(&std::ptr::from_ref(site.column())))
        {
            site.column().retire();
        }
    }

    fn compile(shared: Arc<Shared>, policy: Policy, earlier: Option<&Self>, reloads: bool) -> Self {
        let terms = &*policy.0;
        let continued: Vec<Option<&CompiledLimit>> = terms
            .limits
            .iter()
            .map(|spec| {
                let (earlier, index) = earlier.and_then(|earlier| {
                    Some((earlier, earlier.terms().limit(spec.name.text()).ok()?))
                })?;
                spec.continues(&earlier.terms().limits[index]).then(|| &*earlier.limits[index])
            })
            .collect();

        let mut needs: Vec<Need> = (terms.limits.iter().zip(&continued))
            .map(|(spec, meter)| Need {
                subject: spec.subject,
                format: format_of(&spec.shape, reloads),
                site: meter.and_then(|meter| meter.site.clone()),
                is_apart: false,
            })
            .collect();
        needs.push(Need {
            subject: Some(terms.plans_by),
            // An assignment to the only plan matters once a reload puts another first.
            format: reloads.then_some(Format::Assignment),
            is_apart: terms.plans.len() == 1,
            site: earlier
                .filter(|earlier| earlier.terms().plans_by == terms.plans_by)
                .and_then(|earlier| earlier.assignments.clone()),
        });
        place(&mut needs, &shared.options, &terms.secret);
        let assignments = needs.pop().and_then(|need| need.site);

        let meters: Box<[Arc<CompiledLimit>]> = (terms
            .limits
            .iter()
            .zip(needs)
            .zip(continued)
            .enumerate())
        .map(|(index, ((spec, Need { site, .. }), continued))| {
            if let (Shape::Interval, Some(site)) = (&spec.shape, &site) {
                site.column().set_longest_pause(
                    spec.allowances.iter().map(|plan| plan.every).fold(0, u64::max),
                );
            }
            let rules = spec
                .allowances
                .iter()
                .map(|&allowance| {
                    rule_of(&spec.shape, share_of(&spec.shape, allowance, shared.options.sharers))
                })
                .collect();
            let overrides = continued.map(|meter| Arc::clone(&meter.overrides)).unwrap_or_default();
            Arc::new(CompiledLimit { index, rules, site, overrides })
        })
        .collect();

        let mut compiled = Self {
            bucket_ids: ById::new(terms.buckets.iter().map(|bucket| bucket.name)),
            plan_ids: ById::new(terms.plans.iter().copied()),
            shared,
            policy: policy.clone(),
            limits: meters,
            buckets: Box::default(),
            assignments,
        };
        compiled.buckets = (terms.buckets.iter().enumerate())
            .map(|(index, bucket)| {
                let program = compiled.program(bucket, reloads);
                CompiledBucket { lane: Lane::of(&compiled, index, &program), ..program }
            })
            .collect();
        compiled
    }

    fn program(&self, bucket: &BucketSpec, reloads: bool) -> CompiledBucket {
        let (mut subjects, mut seats) = (Vec::new(), Vec::<(Arc<Store>, usize)>::new());
        let mut seat_of = |subject: Option<Name>, Site { store, .. }: &Site| {
            let subject = place_in(
                &mut subjects,
                |&(known, _)| known == subject,
                (subject, store.conceals()),
            );
            place_in(
                &mut seats,
                |(known, _)| Arc::ptr_eq(known, store),
                (Arc::clone(store), subject),
            )
        };
        let (mut permits, mut count_successes, mut count_failures) = (0, 0, 0);
        let steps: Box<[Step]> = (bucket.limits.iter().enumerate())
            .map(|(step, &index)| {
                let (spec, meter) = (&self.terms().limits[index], &self.limits[index]);
                permits |= u64::from(spec.shape.kind() == Kind::Concurrency) << step;
                count_successes |= u64::from(spec.is_refunded_on(Ending::Failure)) << step;
                count_failures |= u64::from(spec.is_refunded_on(Ending::Success)) << step;
                Step {
                    limit: Arc::clone(meter),
                    name: spec.name,
                    unit: spec.unit.id(),
                    shadow: spec.shadow,
                    seat: meter.site.as_ref().map(|site| seat_of(spec.subject, site)),
                    first: meter.site.as_ref().map_or(0, |site| site.column().first),
                }
            })
            .collect();
        let assignment = self
            .assignments
            .as_ref()
            .filter(|_| self.terms().plans.len() > 1)
            .map(|site| (seat_of(Some(self.terms().plans_by), site), site.column().first));
        let counts = self.shared.options.statistics.unwrap_or(reloads);
        let counters = counts.then(|| {
            self.shared
                .counters
                .for_bucket(bucket.name, steps.iter().map(|step| step.name).collect())
        });
        CompiledBucket {
            subjects: subjects.into(),
            seats: seats.into(),
            steps,
            assignment,
            permits,
            returned_on_failure: permits | count_successes,
            returned_on_success: permits | count_failures,
            counters,
            lane: None,
        }
    }
}

/// The place of the first item that `is_it`, which is `new` at the end if there is none.
fn place_in<T>(items: &mut Vec<T>, is_it: impl Fn(&T) -> bool, new: T) -> usize {
    items.iter().position(is_it).unwrap_or_else(|| {
        items.push(new);
        items.len() - 1
    })
}

/// Gives every need that has no site one in a new store, shared with others of its subject.
fn place(needs: &mut [Need], options: &Options, secret: &[Name]) {
    let mut by_subject = BTreeMap::<_, Vec<&mut Need>>::new();
    for need in needs {
        by_subject.entry(need.subject.map(Name::id)).or_default().push(need);
    }
    for mut needs in by_subject.into_values() {
        // All the stores of a subject hold its keys in one form.
        let inherited = needs.iter().find_map(|need| Some(need.site.as_ref()?.store.conceals()));
        let is_secret = |subject| {
            options.secret_keys || secret.contains(&subject) || options.concealed.contains(&subject)
        };
        let conceals = inherited.unwrap_or_else(|| needs[0].subject.is_some_and(is_secret));

        needs.retain(|need| need.site.is_none() && need.format.is_some());
        // A lane's pass takes rates first, and is quickest on words in its own order.
        needs.sort_by_key(|need| !matches!(need.format, Some(Format::Gcra { .. })));
        let sharing = needs.chunk_by_mut(|one, next| one.is_apart == next.is_apart);
        // No format takes more than two words.
        for group in sharing.flat_map(|needs| needs.chunks_mut(MAX_WORDS / 2)) {
            let formats = group.iter().filter_map(|need| need.format.clone());
            let store = Arc::new(Store::new(formats, options.max_keys, conceals));
            for (column, need) in group.iter_mut().enumerate() {
                need.site = Some(Site { store: Arc::clone(&store), column });
            }
        }
    }
}
