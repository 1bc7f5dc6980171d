//! Puts lines in order of time, holding few of them at once.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

/// Where a line belongs: by its time, and else as it was logged.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    /// Nanoseconds since the Unix epoch.
    pub(super) at: u64,
    pub(super) input: usize,
    pub(super) line: u64,
}

pub(super) struct Sorter<T> {
    waiting: BinaryHeap<Waiting<T>>,
    bytes: usize,
    max_bytes: usize,
}

struct Waiting<T> {
    position: Position,
    bytes: usize,
    item: T,
}

impl<T> Sorter<T> {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self { waiting: BinaryHeap::new(), bytes: 0, max_bytes }
    }

    /// Adds an item that owns `bytes` outside itself.
    pub(super) fn push(&mut self, position: Position, item: T, bytes: usize) {
        /// What an allocator adds to a small block.
        const OVERHEAD: usize = 16;
        let bytes = bytes + OVERHEAD + size_of::<Waiting<T>>();
        self.bytes += bytes;
        self.waiting.push(Waiting { position, bytes, item });
    }

    /// The earliest item, if it is from before `horizon` or if too many are waiting.
    pub(super) fn pop(&mut self, horizon: u64) -> Option<(Position, T)> {
        if self.waiting.peek()?.position.at >= horizon && self.bytes <= self.max_bytes {
            return None;
        }
        let Waiting { position, bytes, item } = self.waiting.pop()?;
        self.bytes -= bytes;
        Some((position, item))
    }
}

// The earliest is the greatest, which a heap gives first.
impl<T> Ord for Waiting<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.position.cmp(&self.position)
    }
}

impl<T> PartialOrd for Waiting<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Waiting<T> {
    fn eq(&self, other: &Self) -> bool {
        self.position == other.position
    }
}

impl<T> Eq for Waiting<T> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_lets_the_earliest_go_when_it_is_full() {
        let mut sorter = Sorter::new(3_500);
        let mut released = Vec::new();
        for at in [5, 3, 9, 4, 1, 7] {
            sorter.push(Position { at, ..Position::default() }, (), 1_000);
            released.extend(sorter.pop(0).map(|(position, ())| position.at));
        }
        assert_eq!(released, [3, 1, 4]);
    }
}
