//! Matches a path against many patterns at once.
//!
//! Patterns that start alike share the nodes of a tree, with one node for each step. So the work
//! follows the path, and not the number of patterns.

use super::method::Methods;
use super::path::Segments;
use super::pattern::{Glob, Step};
use smallvec::SmallVec;
use std::ops::Range;

/// A pattern's place in the policy. The lowest that matches wins.
pub(super) type Rank = u32;

/// A place in `Tree::nodes`.
pub(super) type NodeId = u32;

pub(super) const ROOT: NodeId = 0;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Tree {
    nodes: Vec<Node>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Node {
    /// In order of text.
    pub(super) literals: Vec<(Box<[u8]>, NodeId)>,
    /// The children with a partial wildcard, in order of prefix and suffix.
    pub(super) globs: Vec<(Glob, NodeId)>,
    /// The lengths of prefix and suffix that occur among `globs`.
    affixes: Vec<(usize, usize)>,
    /// The children for `*` and for `**`.
    pub(super) any: Option<NodeId>,
    pub(super) many: Option<NodeId>,
    pub(super) is_many: bool,
    /// The patterns that end here.
    pub(super) ends: Ends,
    /// The lowest rank, and all the methods, of the patterns that pass through this node.
    first: Rank,
    methods: Methods,
}

/// Patterns in order of rank, without those that an earlier one hides.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Ends(pub(super) Vec<(Rank, Methods)>);

impl Ends {
    pub(super) fn push(&mut self, rank: Rank, methods: Methods) {
        if !self.0.iter().any(|(_, earlier)| earlier.includes(methods)) {
            self.0.push((rank, methods));
        }
    }

    #[inline]
    pub(super) fn first_for(&self, method: Methods) -> Option<Rank> {
        self.0.iter().find(|(_, methods)| methods.includes(method)).map(|&(rank, _)| rank)
    }
}

impl Node {
    pub(super) fn literal(&self, text: &[u8]) -> Option<NodeId> {
        let place = self.literals.binary_search_by(|(known, _)| (**known).cmp(text)).ok()?;
        Some(self.literals[place].1)
    }

    fn globs_with(&self, ends: (&[u8], &[u8])) -> Range<usize> {
        let start = self.globs.partition_point(|(glob, _)| glob.ends() < ends);
        start
            ..start + self.globs[start..].iter().take_while(|(glob, _)| glob.ends() == ends).count()
    }

    /// The child for `step`, which becomes `new` if there is none yet.
    fn child(&mut self, step: Step, new: NodeId) -> NodeId {
        match step {
            Step::Many => *self.many.get_or_insert(new),
            Step::Glob(glob) if glob.fits_all() => *self.any.get_or_insert(new),
            Step::Glob(glob) => {
                let (prefix, suffix) = glob.ends();
                let alike = self.globs_with((prefix, suffix));
                if let Some((_, id)) =
                    self.globs[alike.clone()].iter().find(|(known, _)| *known == glob)
                {
                    return *id;
                }
                if !self.affixes.contains(&(prefix.len(), suffix.len())) {
                    self.affixes.push((prefix.len(), suffix.len()));
                }
                self.globs.insert(alike.end, (glob, new));
                new
            }
            Step::Literal(text) => self.literal(&text).unwrap_or_else(|| {
                let place = self.literals.partition_point(|(known, _)| *known < text);
                self.literals.insert(place, (text, new));
                new
            }),
        }
    }
}

impl Tree {
    /// The patterns must come in order of rank.
    pub(super) fn new(patterns: impl IntoIterator<Item = (Vec<Step>, Methods, Rank)>) -> Self {
        let mut nodes = vec![Node::default()];
        for (steps, methods, rank) in patterns {
            let mut id = ROOT as usize;
            for step in steps {
                let (new, is_many) = (nodes.len(), step == Step::Many);
                id = nodes[id].child(step, new as NodeId) as usize;
                if id == new {
                    nodes.push(Node { first: rank, is_many, ..Node::default() });
                }
                nodes[id].methods = nodes[id].methods.with(methods);
            }
            nodes[id].ends.push(rank, methods);
        }
        Self { nodes }
    }

    pub(super) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id as usize]
    }

    pub(super) fn size(&self) -> usize {
        self.nodes.len()
    }

    /// The rank of the first pattern that matches.
    pub(super) fn first_match(&self, method: Methods, path: Segments<'_>) -> Option<Rank> {
        let mut search =
            Search { tree: self, method, path, best: Rank::MAX, tried: SmallVec::new() };
        search.descend(self.node(ROOT), 0);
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
    /// Goes on from a node that the segments before `place` have led to, if it could do better.
    fn enter(&mut self, id: Option<NodeId>, place: usize) {
        let Some(id) = id else { return };
        let node = self.tree.node(id);
        if node.first >= self.best || !node.methods.includes(self.method) {
            return;
        }
        if !node.is_many {
            self.descend(node, place);
        } else if !self.tried.contains(&id) {
            self.tried.push(id);
            self.end_at(node);
            // It takes each number of segments in turn.
            let mut place = place;
            while let Some(segment) = self.path.at(place).filter(|_| node.first < self.best) {
                place = segment.end;
                self.step(node, segment);
            }
        }
    }

    fn descend(&mut self, node: &Node, place: usize) {
        self.enter(node.many, place);
        match self.path.at(place) {
            Some(segment) => self.step(node, segment),
            None => self.end_at(node),
        }
    }

    fn end_at(&mut self, node: &Node) {
        self.best = self.best.min(node.ends.first_for(self.method).unwrap_or(Rank::MAX));
    }

    /// Enters each child that matches `segment`.
    fn step(&mut self, node: &Node, segment: Range<usize>) {
        let (text, end) = (&self.path.bytes()[segment.clone()], segment.end);
        self.enter(node.literal(text), end);
        if !self.path.fits_wildcard(&segment) {
            return;
        }
        self.enter(node.any, end);
        for &(prefix, suffix) in node.affixes.iter().filter(|(a, b)| a + b <= text.len()) {
            let alike = node.globs_with((&text[..prefix], &text[text.len() - suffix..]));
            for (_, id) in node.globs[alike].iter().filter(|(glob, _)| glob.split(text, drop)) {
                self.enter(Some(*id), end);
            }
        }
    }
}
