//! The bytes of a column's heading, a key and a value. `docs/snapshot-format.md` describes them.

use super::corrupt;
use super::frames::{Reader, Writer};
use crate::algorithm::MAX_MARK;
use crate::algorithm::assignment::Assignment;
use crate::algorithm::gcra::Level;
use crate::algorithm::overrides::Override;
use crate::bounds::{MAX_AMOUNT, MAX_COUNT, MAX_TIME, UNLIMITED, WINDOW};
use crate::error::Error;
use crate::key::{KeyBuf, WIDE_WORDS};
use crate::limit::Period;
use crate::name::NameId;
use crate::policy::Spec;
use crate::store::{Saved, SavedWindow};

pub(super) const USAGE: u64 = 0;
pub(super) const OVERRIDES: u64 = 1;
pub(super) const ASSIGNMENTS: u64 = 2;
pub(super) const CLOSINGS: u64 = 3;
pub(super) const ANCHORS: u64 = 4;

/// In place of a period, for windows that open with a request.
const FROM_FIRST_REQUEST: u64 = 5;

/// What a column holds, and all that must be the same of a limit for that to carry over.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Heading {
    pub(super) role: u64,
    pub(super) limit: String,
    kind: String,
    window: u64,
    period: u64,
}

impl Heading {
    pub(super) fn of(role: u64, spec: &Spec) -> Self {
        let period = |period| match period {
            Period::Day => 1,
            Period::Week => 2,
            Period::Month => 3,
            Period::Year => 4,
        };
        let otherwise = if spec.opens_on_first_request() { FROM_FIRST_REQUEST } else { 0 };
        Self {
            role,
            limit: spec.name.text().to_ascii_lowercase(),
            kind: spec.shape.kind().keyword().into(),
            window: spec.shape.window().unwrap_or(0),
            period: spec.shape.period().map_or(otherwise, period),
        }
    }

    pub(super) fn of_customers(role: u64) -> Self {
        Self { role, ..Self::default() }
    }

    pub(super) fn write(&self, writer: &mut Writer<'_>) {
        writer.number(self.role);
        writer.text(&self.limit);
        writer.text(&self.kind);
        writer.number(self.window);
        writer.number(self.period);
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            role: reader.number(ANCHORS)?,
            limit: reader.text()?,
            kind: reader.text()?,
            window: reader.number(MAX_TIME)?,
            period: reader.number(FROM_FIRST_REQUEST)?,
        })
    }
}

/// `None` ends a table.
pub(super) fn write_key(writer: &mut Writer<'_>, key: Option<KeyBuf>) {
    writer.bytes(&[key.map_or(0, |key| key.form() + 1)]);
    key.inspect(|key| key.with_bytes(|bytes| writer.bytes(bytes)));
}

pub(super) fn read_key(reader: &mut Reader<'_>) -> Result<Option<KeyBuf>, Error> {
    let Some(form) = reader.byte()?.checked_sub(1) else { return Ok(None) };
    let unknown = || corrupt("a key has an unknown form");
    let bytes = &mut [0; 8 * WIDE_WORDS][..KeyBuf::len_of(form).ok_or_else(unknown)?];
    reader.bytes(bytes)?;
    KeyBuf::from_bytes(form, bytes).map(Some).ok_or_else(unknown)
}

/// `number_of` gives a plan's place in the snapshot's list, from 1.
pub(super) fn write_value(
    writer: &mut Writer<'_>,
    value: Option<&Saved>,
    number_of: impl Fn(NameId) -> u64,
) {
    let mut numbers = |numbers: &[u64]| numbers.iter().for_each(|&number| writer.number(number));
    match value {
        None => numbers(&[0]),
        Some(&Saved::Level { level, at }) => {
            numbers(&[1, at.min(MAX_TIME), level.rate, level.units, level.fraction])
        }
        Some(Saved::Windows(windows)) => {
            numbers(&[2]);
            for &SavedWindow { end, count, sealed, mark } in windows {
                numbers(&[end, count, sealed.into(), mark.into()][..if end == 0 { 1 } else { 4 }]);
            }
        }
        Some(Saved::Log { entries, mark }) => {
            numbers(&[3, (*mark).into(), entries.len() as u64]);
            let mut last = 0;
            for &(at, units) in entries {
                let at = at.min(MAX_TIME);
                numbers(&[at - std::mem::replace(&mut last, at), units.into()]);
            }
        }
        Some(&Saved::Last { at }) => numbers(&[4, at.min(MAX_TIME)]),
        Some(&Saved::Held { count, mark }) => numbers(&[5, count, mark.into()]),
        Some(&Saved::Assignment(Assignment { plan, pending })) => {
            let (next, from) = pending.unzip();
            numbers(&[
                6,
                plan.map_or(0, &number_of),
                next.map_or(0, &number_of),
                from.unwrap_or(0),
            ]);
        }
        Some(&Saved::Override(Override { max, until })) => numbers(&[7, max, until]),
        Some(&Saved::Closed { until }) => numbers(&[8, until.min(MAX_TIME)]),
        Some(&Saved::Anchor(at)) => numbers(&[9, at]),
    }
}

/// `plan_numbered` is the inverse of `number_of`, for numbers up to `plans`.
pub(super) fn read_value(
    reader: &mut Reader<'_>,
    plans: u64,
    mut plan_numbered: impl FnMut(u64) -> Option<NameId>,
) -> Result<Option<Saved>, Error> {
    let mut number = |max| reader.number(max);
    Ok(Some(match number(9)? {
        0 => return Ok(None),
        1 => {
            let (at, rate) = (number(MAX_TIME)?, number(MAX_AMOUNT)?);
            let level = Level {
                rate,
                units: number(u64::MAX)?,
                fraction: number(WINDOW.end().as_nanos() as u64)?,
            };
            if rate == 0 {
                return Err(corrupt("a level has no rate"));
            }
            Saved::Level { level, at }
        }
        2 => {
            let mut window = || match number(u64::MAX)? {
                0 => Ok::<_, Error>(SavedWindow::default()),
                end => Ok(SavedWindow {
                    end,
                    count: number(MAX_COUNT)?,
                    sealed: number(1)? == 1,
                    mark: number(MAX_MARK.into())? as u8,
                }),
            };
            Saved::Windows([window()?, window()?])
        }
        3 => {
            // The list grows as entries are really read, whatever their count claims.
            let (mark, mut entries, mut at) = (number(MAX_MARK.into())? as u8, Vec::new(), 0);
            for _ in 0..number(u32::MAX.into())? {
                at += number(MAX_TIME - at)?;
                entries.push((at, number(u32::MAX.into())? as u32));
            }
            Saved::Log { entries, mark }
        }
        4 => Saved::Last { at: number(MAX_TIME)? },
        5 => Saved::Held { count: number(MAX_COUNT)?, mark: number(MAX_MARK.into())? as u8 },
        6 => {
            let (plan, next, from) =
                (plan_numbered(number(plans)?), plan_numbered(number(plans)?), number(MAX_TIME)?);
            Saved::Assignment(Assignment { plan, pending: next.map(|next| (next, from)) })
        }
        8 => Saved::Closed { until: number(MAX_TIME)? },
        9 => Saved::Anchor(number(MAX_TIME / 1_000_000_000)?),
        _ => match (number(UNLIMITED)?, number(MAX_TIME)?) {
            (max @ (..=MAX_AMOUNT | UNLIMITED), until) => Saved::Override(Override { max, until }),
            _ => return Err(corrupt("an override is out of range")),
        },
    }))
}
