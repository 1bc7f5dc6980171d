//! Checks one limit's settings against its kind, their ranges and the plans.

use super::capacity;
use super::duration::Short;
use super::fault::{Fault, Locate};
use super::http::Statuses;
use super::index::Index;
use super::spec::{Allowance, Boost, Shape, Spec};
use super::terms::GLOBAL;
use crate::bounds::{
    BOOST_TIMES, MAX_AMOUNT, MAX_COUNT, MAX_LOG, MAX_PARTS, MAX_PERMITS, UNLIMITED, WINDOW,
};
use crate::error::Error;
use crate::limit::{Anchor, Counting, Kind, Limit, PerPlan};
use crate::name::Name;
use crate::zone::Zone;
use std::ops::RangeInclusive;
use std::time::Duration;

/// Whether limits of `kind` have the setting that a policy file calls `setting`.
pub(super) fn fits(kind: Kind, setting: &str) -> bool {
    use Kind::*;
    match setting {
        "max" | "times" => kind != Interval,
        "window" => matches!(kind, Gcra | SlidingLog | SlidingCounter | Fixed),
        "burst" => kind == Gcra,
        "boost" => kind == Fixed,
        "period" | "zone" => kind == Calendar,
        "anchor" => matches!(kind, Fixed | Calendar),
        "lockout" => matches!(kind, Gcra | SlidingLog | SlidingCounter | Fixed | Calendar),
        "every" => kind == Interval,
        "max_hold" => kind == Concurrency,
        _ => true,
    }
}

pub(super) fn can_count(kind: Kind, counting: Counting) -> bool {
    counting != Counting::Failure || !matches!(kind, Kind::Stock | Kind::Concurrency | Kind::Size)
}

/// Checks all of `limit` but its name, and gives it an allowance for each plan.
pub(super) fn check(limit: &Limit, plans: &Index) -> Result<(Shape, Vec<Allowance>), Fault> {
    check_fit(limit)?;
    if let Some(subjects) = &limit.per {
        check_subjects(subjects).at("per")?;
    }
    check_anchor(limit).at("anchor")?;
    lockout(limit).at("lockout")?;
    Statuses::successes_of(limit).at("success")?;
    if limit.counting.is_some_and(|counting| !can_count(limit.kind, counting)) {
        return Err(Error::setting(format!("the kind `{}` cannot count failures", limit.kind)))
            .at("count");
    }
    if let Some(unit) = &limit.unit {
        Name::check("unit", unit).at("unit")?;
    }
    if let Some(label) = &limit.label {
        capacity::LABEL_BYTES.check(label.len()).at("label")?;
    }
    let shape = shape(limit)?;
    let allowances = allowances(limit, &shape, plans)?;
    Ok((shape, allowances))
}

impl Spec {
    /// Whether `max` can stand in for this limit's own, as an override.
    pub(crate) fn check_max(&self, max: u64) -> Result<(), Error> {
        let checked = match self.shape {
            Shape::Interval => Err(misfit(Kind::Interval, "max")),
            _ => amount("max", max, 1, &self.shape).map(drop),
        };
        checked.map_err(|error| error.about(format_args!("limit `{}`", self.name)))
    }
}

fn check_subjects(subjects: &[String]) -> Result<(), Error> {
    if !(1..=MAX_PARTS).contains(&subjects.len()) {
        let count = subjects.len();
        return Err(Error::setting(format!("`per` takes 1 to {MAX_PARTS} subjects, not {count}")));
    }
    for (place, subject) in subjects.iter().enumerate() {
        Name::check("subject", subject)?;
        if subjects[..place].iter().any(|earlier| earlier.eq_ignore_ascii_case(subject)) {
            return Err(Error::setting(format!("`per` names `{subject}` twice")));
        }
        if subjects.len() > 1 && subject.eq_ignore_ascii_case(GLOBAL) {
            return Err(Error::setting("`global` has no values to combine with other subjects"));
        }
    }
    Name::check_combination(subjects)
}

fn check_anchor(limit: &Limit) -> Result<(), Error> {
    let misfit = match (limit.anchor, limit.kind) {
        (Some(Anchor::Billing), Kind::Fixed) => "the anchor `billing` needs the kind `calendar`",
        (Some(Anchor::Billing), _) if limit.zone.is_some() => {
            "billing periods are in UTC, so they cannot have a `zone`"
        }
        (Some(Anchor::FirstRequest), Kind::Calendar) => {
            "the anchor `first-request` needs the kind `fixed`"
        }
        (Some(Anchor::FirstRequest), _) if limit.boost.is_some() => {
            "a window that opens with the first request cannot have a `boost`"
        }
        _ => return Ok(()),
    };
    Err(Error::setting(misfit))
}

pub(super) fn lockout(limit: &Limit) -> Result<Option<u64>, Error> {
    if limit.lockout.is_some() && limit.shadow {
        return Err(Error::setting("a shadow limit never denies, so it cannot have a `lockout`"));
    }
    limit.lockout.map(|lockout| nanos("lockout", lockout, WINDOW)).transpose()
}

fn check_fit(limit: &Limit) -> Result<(), Fault> {
    let given = [
        ("max", is_set(&limit.max)),
        ("burst", is_set(&limit.burst)),
        ("every", is_set(&limit.every)),
        ("times", limit.times != 1),
        ("window", limit.window.is_some()),
        ("period", limit.period.is_some()),
        ("zone", limit.zone.is_some()),
        ("boost", limit.boost.is_some()),
        ("max_hold", limit.max_hold.is_some()),
        ("anchor", limit.anchor.is_some()),
        ("lockout", limit.lockout.is_some()),
    ];
    match given.into_iter().find(|&(setting, is_given)| is_given && !fits(limit.kind, setting)) {
        Some((setting, _)) => Err(misfit(limit.kind, setting)).at(setting),
        None => Ok(()),
    }
}

fn is_set<T>(setting: &PerPlan<T>) -> bool {
    setting.otherwise.is_some() || !setting.plans.is_empty()
}

fn misfit(kind: Kind, setting: &str) -> Error {
    Error::setting(format!("the kind `{kind}` has no `{setting}`"))
}

fn missing(kind: Kind, setting: &str) -> Error {
    Error::setting(format!("the kind `{kind}` needs `{setting}`"))
}

fn shape(limit: &Limit) -> Result<Shape, Fault> {
    let window = || {
        let window = limit.window.ok_or_else(|| missing(limit.kind, "window"))?;
        nanos("window", window, WINDOW).at("window")
    };
    Ok(match limit.kind {
        Kind::Gcra => Shape::Gcra { window: window()? },
        Kind::SlidingLog => Shape::SlidingLog { window: window()? },
        Kind::SlidingCounter => Shape::SlidingCounter { window: window()? },
        Kind::Fixed => {
            let window = window()?;
            let boost = limit.boost.map(|(first, times)| boost(first, times, window));
            Shape::Fixed { window, boost: boost.transpose().at("boost")? }
        }
        Kind::Calendar => Shape::Calendar {
            period: limit.period.ok_or_else(|| missing(limit.kind, "period"))?,
            zone: limit.zone.as_deref().map_or(Ok(None), Zone::load).at("zone")?,
        },
        Kind::Interval => Shape::Interval,
        Kind::Concurrency => {
            let max_hold = limit.max_hold.map(|hold| nanos("max_hold", hold, WINDOW));
            Shape::Concurrency { max_hold: max_hold.transpose().at("max_hold")? }
        }
        Kind::Stock => Shape::Stock,
        Kind::Size => Shape::Size,
    })
}

fn boost(first: Duration, times: u64, window: u64) -> Result<Boost, Fault> {
    let within_window = Duration::from_nanos(1)..=Duration::from_nanos(window);
    Ok(Boost {
        first: nanos("boost.first", first, within_window).at("first")?,
        times: factor("boost.times", times, BOOST_TIMES).at("times")?,
    })
}

fn allowances(limit: &Limit, shape: &Shape, plans: &Index) -> Result<Vec<Allowance>, Fault> {
    let times = factor("times", limit.times, 1..=MAX_AMOUNT).at("times")?;
    let max = by_plan(&limit.max, plans, |max| amount("max", max, times, shape)).at("max")?;
    let burst =
        by_plan(&limit.burst, plans, |burst| amount("burst", burst, times, shape)).at("burst")?;
    let every = by_plan(&limit.every, plans, |every| nanos("every", every, WINDOW)).at("every")?;
    let on_plan = |plan: usize| {
        let needs = |setting| missing(limit.kind, setting);
        let (max, every) = match shape {
            Shape::Interval => (1, every[plan].ok_or_else(|| needs("every"))?),
            _ => (max[plan].ok_or_else(|| needs("max"))?, 0),
        };
        Ok(Allowance { max, burst: burst[plan], every })
    };
    (0..plans.names().len()).map(on_plan).collect()
}

/// The checked value of a setting on each plan.
fn by_plan<T: Copy>(
    setting: &PerPlan<T>,
    plans: &Index,
    check: impl Fn(T) -> Result<u64, Error>,
) -> Result<Vec<Option<u64>>, Fault> {
    let mut values = vec![setting.otherwise.map(&check).transpose()?; plans.names().len()];
    for (plan, value) in &setting.plans {
        let place = plans.find(plan).at(plan)?;
        values[place] = Some(check(*value).about("plan", plan).at(plan)?);
    }
    Ok(values)
}

/// A max or burst, multiplied by `times`.
fn amount(setting: &str, value: u64, times: u64, shape: &Shape) -> Result<u64, Error> {
    if value == UNLIMITED {
        return Ok(UNLIMITED);
    }
    let (most, why) = match *shape {
        Shape::SlidingLog { .. } => (MAX_LOG, " for a sliding log"),
        Shape::Concurrency { .. } => (MAX_PERMITS, " for concurrency"),
        Shape::Fixed { boost: Some(Boost { times: boost @ 2.., .. }), .. }
            if MAX_COUNT / (boost - 1) < MAX_AMOUNT =>
        {
            (MAX_COUNT / (boost - 1), " with this boost")
        }
        _ => (MAX_AMOUNT, ""),
    };
    value.checked_mul(times).filter(|&product| product <= most).ok_or_else(|| {
        let product = u128::from(value) * u128::from(times);
        Error::setting(format!("`{setting}` must be 0 to {most}{why}, or unlimited, not {product}"))
    })
}

fn factor(setting: &str, value: u64, range: RangeInclusive<u64>) -> Result<u64, Error> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (least, most) = range.into_inner();
    Err(Error::setting(format!("`{setting}` must be {least} to {most}, not {value}")))
}

fn nanos(setting: &str, value: Duration, range: RangeInclusive<Duration>) -> Result<u64, Error> {
    if range.contains(&value) {
        return Ok(value.as_nanos() as u64);
    }
    let [least, most, value] = [*range.start(), *range.end(), value].map(Short);
    Err(Error::setting(format!("`{setting}` must be {least} to {most}, not {value}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policy;

    #[test]
    fn an_override_has_the_range_of_its_limit() {
        let second = Duration::from_secs(1);
        let check =
            |limit: &Limit, max| Policy::of_limits([limit.clone()])?.0.limits[0].check_max(max);
        for (limit, most) in [
            (Limit::daily(1).times(5), MAX_AMOUNT),
            (Limit::sliding_log(1, second), MAX_LOG),
            (Limit::concurrent(1), MAX_PERMITS),
            (Limit::fixed(1, second).boost(second, 101), MAX_COUNT / 100),
        ] {
            assert!(check(&limit, most).is_ok() && check(&limit, UNLIMITED).is_ok());
            assert!(check(&limit, most + 1).is_err());
        }
        assert!(check(&Limit::interval(second), 1).is_err());
    }
}
