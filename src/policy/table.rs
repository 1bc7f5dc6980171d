//! Shows a policy as its pricing page.

use super::duration::Short;
use super::spec::{Allowance, Shape, Spec};
use super::terms::{GLOBAL, Policy};
use crate::bounds::UNLIMITED;
use crate::limit::{Anchor, Counting};
use crate::name::Name;
use std::fmt;
use std::time::Duration;

const HEADINGS: [&str; 5] = ["limit", "kind", "window", "per", "unit"];

/// A table with a row for each limit and a column for each plan, then the buckets. It is for people
/// to read, and its layout may change.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let terms = &self.0;
        let plans = terms.plans.iter().map(|plan| plan.text());
        let mut rows =
            vec![HEADINGS.into_iter().chain(plans).chain([""]).map(String::from).collect()];
        rows.extend(terms.limits.iter().map(row));
        columns(f, &rows, HEADINGS.len()..HEADINGS.len() + terms.plans.len())?;
        f.write_str("\n\n")?;

        let mut rows = vec![vec!["bucket".to_owned(), "limits".to_owned()]];
        for bucket in &terms.buckets {
            let names: Vec<_> =
                bucket.limits.iter().map(|&at| terms.limits[at].name.text()).collect();
            let names = if names.is_empty() { "(exempt)".to_owned() } else { names.join(", ") };
            rows.push(vec![bucket.name.to_string(), names]);
        }
        columns(f, &rows, 0..0)
    }
}

fn columns(
    f: &mut fmt::Formatter<'_>,
    rows: &[Vec<String>],
    flush_right: std::ops::Range<usize>,
) -> fmt::Result {
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
    for (position, row) in rows.iter().enumerate() {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if flush_right.contains(&column) {
                format!("{cell:>width$}  ")
            } else {
                format!("{cell:width$}  ")
            }
        });
        let separator = if position == 0 { "" } else { "\n" };
        write!(f, "{separator}{}", cells.collect::<String>().trim_end())?;
    }
    Ok(())
}

fn row(limit: &Spec) -> Vec<String> {
    let window = match (limit.shape.window(), limit.shape.period()) {
        (Some(window), _) => short(window).to_string(),
        (_, Some(period)) => format!("{period:?}").to_lowercase(),
        _ => "-".to_owned(),
    };
    let no_subject = if limit.shape == Shape::Size { "-" } else { GLOBAL };
    let mut cells = vec![
        limit.name.to_string(),
        limit.shape.kind().to_string(),
        window,
        limit.subject.map_or(no_subject, Name::text).to_owned(),
        limit.unit.to_string(),
    ];
    cells.extend(limit.allowances.iter().map(allowance));
    cells.push(notes(limit));
    cells
}

fn allowance(allowance: &Allowance) -> String {
    match *allowance {
        Allowance { every: every @ 1.., .. } => format!("every {}", short(every)),
        Allowance { max, burst: Some(burst), .. } => {
            format!("{} (burst {})", amount(max), amount(burst))
        }
        Allowance { max, .. } => amount(max),
    }
}

fn notes(limit: &Spec) -> String {
    let of_kind = match &limit.shape {
        Shape::Fixed { boost: Some(boost), .. } => {
            Some(format!("x{} in the first {}", boost.times, short(boost.first)))
        }
        #[cfg(feature = "zones")]
        Shape::Calendar { zone: Some(zone), .. } => zone.0.iana_name().map(str::to_owned),
        Shape::Concurrency { max_hold: Some(hold) } => Some(format!("held up to {}", short(*hold))),
        _ => None,
    };
    let anchor = limit.anchor.map(|anchor| match anchor {
        Anchor::Billing => "from the billing anchor",
        Anchor::FirstRequest => "from the first request",
    });
    let counting = match limit.counting {
        Counting::All => None,
        Counting::Success => Some("counts successes"),
        Counting::Failure => Some("counts failures"),
    };
    let lockout = limit.lockout.map(|lockout| format!("locks out for {}", short(lockout)));
    let shadow = limit.shadow.then_some("shadow");
    let notes = [of_kind.as_deref(), anchor, counting, lockout.as_deref(), shadow];
    notes.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn amount(amount: u64) -> String {
    match amount {
        UNLIMITED => "unlimited".to_owned(),
        ..1_000 => amount.to_string(),
        _ => format!("{},{:03}", self::amount(amount / 1_000), amount % 1_000),
    }
}

fn short(nanos: u64) -> Short {
    Short(Duration::from_nanos(nanos))
}
