//! Checks that the parts of a policy hold together, and joins them.

use super::builder::PolicyBuilder;
use super::fault::{Fault, Locate, each};
use super::http::{HttpSpec, Statuses};
use super::index::Index;
use super::spec::Spec;
use super::terms::{BucketSpec, DEFAULT, GLOBAL, KEY, Policy, REQUESTS, Terms};
use super::{capacity, route, settings};
use crate::error::Error;
use crate::limit::{Counting, Kind, Limit, Period};
use crate::name::Name;
use std::collections::{HashMap, HashSet};
use std::iter::once;
use std::sync::Arc;

impl PolicyBuilder {
    /// Checks the whole policy.
    ///
    /// # Errors
    ///
    /// A setting that is out of range or does not fit its kind, a name that is malformed, repeated
    /// or unknown, a bad pattern or template, or a policy past the size limits.
    pub fn build(self) -> Result<Policy, Error> {
        policy(&self).map_err(|fault| fault.error)
    }
}

pub(super) fn policy(draft: &PolicyBuilder) -> Result<Policy, Fault> {
    let plan_index = plans(draft.plans.as_deref()).at("plans")?;
    let plans_by = plans_by(draft.plans_by.as_deref()).at("plans_by")?;

    capacity::check_table(plan_index.names().len(), draft.limits.len()).at("limits")?;
    let names = limit_names(&draft.limits);
    let limit_index = table_keys("limit", names.iter().map(String::as_str)).at("limits")?;
    let checked = draft.limits.iter().zip(&names).map(|(limit, name)| {
        settings::check(limit, &plan_index).about("limit", name).at(name).at("limits")
    });
    let checked = checked.collect::<Result<Vec<_>, _>>()?;

    let subjects = once(plans_by).chain(draft.limits.iter().flat_map(subjects_of));
    let subject_index = Index::distinct("subject", subjects);
    let unit_index =
        Index::distinct("unit", once(REQUESTS).chain(draft.limits.iter().map(unit_of)));
    let secret = each(&draft.secret, |subject| subject_index.find(subject));
    let mut secret = secret.about("in", "secret").at("secret")?;
    secret.sort_unstable();
    secret.dedup();

    let (bucket_index, members) = match &draft.buckets {
        Some(listed) => buckets(listed, &limit_index).at("buckets")?,
        None => one_bucket(names.len()).at("limits")?,
    };
    let default_bucket = bucket_index.find(DEFAULT).map_err(|_| {
        Fault::new("one bucket must be named `default`, to take what no route matches")
    });
    let default_bucket = default_bucket.at("buckets")?;
    let routes = route::check(&draft.routes, &bucket_index, &subject_index, &unit_index);
    let routes = routes.at("routes")?;
    let http = HttpSpec::new(&draft.http, &limit_index).at("http")?;

    // Interned names stay for the life of the process, so none is until the policy is known good.
    let (mut subjects, units) = (subject_index.intern()?, unit_index.intern()?);
    let mut secret: Vec<Name> = secret.into_iter().map(|place| subjects[place]).collect();
    let mut limits = Vec::with_capacity(checked.len());
    for ((limit, name), (shape, allowances)) in
        draft.limits.iter().zip(limit_index.intern()?).zip(checked)
    {
        let parts = subjects_of(limit).map(|subject| Ok(subjects[subject_index.find(subject)?]));
        let mut parts = parts.collect::<Result<Vec<Name>, Error>>()?;
        let subject = if parts.len() > 1 { Some(Name::combination(&parts)?) } else { parts.pop() };
        if let Some(combination) =
            subject.filter(|name| !parts.is_empty() && !subjects.contains(name))
        {
            subjects.push(combination);
            secret.extend(parts.iter().any(|part| secret.contains(part)).then_some(combination));
        }
        let usually = if limit.kind == Kind::Stock { Counting::Success } else { Counting::All };
        limits.push(Spec {
            name,
            label: limit.label.clone().unwrap_or_else(|| name.to_string()),
            subject,
            parts,
            unit: units[unit_index.find(unit_of(limit))?],
            shape,
            allowances,
            anchor: limit.anchor,
            lockout: settings::lockout(limit)?,
            counting: limit.counting.unwrap_or(usually),
            success: Statuses::successes_of(limit)?,
            shadow: limit.shadow,
        });
    }
    let context =
        route::Context { subjects: &subjects, units: &units, buckets: &members, default_bucket };
    let router = route::router(routes, &context, draft.ignore_path_case);
    let buckets = bucket_index.intern()?.into_iter().zip(members);
    Ok(Policy(Arc::new(Terms {
        plans: plan_index.intern()?,
        plans_by: subjects[0],
        secret,
        limits,
        buckets: buckets.map(|(name, limits)| BucketSpec { name, limits }).collect(),
        default_bucket,
        router,
        subjects,
        units,
        http,
        plan_index,
        limit_index,
        bucket_index,
    })))
}

pub(super) fn plans(names: Option<&[String]>) -> Result<Index, Fault> {
    let Some(names) = names else { return Ok(Index::distinct("plan", [DEFAULT])) };
    if names.is_empty() {
        return Err(Fault::new("`plans` must name at least one plan"));
    }
    capacity::PLANS.check(names.len())?;
    Index::new("plan", names.iter().map(String::as_str))
        .or_else(|(place, error)| Err(error).at(place))
}

fn plans_by(subject: Option<&str>) -> Result<&str, Fault> {
    let subject = subject.map_or(KEY, |subject| keyword_or_name(subject, KEY));
    Name::check("subject", subject)?;
    if subject.eq_ignore_ascii_case(GLOBAL) {
        return Err(Fault::new("`plans_by` cannot be `global`, which has no values to assign to"));
    }
    Ok(subject)
}

/// Indexes names that are the keys of a table in a file.
pub(super) fn table_keys<'a>(
    what: &'static str,
    mut names: impl Iterator<Item = &'a str> + Clone,
) -> Result<Index, Fault> {
    Index::new(what, names.clone())
        .or_else(|(place, error)| Err(error).at(names.nth(place).unwrap_or_default()))
}

/// The name of each limit: its own, else the first default that is free.
pub(super) fn limit_names(limits: &[Limit]) -> Vec<String> {
    let taken: HashSet<String> =
        limits.iter().filter_map(|limit| limit.name.as_deref()).map(str::to_lowercase).collect();
    let mut counts = HashMap::new();
    let mut default_name = |limit: &Limit| {
        let stem = match limit.period {
            Some(Period::Day) => "daily",
            Some(Period::Week) => "weekly",
            Some(Period::Month) => "monthly",
            Some(Period::Year) => "yearly",
            None => limit.kind.keyword(),
        };
        let count = counts.entry(stem).or_insert(0_usize);
        loop {
            *count += 1;
            let name = if *count == 1 { stem.to_owned() } else { format!("{stem}-{count}") };
            if !taken.contains(&name) {
                return name;
            }
        }
    };
    limits.iter().map(|limit| limit.name.clone().unwrap_or_else(|| default_name(limit))).collect()
}

/// None for a limit that needs no value.
fn subjects_of(limit: &Limit) -> impl Iterator<Item = &str> {
    let given = limit.per.iter().flatten().map(|subject| keyword_or_name(subject, KEY));
    given
        .chain(limit.per.is_none().then_some(KEY))
        .filter(|subject| limit.kind != Kind::Size && !subject.eq_ignore_ascii_case(GLOBAL))
}

fn unit_of(limit: &Limit) -> &str {
    limit.unit.as_deref().unwrap_or(REQUESTS)
}

/// A keyword has one spelling, while a name is reported as written.
fn keyword_or_name<'a>(text: &'a str, keyword: &'static str) -> &'a str {
    if text.eq_ignore_ascii_case(keyword) { keyword } else { text }
}

/// The names of the buckets, and the places of each one's limits.
type Buckets = (Index, Vec<Vec<usize>>);

fn one_bucket(limits: usize) -> Result<Buckets, Fault> {
    capacity::BUCKET_LIMITS.check(limits).about("bucket", DEFAULT)?;
    Ok((Index::distinct("bucket", [DEFAULT]), vec![(0..limits).collect()]))
}

fn buckets(listed: &[(String, Vec<String>)], limits: &Index) -> Result<Buckets, Fault> {
    capacity::BUCKETS.check(listed.len())?;
    let index = table_keys("bucket", listed.iter().map(|(name, _)| name.as_str()))?;
    let members =
        listed.iter().map(|(name, names)| members(names, limits).about("bucket", name).at(name));
    Ok((index, members.collect::<Result<_, _>>()?))
}

fn members(names: &[String], limits: &Index) -> Result<Vec<usize>, Fault> {
    capacity::BUCKET_LIMITS.check(names.len())?;
    let places = each(names, |name| limits.find(name))?;
    match (0..places.len()).find(|&at| places[..at].contains(&places[at])) {
        Some(at) => Err(Fault::new(format!("the limit `{}` is listed twice", names[at]))).at(at),
        None => Ok(places),
    }
}
