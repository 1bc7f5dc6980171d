//! Reading a snapshot into a new compiled policy, which is thrown away if the snapshot proves bad.

use super::frames::Reader;
use super::values::{self, ANCHORS, ASSIGNMENTS, CLOSINGS, Heading, OVERRIDES, USAGE};
use crate::algorithm::closing;
use crate::bounds::MAX_TIME;
use crate::decide::{CompiledLimit, CompiledPolicy, Location, Options};
use crate::error::{Error, ErrorKind};
use crate::key::KeyBuf;
use crate::limit::Kind;
use crate::name::{Name, NameId};
use crate::policy::Policy;
use crate::store::{self, MAX_WORDS, Saved};
use std::collections::BTreeMap;
use std::fmt;
use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// More plans or subjects than any process has.
const MAX_NAMES: u64 = 1 << NameId::BITS;

/// What came of restoring a snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    saved_at: Option<SystemTime>,
    keys: usize,
    dropped: Vec<Dropped>,
}

/// Something that a snapshot had, and the policy has no place for. It displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dropped {
    what: Loss,
    name: String,
    keys: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    Usage,
    Overrides,
    Plan,
    PlansBy,
    Closings,
    Anchors,
}

impl Restored {
    /// When the snapshot was taken, or `None` if there was no file yet.
    pub fn saved_at(&self) -> Option<SystemTime> {
        self.saved_at
    }

    /// The keys stored, of all subjects.
    pub fn keys(&self) -> usize {
        self.keys
    }

    /// What was left out because the policy has changed.
    pub fn dropped(&self) -> &[Dropped] {
        &self.dropped
    }
}

impl Dropped {
    /// The limit, the plan, or the subject that plans were assigned to, in lower case.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many keys had it.
    pub fn keys(&self) -> u64 {
        self.keys
    }
}

impl fmt::Display for Dropped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { what, name, keys } = self;
        match what {
            Loss::Usage => write!(
                f,
                "the usage of `{name}` by {keys} keys: the limit is gone, or has another kind, subject or window"
            ),
            Loss::Overrides => write!(
                f,
                "the overrides of `{name}` for {keys} keys: the limit is gone, or has changed so that they do not fit"
            ),
            Loss::Closings => write!(
                f,
                "the lockouts or pauses of `{name}` for {keys} keys: the limit is gone, or has changed"
            ),
            Loss::Anchors => write!(
                f,
                "the billing anchors of {keys} keys: anchors are no longer kept for `{name}`"
            ),
            Loss::Plan => write!(f, "the assignments of {keys} keys to `{name}`: the plan is gone"),
            Loss::PlansBy => write!(
                f,
                "the assignments of {keys} keys: plans are no longer assigned to `{name}`"
            ),
        }
    }
}

/// Where a saved column goes.
enum Target<'a> {
    Column(&'a Location),
    /// Its overrides or its closings.
    Exceptions(&'a CompiledLimit, &'a Location),
    Nowhere(Loss, String),
}

struct Restoring<'a> {
    compiled: &'a CompiledPolicy,
    time: store::Restoring,
    /// The snapshot's plans, and those of them that the policy has.
    plans: Vec<(String, Option<NameId>)>,
    dropped: BTreeMap<(Loss, String), u64>,
}

fn names(reader: &mut Reader<'_>) -> Result<Vec<String>, Error> {
    (0..reader.number(MAX_NAMES)?).map(|_| Ok(reader.text()?.to_ascii_lowercase())).collect()
}

/// `reloads` is as for `CompiledPolicy::new`.
pub(super) fn restore(
    policy: Policy,
    mut options: Options,
    reloads: bool,
    input: &mut dyn Read,
) -> Result<(CompiledPolicy, Restored), Error> {
    let mut reader = Reader::new(input)?;
    let saved_at = reader.number(MAX_TIME)?;
    // Digests cannot be turned back into keys, so these subjects go on being stored that way.
    let concealed = names(&mut reader)?;
    options.concealed = policy
        .0
        .subjects
        .iter()
        .copied()
        .filter(|subject| concealed.iter().any(|name| subject.matches(name)))
        .collect();
    let id_of = |plan: &str| Some(policy.plan_named(plan).ok()?.0);
    let plans = names(&mut reader)?.into_iter().map(|plan| (plan.clone(), id_of(&plan))).collect();

    let compiled = CompiledPolicy::new(policy, options, reloads)?;
    let mut restoring = Restoring {
        compiled: &compiled,
        time: store::Restoring { now: compiled.shared.timer.now(), saved_at },
        plans,
        dropped: BTreeMap::new(),
    };
    for _ in 0..reader.number(u32::MAX.into())? {
        restoring.table(&mut reader)?;
    }
    reader.finish()?;
    let dropped = restoring
        .dropped
        .into_iter()
        .map(|((what, name), keys)| Dropped { what, name, keys })
        .collect();
    let keys = compiled.stats(&[]).keys();
    let saved_at = SystemTime::UNIX_EPOCH + Duration::from_nanos(saved_at);
    Ok((compiled, Restored { saved_at: Some(saved_at), keys, dropped }))
}

impl<'a> Restoring<'a> {
    fn target(&self, subject: &str, heading: Heading) -> Target<'a> {
        let (compiled, terms) = (self.compiled, self.compiled.terms());
        let is_subject =
            |name: Option<Name>| name.map_or("", Name::text).eq_ignore_ascii_case(subject);
        let of_customers = |location: &'a Option<Location>, loss| match location {
            Some(location) if is_subject(Some(terms.plans_by)) => Target::Column(location),
            _ => Target::Nowhere(loss, subject.to_ascii_lowercase()),
        };
        let loss = match heading.role {
            ASSIGNMENTS => return of_customers(&compiled.assignments, Loss::PlansBy),
            ANCHORS => return of_customers(&compiled.anchors, Loss::Anchors),
            OVERRIDES => Loss::Overrides,
            CLOSINGS => Loss::Closings,
            _ => Loss::Usage,
        };
        let is_same = |limit: &&Arc<CompiledLimit>| {
            let spec = compiled.spec(limit);
            Heading::of(heading.role, spec) == heading
                && is_subject(spec.subject)
                && (heading.role != USAGE || spec.shape.kind() != Kind::Concurrency)
        };
        let limit =
            terms.limit(&heading.limit).ok().map(|index| &compiled.limits[index]).filter(is_same);
        match limit.and_then(|limit| Some((limit, limit.location.as_ref()?))) {
            Some((_, location)) if heading.role == USAGE => Target::Column(location),
            Some((limit, location)) => Target::Exceptions(limit, location),
            None => Target::Nowhere(loss, heading.limit),
        }
    }

    fn table(&mut self, reader: &mut Reader<'_>) -> Result<(), Error> {
        let subject = reader.text()?;
        let targets = (0..reader.number(MAX_WORDS as u64)?)
            .map(|_| Ok(self.target(&subject, Heading::read(reader)?)));
        let targets: Vec<Target<'_>> = targets.collect::<Result<_, Error>>()?;
        while let Some(key) = values::read_key(reader)? {
            for target in &targets {
                let plans = self.plans.len() as u64;
                let plan_numbered = |number: u64| {
                    let (name, plan) = &self.plans[number.checked_sub(1)? as usize];
                    if plan.is_some() || !matches!(target, Target::Column(_)) {
                        return *plan;
                    }
                    // As after a reload, it counts as none until a policy has the plan again.
                    *self.dropped.entry((Loss::Plan, name.clone())).or_default() += 1;
                    let gone = Name::new("plan", name).ok()?.id();
                    self.compiled.shared.plans.lock().insert(gone);
                    Some(gone)
                };
                if let Some(value) = values::read_value(reader, plans, plan_numbered)? {
                    self.put(target, key, &value)?;
                }
            }
        }
        Ok(())
    }

    fn put(&mut self, target: &Target<'_>, key: KeyBuf, value: &Saved) -> Result<(), Error> {
        let (compiled, time, timer) = (self.compiled, self.time, &self.compiled.shared.timer);
        let written = match *target {
            Target::Column(location @ Location { store, .. }) => {
                store.write(&store.stored_form(key), timer, |record| {
                    store.import(location.column(), record, value, time)
                })
            }
            Target::Exceptions(limit, Location { store, index }) => {
                let spec = compiled.spec(limit);
                let key = spec.subject.map_or(KeyBuf::NOTHING, |_| store.stored_form(key));
                match *value {
                    Saved::Override(own) if spec.check_max(own.max).is_ok() => {
                        store.set_override(*index, &key, Some(own), timer)
                    }
                    Saved::Closed { until } => store.close(*index, &key, timer, |word| {
                        closing::extended(word, time.now.elapsed, time.until(until))
                    }),
                    _ => {
                        return self
                            .drop_one(Loss::Overrides, &spec.name.text().to_ascii_lowercase());
                    }
                }
            }
            Target::Nowhere(loss, ref name) => return self.drop_one(loss, name),
        };
        written.map_err(|_| {
            Error::new(ErrorKind::Snapshot, "there is no memory for the snapshot's keys")
        })
    }

    fn drop_one(&mut self, loss: Loss, name: &str) -> Result<(), Error> {
        *self.dropped.entry((loss, name.to_owned())).or_default() += 1;
        Ok(())
    }
}
