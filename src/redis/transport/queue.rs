//! The rows that wait for one primary, and whether it can take them.

use super::call::Entry;
use super::failure::Cause;
use crate::redis::health::unavailable;
use parking_lot::Mutex;
use redis::ConnectionAddr;
use std::collections::VecDeque;
use tokio::sync::Notify;

/// Redis does nothing else while a script runs, so a call takes no more rows than this.
const MAX_ROWS: usize = 32;
/// With so many calls on their way, a row waits for one to return, or for enough to fill a call.
const EAGER_CALLS: usize = 4;
/// Bounds the memory of what is owed to a Redis that stays down.
const MAX_OWED: usize = 50_000;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum State {
    Up,
    /// Not for long yet, so requests wait. It has the cause, once there is one.
    Connecting(Option<Cause>),
    /// Requests fail at once.
    Down(Cause),
}

pub(super) struct Queue {
    inner: Mutex<Inner>,
    /// Wakes the shard's task.
    pub(super) changed: Notify,
}

struct Inner {
    entries: VecDeque<Entry>,
    state: State,
    /// `None` until the primary is found.
    address: Option<ConnectionAddr>,
    /// The engine is gone, or the node has no slots any more.
    is_closed: bool,
}

impl Queue {
    pub(super) fn new(address: Option<ConnectionAddr>) -> Self {
        let state = State::Connecting(None);
        let inner = Inner { entries: VecDeque::new(), state, address, is_closed: false };
        Self { inner: Mutex::new(inner), changed: Notify::new() }
    }

    pub(super) fn push(&self, mut entry: Entry) {
        let mut inner = self.inner.lock();
        if let State::Down(cause) = &inner.state {
            entry.answer(Err(unavailable(cause)));
            if !entry.is_owed || inner.entries.len() >= MAX_OWED {
                return;
            }
        }
        inner.entries.push_back(entry);
        drop(inner);
        self.changed.notify_one();
    }

    /// The rows of the next call, if it is time for one with so many on their way.
    pub(super) fn take(&self, calls: usize, is_cluster: bool) -> Option<Vec<Entry>> {
        let entries = &mut self.inner.lock().entries;
        // A call keeps to one slot of a cluster, which few rows would share.
        if !is_cluster && calls >= EAGER_CALLS && entries.len() < MAX_ROWS {
            return None;
        }
        let mut taken: Vec<Entry> = Vec::new();
        while let Some(next) = entries.front()
            && taken.len() < MAX_ROWS
            && taken.first().is_none_or(|first| !is_cluster || first.row.stem == next.row.stem)
        {
            taken.extend(entries.pop_front().filter(Entry::is_wanted));
        }
        Some(taken).filter(|taken| !taken.is_empty())
    }

    pub(super) fn state(&self) -> State {
        self.inner.lock().state.clone()
    }

    /// Going down fails the rows that wait, and keeps those that are owed.
    pub(super) fn set_state(&self, state: State) {
        let inner = &mut *self.inner.lock();
        if let (State::Down(cause), State::Up | State::Connecting(_)) = (&state, &inner.state) {
            inner.entries.retain_mut(|entry| {
                entry.answer(Err(unavailable(cause)));
                entry.is_owed
            });
        }
        inner.state = state;
    }

    pub(super) fn address(&self) -> Option<ConnectionAddr> {
        self.inner.lock().address.clone()
    }

    pub(super) fn is_at(&self, address: &ConnectionAddr) -> bool {
        self.inner.lock().address.as_ref() == Some(address)
    }

    pub(super) fn move_to(&self, address: ConnectionAddr) {
        self.inner.lock().address = Some(address);
        self.changed.notify_one();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.inner.lock().is_closed
    }

    pub(super) fn close(&self) {
        self.inner.lock().is_closed = true;
        self.changed.notify_one();
    }
}
