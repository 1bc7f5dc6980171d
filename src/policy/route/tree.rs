//! Matches a path against many patterns at once.
//!
//! Patterns that start alike share the nodes of a tree, with one node for each step. A child is
//! found by the hash of its text, so the work follows the path and not the number of patterns.

use super::method::Methods;
use super::path::Segments;
use super::pattern::{Glob, Step};
use smallvec::SmallVec;
use std::collections::HashMap;

/// A pattern's place in the policy. The lowest that matches wins.
pub(super) type Rank = u32;

/// A place in `Tree::nodes`.
type NodeId = u32;

/// The root is no node's child, so this also stands for none.
const ROOT: NodeId = 0;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Tree {
    nodes: Vec<Node>,
    /// A hash table of the nodes that have text, chained by `Node::next`. Its size is a power of 2.
    slots: Vec<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Node {
    parent: NodeId,
    next: NodeId,
    text: Box<[u8]>,
    summary: Summary,
    glob: Option<Glob>,
    /// The lowest rank, and all the methods, of the patterns that pass through this node.
    first: Rank,
    methods: Methods,
    /// The patterns that end here, in order.
    ends: Vec<(Methods, Rank)>,
    /// The children for `*` and for `**`.
    any: NodeId,
    many: NodeId,
    /// A bit for the length, modulo 64, of each literal child.
    lengths: u64,
    /// The lengths of prefix and suffix that the children with a partial wildcard have.
    affixes: Vec<(usize, usize)>,
    has_children: bool,
}

/// A text in three words, which tell apart any two texts of up to 16 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Summary {
    length: usize,
    head: u64,
    tail: u64,
}

fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word) * 0x9E37_79B9_7F4A_7C15;
    product as u64 ^ (product >> 64) as u64
}

impl Summary {
    const EXACT: usize = 16;

    #[inline]
    fn of(text: &[u8]) -> Self {
        let (head, tail) = if let (Some(head), Some(tail)) = (text.first_chunk(), text.last_chunk())
        {
            let middle = text[8..].as_chunks().0.iter().take(text.len().saturating_sub(9) / 8);
            let head = u64::from_le_bytes(*head);
            let head = middle.fold(head, |hash, word| mix(hash, 0) ^ u64::from_le_bytes(*word));
            (head, u64::from_le_bytes(*tail))
        } else if let (Some(head), Some(tail)) = (text.first_chunk(), text.last_chunk()) {
            (u32::from_le_bytes(*head).into(), u32::from_le_bytes(*tail).into())
        } else {
            (text.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)), 0)
        };
        Self { length: text.len(), head, tail }
    }

    fn of_affixes(prefix: &[u8], suffix: &[u8]) -> Self {
        let [head, tail] = [prefix, suffix].map(|text| Self::of(text).hash(ROOT));
        // No literal is this long.
        Self { length: usize::MAX, head, tail }
    }

    #[inline]
    fn hash(self, parent: NodeId) -> u64 {
        mix(self.head.wrapping_add(u64::from(parent) << 40), self.tail.rotate_left(29))
    }
}

impl Tree {
    /// The patterns must come in order of rank.
    pub(super) fn new(patterns: impl IntoIterator<Item = (Vec<Step>, Methods, Rank)>) -> Self {
        let mut tree = Self { nodes: vec![Node::default()], slots: Vec::new() };
        let mut children = HashMap::new();
        for (steps, methods, rank) in patterns {
            let mut id = ROOT;
            for step in steps {
                id = *children
                    .entry((id, step))
                    .or_insert_with_key(|(parent, step)| tree.add_child(*parent, step, rank));
                let node = &mut tree.nodes[id as usize];
                node.methods = node.methods.with(methods);
            }
            let ends = &mut tree.nodes[id as usize].ends;
            if !ends.iter().any(|(earlier, _)| earlier.includes(methods)) {
                ends.push((methods, rank));
            }
        }
        tree.slots = vec![ROOT; (2 * tree.nodes.len()).next_power_of_two()];
        for id in 1..tree.nodes.len() as NodeId {
            let Node { parent, summary, .. } = *tree.node(id);
            if ![tree.node(parent).any, tree.node(parent).many].contains(&id) {
                let slot = tree.slot(parent, summary);
                tree.nodes[id as usize].next = std::mem::replace(&mut tree.slots[slot], id);
            }
        }
        tree
    }

    fn add_child(&mut self, parent: NodeId, step: &Step, first: Rank) -> NodeId {
        let (id, mut child) =
            (self.nodes.len() as NodeId, Node { parent, first, ..Node::default() });
        let parent = &mut self.nodes[parent as usize];
        parent.has_children = true;
        match step {
            Step::Many => parent.many = id,
            Step::Glob(glob) if glob.fits_all() => parent.any = id,
            Step::Glob(glob) => {
                let (prefix, suffix) = glob.ends();
                if !parent.affixes.contains(&(prefix.len(), suffix.len())) {
                    parent.affixes.push((prefix.len(), suffix.len()));
                }
                (child.summary, child.glob) =
                    (Summary::of_affixes(prefix, suffix), Some(glob.clone()));
            }
            Step::Literal(text) => {
                parent.lengths |= 1 << (text.len() % 64);
                (child.summary, child.text) = (Summary::of(text), text.clone());
            }
        }
        self.nodes.push(child);
        id
    }

    #[inline]
    fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }

    #[inline]
    fn slot(&self, parent: NodeId, summary: Summary) -> usize {
        summary.hash(parent) as usize & (self.slots.len() - 1)
    }

    /// The children of `parent` whose text has this summary.
    #[inline]
    fn children(&self, parent: NodeId, summary: Summary) -> impl Iterator<Item = (NodeId, &Node)> {
        let mut next = self.slots[self.slot(parent, summary)];
        std::iter::from_fn(move || {
            while next != ROOT {
                let (id, node) = (next, self.node(next));
                next = node.next;
                if node.parent == parent && node.summary == summary {
                    return Some((id, node));
                }
            }
            None
        })
    }

    #[inline]
    fn literal_child(&self, id: NodeId, node: &Node, text: &[u8]) -> NodeId {
        if node.lengths >> (text.len() % 64) & 1 == 0 {
            return ROOT;
        }
        let mut children = self.children(id, Summary::of(text));
        let found =
            children.find(|(_, child)| text.len() <= Summary::EXACT || *child.text == *text);
        found.map_or(ROOT, |(id, _)| id)
    }

    /// The rank of the first pattern that matches.
    #[inline]
    pub(super) fn first_match(&self, method: Methods, path: Segments<'_>) -> Option<Rank> {
        let mut search =
            Search { tree: self, method, path, best: Rank::MAX, tried: SmallVec::new() };
        search.descend(ROOT, 0);
        (search.best != Rank::MAX).then_some(search.best)
    }
}

/// One path's way down the tree. It goes no deeper than the longest pattern.
struct Search<'a> {
    tree: &'a Tree,
    method: Methods,
    path: Segments<'a>,
    best: Rank,
    /// The `**` nodes that were entered. The first entry is at the earliest place, and tries every
    /// later one, so none is entered twice and the work cannot multiply.
    tried: SmallVec<[NodeId; 16]>,
}

impl Search<'_> {
    /// Whether `child` is a node, and could lead to a better match.
    #[inline]
    fn is_promising(&self, child: NodeId) -> bool {
        child != ROOT && {
            let node = self.tree.node(child);
            node.first < self.best && node.methods.includes(self.method)
        }
    }

    #[inline]
    fn end_at(&mut self, node: &Node) {
        if let Some(&(_, rank)) =
            node.ends.iter().find(|(methods, _)| methods.includes(self.method))
        {
            self.best = self.best.min(rank);
        }
    }

    /// Matches the segments from `place` on against what follows a node.
    fn descend(&mut self, mut id: NodeId, mut place: usize) {
        loop {
            let node = self.tree.node(id);
            if self.is_promising(node.many) {
                self.skip_segments(node.many, place);
            }
            let Some(segment) = self.path.at(place) else { return self.end_at(node) };
            place = segment.end;
            id = self.step(id, node, segment);
            if !self.is_promising(id) {
                return;
            }
        }
    }

    /// Follows all but one of the children that match `segment`, and returns that one, if any.
    #[inline(always)]
    fn step(&mut self, id: NodeId, node: &Node, segment: std::ops::Range<usize>) -> NodeId {
        let (fits_wildcard, end) = (self.path.fits_wildcard(&segment), segment.end);
        let text = &self.path.bytes()[segment];
        let literal = self.tree.literal_child(id, node, text);
        if !node.affixes.is_empty() && fits_wildcard {
            self.follow_globs(id, text, end);
        }
        if node.any == ROOT || !fits_wildcard {
            return literal;
        }
        if self.is_promising(literal) {
            self.descend(literal, end);
        }
        node.any
    }

    #[inline(never)]
    fn follow_globs(&mut self, parent: NodeId, text: &[u8], end: usize) {
        let tree = self.tree;
        for &(prefix, suffix) in &tree.node(parent).affixes {
            if prefix + suffix > text.len() {
                continue;
            }
            let summary = Summary::of_affixes(&text[..prefix], &text[text.len() - suffix..]);
            for (id, child) in tree.children(parent, summary) {
                let fits = |glob: &Glob| glob.split(text, drop);
                if self.is_promising(id) && child.glob.as_ref().is_some_and(fits) {
                    self.descend(id, end);
                }
            }
        }
    }

    /// Lets the `**` node take each number of segments in turn.
    fn skip_segments(&mut self, id: NodeId, mut place: usize) {
        let node = self.tree.node(id);
        self.end_at(node);
        if !node.has_children || self.tried.contains(&id) {
            return;
        }
        self.tried.push(id);
        while let Some(segment) = self.path.at(place).filter(|_| node.first < self.best) {
            place = segment.end;
            let child = self.step(id, node, segment);
            if self.is_promising(child) {
                self.descend(child, place);
            }
        }
    }
}
