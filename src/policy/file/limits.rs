//! Reads `[limits]`, and follows `like`.

use super::node::Node;
use super::{amount, duration, http, kind};
use crate::bounds::UNLIMITED;
use crate::error::Error;
use crate::limit::{Anchor, Counting, Kind, Limit, PerPlan, Period};
use crate::name::owned;
use crate::policy::fault::Locate;
use crate::policy::index::Index;
use crate::policy::settings::{self, fits};
use crate::policy::terms::REQUESTS;
use crate::policy::{assemble, capacity};
use std::time::Duration;

const KEYS: [&str; 19] = [
    "like", "kind", "per", "unit", "label", "count", "shadow", "times", "max", "burst", "every",
    "window", "period", "zone", "boost", "max_hold", "success", "anchor", "lockout",
];

const PERIODS: [(&str, Period); 4] = [
    ("day", Period::Day),
    ("week", Period::Week),
    ("month", Period::Month),
    ("year", Period::Year),
];

const ANCHORS: [(&str, Anchor); 2] =
    [("billing", Anchor::Billing), ("first-request", Anchor::FirstRequest)];

const COUNTS: [(&str, Counting); 3] =
    [("all", Counting::All), ("success", Counting::Success), ("failure", Counting::Failure)];

/// One limit's table.
struct Entry<'a> {
    table: Node<'a>,
    /// The place of the limit that it is like.
    model: Option<usize>,
}

/// The limits, in file order.
pub(super) fn read(table: Node<'_>, plans: &Index) -> Result<Vec<Limit>, Error> {
    let tables: Vec<Node<'_>> = table.entries()?.collect();
    capacity::check_table(plans.names().len(), tables.len()).map_err(|error| table.blame(error))?;
    let names = assemble::table_keys("limit", tables.iter().map(|table| table.key()));
    let names = names.map_err(|fault| table.locate(fault))?;
    let entries = tables.into_iter().map(|table| about(table, Entry::new(table, &names)));
    let entries = entries.collect::<Result<Vec<_>, _>>()?;

    let mut limits: Vec<Option<Limit>> = vec![None; entries.len()];
    for place in models_first(&entries)? {
        let Entry { table, model } = entries[place];
        let model = model.and_then(|model| limits[model].as_ref());
        limits[place] = Some(about(table, read_limit(table, model, plans))?);
    }
    Ok(limits.into_iter().flatten().collect())
}

fn about<T>(table: Node<'_>, result: Result<T, Error>) -> Result<T, Error> {
    result.about("limit", table.key()).map_err(|fault| fault.error)
}

impl<'a> Entry<'a> {
    fn new(table: Node<'a>, names: &Index) -> Result<Self, Error> {
        let [like, ..] = table.fields(KEYS)?;
        let model = like.map(|like| names.find(like.word()?).map_err(|error| like.blame(error)));
        Ok(Self { table, model: model.transpose()? })
    }
}

/// An order in which every limit comes after the one it is like. A chain can be as long as the
/// file, so this walks it without recursion.
fn models_first(entries: &[Entry<'_>]) -> Result<Vec<usize>, Error> {
    let mut order = Vec::with_capacity(entries.len());
    let mut is_seen = vec![false; entries.len()];
    for start in 0..entries.len() {
        let mut chain = Vec::new();
        let mut next = Some(start);
        while let Some(place) = next.filter(|&place| !is_seen[place]) {
            is_seen[place] = true;
            chain.push(place);
            next = entries[place].model;
        }
        if let Some(looped) = chain.iter().position(|&place| Some(place) == next) {
            return Err(like_loop(entries, &chain[looped..]));
        }
        order.extend(chain.into_iter().rev());
    }
    Ok(order)
}

fn like_loop(entries: &[Entry<'_>], places: &[usize]) -> Error {
    const SHOWN: usize = 8;
    let first = entries[places[0]].table;
    let mut names: Vec<&str> =
        places.iter().take(SHOWN).map(|&at| entries[at].table.key()).collect();
    names.extend((places.len() > SHOWN).then_some("..."));
    names.push(first.key());
    let like = first.fields(KEYS).ok().and_then(|[like, ..]| like).unwrap_or(first);
    like.refuse(format!("`like` goes in a loop: {}", names.join(" -> ")))
}

fn read_limit(table: Node<'_>, model: Option<&Limit>, plans: &Index) -> Result<Limit, Error> {
    #[rustfmt::skip]
    let [
        _, kind, per, unit, label, count, shadow, times, max, burst, every,
        window, period, zone, boost, max_hold, success, anchor, lockout,
    ] = table.fields(KEYS)?;
    let mut limit = match (kind.map(kind::read).transpose()?, model) {
        (kind, Some(model)) => inherit(model, kind.unwrap_or(model.kind)),
        (Some(kind), None) => Limit::of_kind(kind),
        (None, None) => return Err(table.refuse("it needs a `kind`, or `like` and another limit")),
    };
    limit.name = Some(table.key().to_owned());

    let word = |node: Node<'_>| Ok(Some(node.word()?.to_owned()));
    let time = |node| duration::read(node).map(Some);
    set(&mut limit.per, per, |node| read_subjects(node).map(Some))?;
    set(&mut limit.unit, unit, word)?;
    set(&mut limit.zone, zone, word)?;
    set(&mut limit.label, label, |node| Ok(Some(node.string()?.to_owned())))?;
    set(&mut limit.counting, count, |node| node.keyword("count", &COUNTS).map(Some))?;
    set(&mut limit.success, success, |node| http::statuses(node).map(Some))?;
    set(&mut limit.shadow, shadow, Node::boolean)?;
    if limit.shadow {
        // A shadow of another limit locks nobody out. A `lockout` of its own is still a mistake.
        limit.lockout = None;
    }
    set(&mut limit.lockout, lockout, time)?;
    set(&mut limit.anchor, anchor, |node| node.keyword("anchor", &ANCHORS).map(Some))?;
    set(&mut limit.times, times, |node| amount::finite(node, ""))?;
    set(&mut limit.window, window, time)?;
    set(&mut limit.max_hold, max_hold, time)?;
    set(&mut limit.period, period, |node| node.keyword("period", &PERIODS).map(Some))?;
    set(&mut limit.boost, boost, |node| read_boost(node).map(Some))?;
    set(&mut limit.every, every, |node| per_plan(node, plans, duration::read))?;
    let unit = limit.unit.as_deref().unwrap_or(REQUESTS);
    let amounts = |node| per_plan(node, plans, |node| amount::read(node, unit));
    set(&mut limit.max, max, amounts)?;
    set(&mut limit.burst, burst, amounts)?;

    // Checked before another limit copies it, so that a mistake is reported where it was made.
    settings::check(&limit, plans).map_err(|fault| table.locate(fault))?;
    Ok(limit)
}

fn set<'a, T>(
    setting: &mut T,
    node: Option<Node<'a>>,
    read: impl FnOnce(Node<'a>) -> Result<T, Error>,
) -> Result<(), Error> {
    if let Some(node) = node {
        *setting = read(node)?;
    }
    Ok(())
}

/// The settings of the valid limit `model` that `kind` has, but for its name and label.
fn inherit(model: &Limit, kind: Kind) -> Limit {
    fn kept<T: Clone + Default>(kind: Kind, key: &str, setting: &T) -> T {
        if fits(kind, key) { setting.clone() } else { T::default() }
    }
    // The model's `times` is part of the amounts handed down, and not of any that replace them.
    let scaled = |mut amounts: PerPlan<u64>| {
        let on_plans = amounts.plans.iter_mut().map(|(_, amount)| amount);
        for amount in on_plans.chain(&mut amounts.otherwise).filter(|amount| **amount != UNLIMITED)
        {
            *amount *= model.times;
        }
        amounts
    };
    Limit {
        kind,
        name: None,
        label: None,
        times: 1,
        per: model.per.clone(),
        unit: model.unit.clone(),
        success: model.success.clone(),
        max: scaled(kept(kind, "max", &model.max)),
        burst: scaled(kept(kind, "burst", &model.burst)),
        every: kept(kind, "every", &model.every),
        window: kept(kind, "window", &model.window),
        period: kept(kind, "period", &model.period),
        zone: kept(kind, "zone", &model.zone),
        boost: kept(kind, "boost", &model.boost),
        max_hold: kept(kind, "max_hold", &model.max_hold),
        // Each anchor belongs to one kind.
        anchor: model.anchor.filter(|_| kind == model.kind),
        lockout: kept(kind, "lockout", &model.lockout),
        counting: model.counting.filter(|&counting| settings::can_count(kind, counting)),
        ..*model
    }
}

fn read_subjects(node: Node<'_>) -> Result<Vec<String>, Error> {
    if node.word().is_ok_and(|word| word.contains(['+', ','])) {
        let advice = r#"for several subjects, write a list, such as `per = ["user", "ip"]`"#;
        return Err(node.refuse(advice));
    }
    node.words().map(owned)
}

fn read_boost(table: Node<'_>) -> Result<(Duration, u64), Error> {
    let [first, times] = table.fields(["first", "times"])?;
    let first = duration::read(table.needs("first", first)?)?;
    Ok((first, amount::finite(table.needs("times", times)?, "")?))
}

/// One value, or a table with a value for every plan.
fn per_plan<'a, T>(
    node: Node<'a>,
    plans: &Index,
    read: impl Fn(Node<'a>) -> Result<T, Error>,
) -> Result<PerPlan<T>, Error> {
    if !node.value().is_table() {
        return Ok(PerPlan { otherwise: Some(read(node)?), plans: Vec::new() });
    }
    let mut is_given = vec![false; plans.names().len()];
    let mut values = Vec::new();
    for entry in node.distinct_entries()? {
        is_given[plans.find(entry.key()).map_err(|error| entry.blame(error))?] = true;
        values.push((entry.key().to_owned(), read(entry)?));
    }
    match plans.names().zip(is_given).find(|&(_, is_given)| !is_given) {
        Some((plan, _)) => {
            Err(node.refuse(format!("`{}` has no value for the plan `{plan}`", node.key())))
        }
        None => Ok(PerPlan { otherwise: None, plans: values }),
    }
}
