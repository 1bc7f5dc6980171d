//! The tree's answers, worked out ahead, so that a resolved path takes one look-up a segment.
//!
//! A state stands for all the nodes that the segments so far can have led to. A path that meets a
//! partial wildcard is left to the tree, and so is one past what a bounded effort could prepare.

use super::method::Methods;
use super::path::Segments;
use super::tree::{Ends, NodeId, ROOT, Rank, Tree};
use std::collections::HashMap;

/// A place in `Automaton::states`.
type StateId = u32;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Automaton {
    states: Vec<State>,
    /// A hash table with open addressing. Its size is a power of 2, and it is at most a quarter full.
    edges: Vec<Option<Edge>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct State {
    /// Where a segment with no edge leads. `None` if no further segment can change the answer.
    otherwise: Option<StateId>,
    /// `None` if the tree has to be asked.
    ends: Option<Ends>,
}

#[derive(Clone, Debug, PartialEq)]
struct Edge {
    from: StateId,
    to: StateId,
    digest: Digest,
    text: Box<[u8]>,
}

/// A segment in two words, which tell apart any two below 16 bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Digest(u64, u64);

const ONES: u64 = u64::from_ne_bytes([1; 8]);
const SLASHES: u64 = ONES * b'/' as u64;

#[inline]
fn mix(word: u64) -> u64 {
    let product = u128::from(word) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

/// The word that ends where `text` does, with each slash as a zero byte.
#[inline]
fn last_word(text: &[u8]) -> u64 {
    let short = || text.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56);
    text.last_chunk().map_or_else(short, |&last| u64::from_le_bytes(last)) ^ SLASHES
}

/// The digest and the length of the first segment of `text`, whose `last_word` is `last`.
#[inline]
fn first_segment(mut text: &[u8], last: u64) -> (Digest, usize) {
    let (mut earlier, mut length) = (0, 0);
    loop {
        // What is past the end reads as slashes.
        let (word, rest) = match text.split_first_chunk() {
            Some((&word, rest)) => (u64::from_le_bytes(word) ^ SLASHES, rest),
            None => (last >> 8 >> (56 - 8 * text.len()), text),
        };
        // The lowest bit of this is the top one of the first zero byte.
        let zeros = word.wrapping_sub(ONES) & !word & (ONES << 7);
        if zeros != 0 {
            let digest = Digest(earlier, word & (zeros ^ (zeros - 1)));
            return (digest, length + zeros.trailing_zeros() as usize / 8);
        }
        (earlier, length, text) = (mix(earlier) ^ word, length + 8, rest);
    }
}

impl Digest {
    #[inline]
    fn hash(self, from: StateId) -> usize {
        mix(self.0.rotate_left(29) ^ self.1.wrapping_add(u64::from(from) << 35)) as usize
    }
}

impl Automaton {
    pub(super) fn new(tree: &Tree) -> Self {
        let effort_left = 16 * tree.size().min(50_000) + 4_096;
        let mut draft =
            Draft { tree, sets: Vec::new(), ids: HashMap::new(), edges: Vec::new(), effort_left };
        draft.state_of(vec![ROOT]);
        let mut states = Vec::new();
        while states.len() < draft.sets.len() {
            states.push(draft.expand(states.len() as StateId).unwrap_or_default());
        }
        let mut edges = vec![None; (4 * draft.edges.len()).next_power_of_two()];
        let mask = edges.len() - 1;
        for edge in draft.edges {
            let mut slot = edge.digest.hash(edge.from);
            while edges[slot & mask].is_some() {
                slot = slot.wrapping_add(1);
            }
            edges[slot & mask] = Some(edge);
        }
        Self { states, edges }
    }

    /// What `Tree::first_match` gives for a resolved path, or `None` if the tree has to be asked.
    #[inline]
    pub(super) fn first_match(&self, method: Methods, path: Segments<'_>) -> Option<Option<Rank>> {
        let path = path.bytes();
        let (last, mut id, mut rest) = (last_word(path), 0, path);
        loop {
            let state = &self.states[id as usize];
            let (Some(otherwise), [_slash, text @ ..]) = (state.otherwise, rest) else {
                return Some(state.ends.as_ref()?.first_for(method));
            };
            let (digest, length) = first_segment(text, last);
            let segment;
            (segment, rest) = text.split_at(length);
            id = self.follow(id, digest, segment).unwrap_or(otherwise);
        }
    }

    #[inline]
    fn follow(&self, from: StateId, digest: Digest, text: &[u8]) -> Option<StateId> {
        let (mut slot, mask) = (digest.hash(from), self.edges.len().checked_sub(1)?);
        loop {
            let edge = self.edges[slot & mask].as_ref()?;
            if edge.digest == digest
                && edge.from == from
                && ((edge.text.len() | text.len()) < 16 || *edge.text == *text)
            {
                return Some(edge.to);
            }
            slot = slot.wrapping_add(1);
        }
    }
}

struct Draft<'a> {
    tree: &'a Tree,
    /// The nodes of each state, in order.
    sets: Vec<Vec<NodeId>>,
    ids: HashMap<Vec<NodeId>, StateId>,
    edges: Vec<Edge>,
    effort_left: usize,
}

impl Draft<'_> {
    /// The state for these nodes, and for each `**` after one, which may take no segment.
    fn state_of(&mut self, mut nodes: Vec<NodeId>) -> StateId {
        nodes.extend(nodes.clone().into_iter().filter_map(|id| self.tree.node(id).many));
        nodes.sort_unstable();
        nodes.dedup();
        *self.ids.entry(nodes).or_insert_with_key(|nodes| {
            self.sets.push(nodes.clone());
            self.sets.len() as StateId - 1
        })
    }

    fn expand(&mut self, from: StateId) -> Option<State> {
        let (tree, set) = (self.tree, std::mem::take(&mut self.sets[from as usize]));
        let nodes = || set.iter().map(|&id| tree.node(id));
        if nodes().any(|node| !node.globs.is_empty()) {
            return None;
        }
        let edges: usize = nodes().map(|node| node.literals.len()).sum();
        self.effort_left = self.effort_left.checked_sub((edges + 1).saturating_mul(set.len()))?;

        let staying = set.iter().copied().filter(|&id| tree.node(id).is_many);
        let for_any: Vec<NodeId> = staying.chain(nodes().filter_map(|node| node.any)).collect();
        let mut texts: Vec<_> =
            nodes().flat_map(|node| &node.literals).map(|(text, _)| text).collect();
        texts.sort_unstable();
        texts.dedup();
        let has_edges = !texts.is_empty();
        for text in texts {
            let reached = nodes().filter_map(|node| node.literal(text)).chain(for_any.clone());
            let (to, (digest, _)) =
                (self.state_of(reached.collect()), first_segment(text, last_word(text)));
            self.edges.push(Edge { from, to, digest, text: text.clone() });
        }
        let otherwise = Some(self.state_of(for_any)).filter(|&to| to != from || has_edges);

        let mut all: Vec<_> = nodes().flat_map(|node| node.ends.0.iter().copied()).collect();
        all.sort_unstable_by_key(|&(rank, _)| rank);
        let mut ends = Ends::default();
        all.into_iter().for_each(|(rank, methods)| ends.push(rank, methods));
        Some(State { otherwise, ends: Some(ends) })
    }
}
