//! Who waits behind whom. Nothing here locks, reads a clock or decides a request.
//!
//! Each limit and key has a queue, in order of arrival, and a waiter stands in the one that holds it
//! up. Only the first in a queue watches that limit. The next is woken when it comes to be first.
//!
//! Two limits can take turns in holding up the same waiters, as a rate and a permit do. So waiters
//! who share their busiest limits form a group, which follows its first member from queue to queue
//! in one move, and takes its demand along.

use super::needs::{Need, Needs, QueueId};
use crate::denied::Denied;
use smallvec::{SmallVec, smallvec};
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
    /// What `Wait::queue` and the forecast count, by the limit that it is counted at and the queue
    /// that it stands in.
    counted: BTreeMap<(QueueId, QueueId), Demand>,
    by_interest: BTreeSet<(QueueId, Interest, Ticket)>,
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
}

struct Group {
    queue: QueueId,
    members: BTreeSet<Ticket>,
    /// The members' demand at each queue of the group's id.
    counted: SmallVec<[Demand; 3]>,
}

/// Why a waiter may have to be woken for a queue that it does not stand in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Interest {
    /// Each change of this account or limit may admit it.
    Watches,
    /// It needs the limit.
    Needs,
    /// It needs the limit, but its group would not take it there. So it is woken when the limit
    /// holds up another, to find its own place. That is done once, to keep the time linear.
    NeedsAlone,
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
    /// The limit that can never admit it, if it waits for another plan.
    pub(super) too_small: Option<QueueId>,
    pub(super) plan: usize,
    pub(super) held_by: QueueId,
    pub(super) counted_in: Need,
    pub(super) denied: Denied,
}

pub(super) struct Entry {
    pub(super) place: Place,
    group: GroupId,
    /// Whether it has been woken for `Interest::NeedsAlone`.
    was_rechecked: bool,
    /// `None` once it is woken.
    waker: Option<Waker>,
    /// The elapsed time at which it came to be first, had every timer been on time.
    pub(super) first_since: Option<u64>,
}

impl Demand {
    fn of(need: Need) -> Self {
        Self { waiters: 1, units: need.units.into() }
    }

    fn add(&mut self, other: Self) {
        self.waiters += other.waiters;
        self.units += other.units;
    }

    fn remove(&mut self, other: Self) {
        self.waiters -= other.waiters;
        self.units -= other.units;
    }
}

/// `Demand::add` or `Demand::remove`.
type Count = fn(&mut Demand, Demand);

impl Entry {
    fn interests(&self) -> impl Iterator<Item = (QueueId, Interest)> {
        let Place { account, too_small, needs, .. } = &self.place;
        let needs = needs.iter().filter(|_| too_small.is_none()).map(|&Need { queue, .. }| {
            let is_alone = !self.was_rechecked && !self.group.contains(&queue);
            (queue, if is_alone { Interest::NeedsAlone } else { Interest::Needs })
        });
        account.iter().chain(too_small).map(|&queue| (queue, Interest::Watches)).chain(needs)
    }

    /// Where in the group's id it is counted. If nowhere, its count stays when the group moves.
    fn counted_with_group(&self) -> Option<usize> {
        self.group.iter().position(|&queue| queue == self.place.counted_in.queue)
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

    /// Those who are counted at one limit, and stand in the queue of that or another.
    pub(super) fn counted(&self, at: QueueId, standing_in: QueueId) -> Demand {
        self.counted.get(&(at, standing_in)).copied().unwrap_or_default()
    }

    /// Puts a waiter in its place, and wakes those who come to be first by it.
    pub(super) fn stand(&mut self, ticket: Ticket, place: Place, waker: &Waker, since: u64) {
        let was_rechecked = self.entry(ticket).is_some_and(|entry| entry.was_rechecked);
        let (held_by, demand) = (place.held_by, Demand::of(place.counted_in));
        self.remove(ticket, Some(held_by));
        for &need in &place.needs {
            self.edit(need.queue, |queue| queue.needed.add(Demand::of(need)));
        }

        let group = self.group_for(&place);
        let entry = Entry { place, group, was_rechecked, waker: None, first_since: None };
        self.edit_group(&entry.group, held_by, |group| {
            group.members.insert(ticket);
            entry.counted_with_group().inspect(|&at| group.counted[at].add(demand));
            if group.members.first() == Some(&ticket) {
                group.queue = held_by;
            }
        });
        self.count_alone(&entry, Demand::add);
        self.by_interest.extend(entry.interests().map(|(queue, why)| (queue, why, ticket)));
        self.waiters.insert(ticket, Box::new(entry));
        self.wake_new_firsts(Some(since), |_, _| false);
        if self.first(held_by) == Some(ticket) {
            self.recheck(held_by);
        }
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

    pub(super) fn wake_watchers(&mut self, queue: QueueId) {
        let watchers: Vec<_> = self.interested(queue, Interest::Watches).collect();
        watchers.into_iter().for_each(|ticket| self.wake(ticket));
    }

    /// Wakes the earliest waiter who needs a limit, wherever it stands. If the limit now holds it
    /// up, the others follow it there.
    pub(super) fn wake_earliest(&mut self, queue: QueueId) {
        let earliest =
            [Interest::Needs, Interest::NeedsAlone].map(|why| self.interested(queue, why).next());
        earliest.into_iter().flatten().min().inspect(|&ticket| self.wake(ticket));
    }

    pub(super) fn wake_all(&mut self) {
        self.woken.extend(self.waiters.values_mut().filter_map(|entry| entry.waker.take()));
    }

    fn wake(&mut self, ticket: Ticket) {
        self.woken.extend(self.waiters.get_mut(&ticket).and_then(|entry| entry.waker.take()));
    }

    fn interested(&self, queue: QueueId, why: Interest) -> impl Iterator<Item = Ticket> {
        let all = self.by_interest.range((queue, why, 0)..=(queue, why, Ticket::MAX));
        all.map(|&(_, _, ticket)| ticket)
    }

    /// Wakes those whom no group would bring to this queue.
    fn recheck(&mut self, queue: QueueId) {
        for ticket in self.interested(queue, Interest::NeedsAlone).collect::<Vec<_>>() {
            let Some(entry) = self.waiters.get_mut(&ticket) else { continue };
            for (queue, why) in entry.interests() {
                self.by_interest.remove(&(queue, why, ticket));
            }
            entry.was_rechecked = true;
            self.by_interest.extend(entry.interests().map(|(queue, why)| (queue, why, ticket)));
            self.woken.extend(entry.waker.take());
        }
    }

    /// The queue that holds a waiter up, and those of its others that are about as busy, or more.
    fn group_for(&self, place: &Place) -> GroupId {
        let queues = || place.needs.iter().map(|need| need.queue);
        if !queues().any(|queue| queue == place.held_by) {
            return GroupId::from_slice(&[place.held_by]);
        }
        let waiters = self.needed(place.held_by).waiters;
        queues().filter(|&queue| 2 * self.needed(queue).waiters > waiters).collect()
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
            let demand = Demand::of(place.counted_in);
            entry.counted_with_group().inspect(|&at| group.counted[at].remove(demand));
        });
        for &need in &place.needs {
            self.edit(need.queue, |queue| queue.needed.remove(Demand::of(need)));
        }
        self.count_alone(&entry, Demand::remove);
        for (queue, why) in entry.interests() {
            self.by_interest.remove(&(queue, why, ticket));
        }
    }

    fn count_alone(&mut self, entry: &Entry, count: Count) {
        if entry.counted_with_group().is_none() {
            let need = entry.place.counted_in;
            self.count(need.queue, need.queue, Demand::of(need), count);
        }
    }

    fn count(&mut self, at: QueueId, standing_in: QueueId, demand: Demand, count: Count) {
        if demand.waiters == 0 {
            return;
        }
        let counted = self.counted.entry((at, standing_in)).or_default();
        count(counted, demand);
        if counted.waiters == 0 {
            self.counted.remove(&(at, standing_in));
        }
    }

    /// A queue is kept only while someone needs it.
    fn edit(&mut self, id: QueueId, change: impl FnOnce(&mut Queue)) {
        let queue = self.queues.entry(id).or_default();
        change(queue);
        if queue.groups.is_empty() && queue.needed.waiters == 0 {
            self.queues.remove(&id);
        }
    }

    /// Takes a group out of its queue, changes it and puts it back. A new one starts in `queue`.
    fn edit_group(&mut self, id: &GroupId, queue: QueueId, change: impl FnOnce(&mut Group)) {
        let counted = smallvec![Demand::default(); id.len()];
        let new = || Group { queue, members: BTreeSet::new(), counted };
        let group = self.groups.entry(id.clone()).or_insert_with(new);
        let standing = |group: &Group| Some((group.queue, *group.members.first()?));
        let (before, from, old) = (standing(group), group.queue, group.counted.clone());
        change(group);
        let (after, to, new) = (standing(group), group.queue, group.counted.clone());
        for ((&at, old), new) in id.iter().zip(old).zip(new) {
            self.count(at, to, new, Demand::add);
            self.count(at, from, old, Demand::remove);
        }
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
