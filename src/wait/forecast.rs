//! The soonest that a limit can admit a request, once it has admitted those ahead of it.
//!
//! It never errs late, so a wait that it rules out could not have succeeded, unless something is
//! refunded or a caller ahead leaves the queue. It knows nothing of when permits or stock come back.

use crate::algorithm::{Now, Refusal, Rule};
use crate::bounds::UNLIMITED;
use crate::limit::Period;
use crate::policy::Shape;
use crate::store::{Gone, State, Stop};

const HOUR: u64 = 3_600_000_000_000;

/// Why the limit cannot admit `total` units now, in requests of any sizes, if it cannot.
pub(super) fn shortage(
    state: State<'_>,
    shape: &Shape,
    total: u128,
    now: Now,
) -> Result<Option<Refusal>, Gone> {
    if let Rule::Permits { max } | Rule::Stock { max } = *state.rule {
        let held = state.gauge(now)?.map_or(0, |gauge| gauge.used);
        return Ok((total + u128::from(held) > max.into()).then_some(Refusal::WhenFreed));
    }
    let wait = u64::try_from(time_to_admit(state, shape, total, now)?).unwrap_or(u64::MAX);
    Ok((wait > 0).then_some(Refusal::After(wait)))
}

/// Nanoseconds until the limit can have admitted `total` units, in requests of any sizes.
fn time_to_admit(state: State<'_>, shape: &Shape, total: u128, now: Now) -> Result<u128, Gone> {
    let max = state.rule.max();
    if matches!(max, 0 | UNLIMITED) {
        return Ok(0);
    }
    let wait_for = |cost: u128| match state.test(now, cost as u64) {
        Err(Stop::Again) => Err(Gone),
        Err(Stop::Refused(Refusal::After(wait))) => Ok(u128::from(wait)),
        _ => Ok(0),
    };
    // Whole lots of `max`, each taking a `length` of its own, after the rest has passed.
    let in_lots = |length: u64| {
        let lots = (total - 1) / u128::from(max);
        Ok(wait_for(total - lots * u128::from(max))? + lots.saturating_mul(length.into()))
    };
    // What does not fit in this window takes later ones, which hold `each`.
    let in_windows = |fits_now: fn(u64, u64) -> u64, each: u64, length: u64| {
        let Some(gauge) = state.gauge(now)? else { return Ok(0) };
        let later =
            total.saturating_sub(fits_now(gauge.max, gauge.used).into()).div_ceil(each.into());
        Ok(later.checked_sub(1).map_or(0, |whole| {
            whole.saturating_mul(length.into()).saturating_add(gauge.reset.unwrap_or(0).into())
        }))
    };
    match (state.rule, shape) {
        (Rule::Gcra(gcra), _) => {
            let at_once = total.min(max.into());
            Ok(wait_for(at_once)?.saturating_add(gcra.least_time_to_drain(total - at_once)))
        }
        (&Rule::SlidingLog { window, .. }, _) => in_lots(window),
        (&Rule::Interval { every }, _) => in_lots(every),
        // The previous window's share wanes, so this one may yet admit a whole max.
        (&Rule::SlidingCounter { window, .. }, _) => in_windows(|max, _| max, max, window),
        (_, &Shape::Fixed { window, boost }) => {
            in_windows(u64::saturating_sub, max * boost.map_or(1, |boost| boost.times), window)
        }
        (_, &Shape::Calendar { period, .. }) => {
            in_windows(u64::saturating_sub, max, shortest(period))
        }
        _ => Ok(0),
    }
}

/// With two hours off for a change of the clocks.
fn shortest(period: Period) -> u64 {
    let days = match period {
        Period::Day => 1,
        Period::Week => 7,
        Period::Month => 28,
        Period::Year => 365,
    };
    (24 * days - 2) * HOUR
}
