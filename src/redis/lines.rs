//! This server's callers who wait, by the limit and key that holds them up.

use super::job::Budget;
use crate::denied::Denied;
use crate::report::Usage;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Lines(Mutex<HashMap<Budget, Arc<Line>, ahash::RandomState>>);

pub(super) struct Line {
    /// Its first caller holds this. Tokio's mutex serves the others in order of arrival.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// What its first caller was last told.
    pub(super) denial: Mutex<(Denied, Usage)>,
}

/// A place in a line. Dropping it gives the place up.
pub(super) struct Place<'a> {
    lines: &'a Lines,
    pub(super) budget: Budget,
    /// `None` only while it is dropped.
    line: Option<Arc<Line>>,
}

impl Lines {
    /// The first of these budgets that callers wait for, and what they were told.
    pub(super) fn find(
        &self,
        mut budgets: impl Iterator<Item = Budget>,
    ) -> Option<(Budget, (Denied, Usage))> {
        let lines = self.0.lock();
        budgets.find_map(|budget| Some((budget, lines.get(&budget)?.denial.lock().clone())))
    }

    /// Takes the last place, unless `most` callers wait already.
    pub(super) fn join(
        &self,
        budget: Budget,
        most: usize,
        denial: &(Denied, Usage),
    ) -> Option<Place<'_>> {
        let mut lines = self.0.lock();
        // The map has one reference, and each place another. They change only under its lock.
        (lines.get(&budget).map_or(0, |line| Arc::strong_count(line) - 1) < most).then_some(())?;
        let new = || {
            Arc::new(Line { turn: tokio::sync::Mutex::new(()), denial: Mutex::new(denial.clone()) })
        };
        Some(Place {
            lines: self,
            budget,
            line: Some(Arc::clone(lines.entry(budget).or_insert_with(new))),
        })
    }
}

impl Place<'_> {
    pub(super) fn line(&self) -> &Line {
        self.line.as_ref().expect("a place has its line until it is dropped")
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut lines = self.lines.0.lock();
        if self.line.take().is_some_and(|line| Arc::strong_count(&line) == 2) {
            lines.remove(&self.budget);
        }
    }
}
