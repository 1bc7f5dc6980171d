//! This server's callers who wait, by the limit and key that holds them up.

use super::job::Budget;
use crate::denied::Denied;
use crate::report::Usage;
use parking_lot::Mutex;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::sync::Notify;

/// A caller's place in the order of arrival. It keeps that from line to line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(super) struct Lines {
    lines: Mutex<HashMap<Budget, Line, ahash::RandomState>>,
    tickets: AtomicU64,
}

struct Line {
    /// Never empty. Each is notified when it comes to be first.
    callers: BTreeMap<Ticket, Arc<Notify>>,
    /// What its first caller was last told.
    denial: (Denied, Usage),
}

/// A place in a line. Dropping it gives the place up.
pub(super) struct Place<'a> {
    lines: &'a Lines,
    pub(super) budget: Budget,
    ticket: Ticket,
    came_first: Arc<Notify>,
}

impl Lines {
    pub(super) fn next_ticket(&self) -> Ticket {
        // Relaxed: it has no partner, since a ticket publishes nothing.
        Ticket(self.tickets.fetch_add(1, Relaxed))
    }

    /// The first of these budgets that callers wait for, and what they were told.
    pub(super) fn find(
        &self,
        mut budgets: impl Iterator<Item = Budget>,
    ) -> Option<(Budget, (Denied, Usage))> {
        let lines = self.lines.lock();
        budgets.find_map(|budget| Some((budget, lines.get(&budget)?.denial.clone())))
    }

    /// Takes the ticket's place, unless `most` callers wait already.
    pub(super) fn join(
        &self,
        budget: Budget,
        ticket: Ticket,
        most: usize,
        denial: &(Denied, Usage),
    ) -> Option<Place<'_>> {
        let mut lines = self.lines.lock();
        (lines.get(&budget).map_or(0, |line| line.callers.len()) < most).then_some(())?;
        let new = || Line { callers: BTreeMap::new(), denial: denial.clone() };
        let came_first = Arc::<Notify>::default();
        lines.entry(budget).or_insert_with(new).callers.insert(ticket, Arc::clone(&came_first));
        Some(Place { lines: self, budget, ticket, came_first })
    }
}

impl Place<'_> {
    fn in_line<T>(&self, visit: impl FnOnce(&mut Line) -> T) -> T {
        visit(self.lines.lines.lock().get_mut(&self.budget).expect("a place keeps its line"))
    }

    /// It can cease to be, when an earlier caller comes from another line.
    pub(super) fn is_first(&self) -> bool {
        self.in_line(|line| line.callers.keys().next() == Some(&self.ticket))
    }

    pub(super) async fn until_first(&self) {
        while !self.is_first() {
            self.came_first.notified().await;
        }
    }

    pub(super) fn denied(&self) -> Denied {
        self.in_line(|line| line.denial.0)
    }

    pub(super) fn set_denial(&self, denial: (Denied, Usage)) {
        self.in_line(|line| line.denial = denial);
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut lines = self.lines.lines.lock();
        let Some(Line { callers, .. }) = lines.get_mut(&self.budget) else { return };
        callers.remove(&self.ticket);
        match callers.first_key_value() {
            None => drop(lines.remove(&self.budget)),
            Some((&first, next)) if first > self.ticket => {
                // A waker must not run under the lock.
                let next = Arc::clone(next);
                drop(lines);
                next.notify_one();
            }
            Some(_) => {}
        }
    }
}
