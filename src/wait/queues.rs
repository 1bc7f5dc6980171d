//! Who waits behind whom. Nothing here locks, reads a clock or decides a request.
//!
//! Each limit and key has a queue, in order of arrival, and a waiter stands in the one that holds it
//! up. Only the first in a queue watches that limit. The next is woken when it comes to be first.
//!
//! Two limits can take turns in holding up the same crowd, as a rate and a permit do. So waiters who
//! share their crowded limits form a group, which follows its first member from queue to queue in
//! one move.

use super::needs::{Need, Needs, QueueId};
use crate::denied::Denied;
use smallvec::SmallVec;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::task::Waker;

/// A waiter's place in the order of arrival.
pub(super) type Ticket = u64;

/// The queues that every member of a group needs.
type GroupId = SmallVec<[QueueId; 3]>;

#[derive(Default)]
pub(super) struct Queues {
    queues: BTreeMap<QueueId, Queue>,
    groups: BTreeMap<GroupId, Group>,
    waiters: BTreeMap<Ticket, Box<Entry>>,
    by_account: BTreeSet<(QueueId, Ticket)>,
    tickets: Ticket,
    /// The queues that the edit in hand has touched, and who was first in each before it.
    touched: SmallVec<[(QueueId, Option<Ticket>); 4]>,
    /// To be woken once the lock is released.
    pub(super) woken: SmallVec<[Waker; 4]>,
}

#[derive(Default)]
struct Queue {
    /// The first member of each group that stands here.
    groups: BTreeSet<Ticket>,
    /// All who need this limit and key, wherever they stand.
    needed: Demand,
    /// Those whom `Wait::queue` and the forecast count here.
    counted: Demand,
}

struct Group {
    queue: QueueId,
    members: BTreeSet<Ticket>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    pub(super) waiters: usize,
    pub(super) units: u128,
}

/// What a waiter found at its last turn.
pub(super) struct Place {
    pub(super) needs: Needs,
    pub(super) account: Option<QueueId>,
    pub(super) plan: usize,
    pub(super) held_by: QueueId,
    pub(super) counted_in: Need,
    pub(super) denied: Denied,
}

pub(super) struct Entry {
    pub(super) place: Place,
    group: GroupId,
    /// `None` once it is woken.
    waker: Option<Waker>,
    /// The elapsed time at which it came to be first, had every timer been on time.
    pub(super) first_since: Option<u64>,
}

impl Demand {
    fn add(&mut self, need: Need) {
        self.waiters += 1;
        self.units += u128::from(need.units);
    }

    fn remove(&mut self, need: Need) {
        self.waiters -= 1;
        self.units -= u128::from(need.units);
    }
}

impl Queues {
    pub(super) fn next_ticket(&mut self) -> Ticket {
        self.tickets += 1;
        self.tickets
    }

    pub(super) fn entry(&self, ticket: Ticket) -> Option<&Entry> {
        self.waiters.get(&ticket).map(|entry| &**entry)
    }

    pub(super) fn first(&self, queue: QueueId) -> Option<Ticket> {
        self.queues.get(&queue)?.groups.first().copied()
    }

    /// The queue and the ticket of the earliest waiter whom `ticket` must let go first.
    pub(super) fn ahead(&self, needs: &Needs, ticket: Ticket) -> Option<(QueueId, Ticket)> {
        let firsts = needs.iter().filter_map(|need| Some((need.queue, self.first(need.queue)?)));
        firsts.filter(|&(_, first)| first < ticket).min_by_key(|&(_, first)| first)
    }

    pub(super) fn needed(&self, queue: QueueId) -> Demand {
        self.queues.get(&queue).map(|queue| queue.needed).unwrap_or_default()
    }

    pub(super) fn counted(&self, queue: QueueId) -> Demand {
        self.queues.get(&queue).map(|queue| queue.counted).unwrap_or_default()
    }

    /// Puts a waiter in its place, and wakes those who come to be first by it.
    pub(super) fn stand(&mut self, ticket: Ticket, place: Place, waker: &Waker, since: u64) {
        self.remove(ticket, Some(place.held_by));
        for &need in &place.needs {
            self.edit(need.queue, |queue| queue.needed.add(need));
        }
        self.edit(place.counted_in.queue, |queue| queue.counted.add(place.counted_in));
        self.by_account.extend(place.account.map(|account| (account, ticket)));

        let group = self.group_for(&place);
        self.edit_group(&group, place.held_by, |group| {
            group.members.insert(ticket);
            if group.members.first() == Some(&ticket) {
                group.queue = place.held_by;
            }
        });
        let entry = Entry { place, group, waker: None, first_since: None };
        self.waiters.insert(ticket, Box::new(entry));
        self.wake_new_firsts(Some(since), |_, _| false);
        self.set_waker(ticket, waker);
    }

    /// Gives up a place, and wakes who comes to be first, unless `is_stuck` says that it is no use.
    pub(super) fn leave(
        &mut self,
        ticket: Ticket,
        since: Option<u64>,
        is_stuck: impl Fn(QueueId, &Place) -> bool,
    ) {
        self.remove(ticket, None);
        self.wake_new_firsts(since, is_stuck);
    }

    /// Comes before any edit of a waiter. A waker may own another waiter, so it must be dropped
    /// after the lock.
    pub(super) fn take_waker(&mut self, ticket: Ticket) -> Option<Waker> {
        self.waiters.get_mut(&ticket)?.waker.take()
    }

    pub(super) fn set_waker(&mut self, ticket: Ticket, waker: &Waker) {
        if let Some(entry) = self.waiters.get_mut(&ticket) {
            (entry.waker, entry.first_since) = (Some(waker.clone()), None);
        }
    }

    pub(super) fn wake_firsts(&mut self, queues: RangeInclusive<QueueId>) {
        let firsts = self.queues.range(queues).filter_map(|(_, queue)| queue.groups.first());
        self.woken.extend(firsts.filter_map(|first| self.waiters.get_mut(first)?.waker.take()));
    }

    pub(super) fn wake_account(&mut self, account: QueueId) {
        let tickets = self.by_account.range((account, 0)..=(account, Ticket::MAX));
        self.woken
            .extend(tickets.filter_map(|(_, ticket)| self.waiters.get_mut(ticket)?.waker.take()));
    }

    pub(super) fn wake_all(&mut self) {
        self.woken.extend(self.waiters.values_mut().filter_map(|entry| entry.waker.take()));
    }

    /// The queue that holds a waiter up, and those of its others that are about as crowded, or more.
    fn group_for(&self, place: &Place) -> GroupId {
        let queues = || place.needs.iter().map(|need| need.queue);
        if !queues().any(|queue| queue == place.held_by) {
            return GroupId::from_slice(&[place.held_by]);
        }
        let crowd = self.needed(place.held_by).waiters;
        queues().filter(|&queue| 2 * self.needed(queue).waiters > crowd).collect()
    }

    /// If the waiter led its group and moves to a queue that they all need, they move there too.
    fn remove(&mut self, ticket: Ticket, moves_to: Option<QueueId>) {
        let Some(entry) = self.waiters.remove(&ticket) else { return };
        let place = &entry.place;
        self.edit_group(&entry.group, place.held_by, |group| {
            let follows = |queue: &QueueId| {
                group.members.first() == Some(&ticket) && entry.group.contains(queue)
            };
            group.queue = moves_to.filter(follows).unwrap_or(group.queue);
            group.members.remove(&ticket);
        });
        for &need in &place.needs {
            self.edit(need.queue, |queue| queue.needed.remove(need));
        }
        self.edit(place.counted_in.queue, |queue| queue.counted.remove(place.counted_in));
        place.account.inspect(|&account| _ = self.by_account.remove(&(account, ticket)));
    }

    /// A queue is kept only while someone needs it.
    fn edit(&mut self, id: QueueId, change: impl FnOnce(&mut Queue)) {
        let queue = self.queues.entry(id).or_default();
        change(queue);
        if queue.groups.is_empty() && queue.needed.waiters + queue.counted.waiters == 0 {
            self.queues.remove(&id);
        }
    }

    /// Takes a group out of its queue, changes it and puts it back. A new one starts in `queue`.
    fn edit_group(&mut self, id: &GroupId, queue: QueueId, change: impl FnOnce(&mut Group)) {
        let new = || Group { queue, members: BTreeSet::new() };
        let group = self.groups.entry(id.clone()).or_insert_with(new);
        let standing = |group: &Group| Some((group.queue, *group.members.first()?));
        let before = standing(group);
        change(group);
        let after = standing(group);
        if after.is_none() {
            self.groups.remove(id);
        }
        if before == after {
            return;
        }
        for (queue, _) in before.into_iter().chain(after) {
            if self.touched.iter().all(|&(touched, _)| touched != queue) {
                self.touched.push((queue, self.first(queue)));
            }
        }
        before.inspect(|(queue, first)| self.edit(*queue, |queue| _ = queue.groups.remove(first)));
        after.inspect(|(queue, first)| self.edit(*queue, |queue| _ = queue.groups.insert(*first)));
    }

    fn wake_new_firsts(&mut self, since: Option<u64>, is_stuck: impl Fn(QueueId, &Place) -> bool) {
        for (queue, before) in std::mem::take(&mut self.touched) {
            if let Some(first) = self.first(queue).filter(|&first| Some(first) != before)
                && let Some(entry) = self.waiters.get_mut(&first)
                && !is_stuck(queue, &entry.place)
            {
                entry.first_since = since;
                self.woken.extend(entry.waker.take());
            }
        }
    }
}
