//! Matches a path against many patterns at once.
//!
//! A pattern of n single-segment steps is an automaton of n + 1 states, in which `**` is a state
//! that loops. Each state is a bit, and as many patterns as fit share a word. One pass over the path
//! advances all of them with a shift. Nothing backtracks, so the work is at most the length of the
//! path times the size of the patterns, however many `**` they have.

use super::path::Path;
use super::pattern::{Pattern, Step};

#[derive(Debug, Default, PartialEq)]
pub(super) struct Matcher {
    groups: Vec<Group>,
}

/// Patterns that share a word, the earliest in the lowest bits. Each mask is a set of states.
#[derive(Debug, Default, PartialEq)]
struct Group {
    /// Where patterns without a method start.
    starts: u64,
    starts_by_method: Vec<(&'static str, u64)>,
    /// States that advance on any segment.
    wildcards: u64,
    /// States that advance on their literal.
    literals: u64,
    /// States that also stay, on any segment.
    loops: u64,
    ends: u64,
    states: Vec<State>,
}

#[derive(Debug, PartialEq)]
struct State {
    /// Empty unless the state is among `literals`.
    literal: Box<[u8]>,
    route: usize,
}

impl Matcher {
    /// Adds a pattern that ranks after all those before it.
    pub(super) fn add(&mut self, pattern: Pattern, route: usize) {
        let has_room = |group: &Group| group.states.len() + pattern.fixed_segments() < 64;
        if !self.groups.last().is_some_and(has_room) {
            self.groups.push(Group::default());
        }
        let last = self.groups.len() - 1;
        self.groups[last].add(pattern, route);
    }

    /// The route of the first pattern that matches.
    pub(super) fn first_match(&self, method: &str, path: Path<'_>) -> Option<usize> {
        self.groups.iter().find_map(|group| group.first_match(method, path))
    }
}

impl Group {
    fn add(&mut self, pattern: Pattern, route: usize) {
        let mut state = 1_u64 << self.states.len();
        match pattern.method {
            None => self.starts |= state,
            Some("GET") => ["GET", "HEAD"].into_iter().for_each(|method| self.start(method, state)),
            Some(method) => self.start(method, state),
        }
        // Backward, as paths are read.
        for step in pattern.steps.into_iter().rev() {
            let literal = match step {
                Step::Many => {
                    self.loops |= state;
                    continue;
                }
                Step::One => {
                    self.wildcards |= state;
                    Box::default()
                }
                Step::Literal(literal) => {
                    self.literals |= state;
                    literal
                }
            };
            self.states.push(State { literal, route });
            state <<= 1;
        }
        self.ends |= state;
        self.states.push(State { literal: Box::default(), route });
    }

    fn start(&mut self, method: &'static str, state: u64) {
        match self.starts_by_method.iter_mut().find(|(known, _)| *known == method) {
            Some((_, starts)) => *starts |= state,
            None => self.starts_by_method.push((method, state)),
        }
    }

    fn first_match(&self, method: &str, path: Path<'_>) -> Option<usize> {
        let for_method =
            self.starts_by_method.iter().find(|(known, _)| known.eq_ignore_ascii_case(method));
        let mut live = self.starts | for_method.map_or(0, |&(_, starts)| starts);
        for segment in path.segments_backward() {
            let mut advancing = live & self.wildcards;
            let mut untried = live & self.literals;
            while untried != 0 {
                let state = untried.trailing_zeros();
                advancing |= u64::from(segment.is(&self.states[state as usize].literal)) << state;
                untried &= untried - 1;
            }
            live = advancing << 1 | live & self.loops;
            if live == 0 {
                return None;
            }
        }
        // With no end reached there are 64 trailing zeros, which is past every state.
        self.states.get((live & self.ends).trailing_zeros() as usize).map(|state| state.route)
    }
}
