//! Finds a request's route, under both readings of its path.

use super::automaton::Automaton;
use super::method::Methods;
use super::path::{self, Buffer, Reading, Segments};
use super::pattern::{self, Pattern, Step};
use super::tree::{Rank, Tree};
use crate::key::KeyBuf;
use crate::name::NameId;

/// Where a request goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Routed<'a> {
    /// A place in `Terms::buckets`.
    pub(crate) bucket: usize,
    /// Each unit at most once.
    pub(crate) costs: &'a [(NameId, u64)],
    /// The readings of the path disagree, so the request must be refused, with no charge.
    pub(crate) is_ambiguous: bool,
    captures: Option<&'a Captures>,
}

impl Routed<'_> {
    /// Straight to a bucket, by no route.
    #[inline]
    pub(crate) fn to(bucket: usize) -> Self {
        Self { bucket, costs: &[], is_ambiguous: false, captures: None }
    }

    /// The value that the route takes for `subject` from `target`, the path that was routed.
    #[inline]
    pub(crate) fn subject(&self, subject: NameId, target: &str) -> Option<KeyBuf> {
        self.captures?.subject(subject, target.as_bytes())
    }

    fn subjects(&self) -> impl Iterator<Item = NameId> {
        self.captures.into_iter().flat_map(|captures| &captures.subjects).map(|&(id, _)| id)
    }
}

/// What a route gives the requests that match it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Target {
    pub(super) bucket: usize,
    pub(super) has_limits: bool,
    pub(super) costs: Vec<(NameId, u64)>,
}

/// One pattern of a route.
pub(super) struct Rule {
    pub(super) pattern: Pattern,
    /// A place among the targets.
    pub(super) route: usize,
    /// Each subject that comes from the path, and the place of its wildcard.
    pub(super) subjects: Vec<(NameId, usize)>,
}

/// How to take subjects from a path that a pattern matched under one reading.
#[derive(Clone, Debug, PartialEq)]
struct Captures {
    reading: Reading,
    ignores_case: bool,
    spellings: Vec<Vec<Step>>,
    subjects: Vec<(NameId, usize)>,
}

impl Captures {
    #[inline(never)]
    fn subject(&self, subject: NameId, target: &[u8]) -> Option<KeyBuf> {
        let &(_, wildcard) = self.subjects.iter().find(|(id, _)| *id == subject)?;
        let find = |path: &[u8]| {
            let capture =
                |steps: &Vec<Step>| pattern::capture(steps, Segments::new(path), wildcard);
            self.spellings.iter().find_map(capture)
        };
        if !self.ignores_case && path::is_plain(target) {
            return Some(KeyBuf::new(&target[find(target)?]));
        }
        // The value keeps its letter case.
        let path = self.reading.of(path::without_query(target));
        let part = find(&in_case(path.clone(), self.ignores_case))?;
        // Extra slashes would give one thing many keys.
        let segments = path[part].split(|&byte| byte == b'/').filter(|segment| !segment.is_empty());
        let value: Buffer =
            segments.flat_map(|segment| b"/".iter().chain(segment)).skip(1).copied().collect();
        Some(KeyBuf::new(&*path::decode(&value)))
    }
}

fn in_case(mut path: Buffer, ignores_case: bool) -> Buffer {
    if ignores_case {
        path.make_ascii_lowercase();
    }
    path
}

/// The patterns, as one reading spells them.
#[derive(Clone, Debug, PartialEq)]
struct Table {
    tree: Tree,
    /// By rank: the place of the pattern's target, and its subjects.
    rules: Vec<(usize, Option<Box<Captures>>)>,
}

impl Table {
    fn new(rules: &[Rule], reading: Reading, ignores_case: bool) -> Self {
        let spellings = |rule: &Rule| spellings(&rule.pattern, reading, ignores_case);
        let patterns = rules.iter().zip(0..).flat_map(|(rule, rank): (_, Rank)| {
            spellings(rule).into_iter().map(move |steps| (steps, rule.pattern.methods, rank))
        });
        let captures = |rule: &Rule| {
            let subjects = rule.subjects.clone();
            Box::new(Captures { reading, ignores_case, spellings: spellings(rule), subjects })
        };
        let entry = |rule: &Rule| (rule.route, (!rule.subjects.is_empty()).then(|| captures(rule)));
        Self { tree: Tree::new(patterns), rules: rules.iter().map(entry).collect() }
    }
}

/// The forms in which a reading can meet `pattern`.
fn spellings(pattern: &Pattern, reading: Reading, ignores_case: bool) -> Vec<Vec<Step>> {
    let spelled = |spell: fn(&[u8]) -> Vec<u8>| {
        pattern.spelled(|text| in_case(spell(text).into(), ignores_case).into_vec())
    };
    if reading == Reading::Resolved {
        return vec![spelled(|text| path::normalise(text).collect())];
    }
    let mut forms = vec![spelled(<[u8]>::to_vec), spelled(path::as_clients_send)];
    forms.dedup();
    if pattern.has_final_slash {
        let slashed = |steps: &Vec<Step>| [&steps[..], &[Step::Literal(Box::default())]].concat();
        forms.extend(forms.iter().map(slashed).collect::<Vec<_>>());
    }
    forms
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::policy) struct Router {
    as_sent: Table,
    resolved: Table,
    /// The tree of `resolved`, made quick.
    automaton: Automaton,
    /// One for each route, and last the one for what no route matches.
    targets: Vec<Target>,
    ignores_case: bool,
}

impl Router {
    pub(super) fn new(rules: &[Rule], targets: Vec<Target>, ignores_case: bool) -> Self {
        let table = |reading| Table::new(rules, reading, ignores_case);
        let (as_sent, resolved) = (table(Reading::AsSent), table(Reading::Resolved));
        let automaton = Automaton::new(&resolved.tree);
        Self { as_sent, resolved, automaton, targets, ignores_case }
    }

    #[inline]
    pub(in crate::policy) fn is_empty(&self) -> bool {
        self.targets.len() == 1
    }

    #[inline]
    pub(in crate::policy) fn find(&self, method: &str, target: &str) -> Routed<'_> {
        if self.is_empty() {
            return Routed::to(self.targets[0].bucket);
        }
        let (method, path) = (Methods::of_request(method), target.as_bytes());
        if path::is_plain(path) && !(self.ignores_case && path.iter().any(u8::is_ascii_uppercase)) {
            return self.look_up(Reading::Resolved, method, path).1;
        }
        self.find_by_both_readings(method, target)
    }

    /// The place of the first route that matches, and where it leads.
    #[inline]
    fn look_up(&self, reading: Reading, method: Methods, path: &[u8]) -> (usize, Routed<'_>) {
        let path = Segments::new(path);
        let (table, known) = match reading {
            Reading::AsSent => (&self.as_sent, None),
            Reading::Resolved => (&self.resolved, self.automaton.first_match(method, path)),
        };
        let rank = known.unwrap_or_else(|| table.tree.first_match(method, path));
        let (route, captures) = match rank {
            Some(rank) => {
                let (route, captures) = &table.rules[rank as usize];
                (*route, captures.as_deref())
            }
            None => (self.targets.len() - 1, None),
        };
        let Target { bucket, costs, .. } = &self.targets[route];
        (route, Routed { bucket: *bucket, costs, is_ambiguous: false, captures })
    }

    #[inline(never)]
    fn find_by_both_readings(&self, method: Methods, target: &str) -> Routed<'_> {
        let path = path::without_query(target.as_bytes());
        if !self.ignores_case && path::is_plain(path) {
            return self.look_up(Reading::Resolved, method, path).1;
        }
        let read = |reading: Reading| {
            self.look_up(reading, method, &in_case(reading.of(path), self.ignores_case))
        };
        let (sent_route, sent) = read(Reading::AsSent);
        let (resolved_route, resolved) = read(Reading::Resolved);

        let charges_differ =
            sent.bucket != resolved.bucket || !same_costs(sent.costs, resolved.costs);
        let subjects_differ = || {
            let differs = |id| sent.subject(id, target) != resolved.subject(id, target);
            sent.subjects().chain(resolved.subjects()).any(differs)
        };
        let has_limits = |route: usize| self.targets[route].has_limits;
        let is_ambiguous = if path::has_dot_segment(path) {
            charges_differ || subjects_differ()
        } else {
            // Either choice would let a caller be served as one key and charged as another.
            sent_route == resolved_route && has_limits(sent_route) && subjects_differ()
        };
        let takes_sent =
            has_limits(sent_route) && (sent_route < resolved_route || !has_limits(resolved_route));
        Routed { is_ambiguous, ..if takes_sent { sent } else { resolved } }
    }
}

/// A cost that is written out equals the same cost by default. Both lists are in order of unit.
fn same_costs(a: &[(NameId, u64)], b: &[(NameId, u64)]) -> bool {
    let is_unusual = |&&(unit, cost): &&(NameId, u64)| cost != u64::from(unit == NameId::REQUESTS);
    a.iter().filter(is_unusual).eq(b.iter().filter(is_unusual))
}
