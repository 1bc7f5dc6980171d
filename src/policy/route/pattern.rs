//! A route pattern. What could never match as its author meant is refused.

use super::method::Methods;
use super::path::{Segments, escape, normalise};
use crate::error::{Error, ErrorKind};
use crate::policy::capacity;
use std::ops::Range;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Pattern {
    pub(super) methods: Methods,
    pub(super) steps: Vec<Step>,
    pub(super) has_final_slash: bool,
    /// The name of each wildcard in order, which is empty for `*` and `**`.
    names: Vec<Box<str>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    /// One segment with this text.
    Literal(Box<[u8]>),
    /// One segment that fits.
    Glob(Glob),
    /// Any number of segments.
    Many,
}

/// Two or more texts, with a wildcard between each and the next. The first and last may be empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Glob(Vec<Box<[u8]>>);

impl Pattern {
    pub(super) fn parse(text: &str) -> Result<Self, Error> {
        capacity::PATTERN_BYTES.check(text.len())?;
        let (methods, path) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [path] if path.starts_with('/') => (Methods::ALL, path),
            [name, path] if path.starts_with('/') && !name.starts_with('/') => {
                (Methods::of_pattern(name)?, path)
            }
            _ => return Err(refuse("write `/path` or `METHOD /path`")),
        };
        let mut names = Vec::new();
        let segments = path.split('/').filter(|segment| !segment.is_empty());
        let mut steps = Vec::new();
        for segment in segments {
            let step = Step::parse(segment, &mut names)?;
            // `**/**` says no more than `**`.
            if step == Step::Many && steps.last() == Some(&step) {
                let name = names.pop().filter(|name| !name.is_empty());
                names.last_mut().into_iter().zip(name).for_each(|(kept, name)| *kept = name);
            } else {
                steps.push(step);
            }
        }
        capacity::PATTERN_SEGMENTS
            .check(steps.iter().filter(|&step| *step != Step::Many).count())?;
        Ok(Self { methods, steps, has_final_slash: path.ends_with('/'), names })
    }

    /// The place among the wildcards of the one called `name`.
    pub(super) fn wildcard(&self, name: &str) -> Result<usize, Error> {
        let mut places = (0..self.names.len()).filter(|&place| *self.names[place] == *name);
        match (places.next(), places.next()) {
            (Some(place), None) => Ok(place),
            (None, _) => Err(refuse(format!("it has no `{{{name}}}` to take a subject from"))),
            _ => Err(refuse(format!("it has `{{{name}}}` twice, so the subject is unclear"))),
        }
    }

    /// The steps, with each of their texts rewritten.
    pub(super) fn spelled(&self, spell: impl Fn(&[u8]) -> Vec<u8>) -> Vec<Step> {
        let step = |step: &Step| match step {
            Step::Literal(text) => Step::Literal(spell(text).into()),
            Step::Glob(Glob(texts)) => {
                Step::Glob(Glob(texts.iter().map(|text| spell(text).into()).collect()))
            }
            Step::Many => Step::Many,
        };
        self.steps.iter().map(step).collect()
    }
}

/// The part of `path` that a wildcard takes, if `steps` match it. Earlier wildcards take as little
/// as they can.
pub(super) fn capture(steps: &[Step], path: Segments<'_>, wildcard: usize) -> Option<Range<usize>> {
    /// The next step, the wildcards before it, and the place of the next segment.
    type Position = (usize, usize, usize);
    let (mut position, mut taken): (Position, _) = ((0, 0, 0), 0..0);
    // Just after the latest `**`. Going back to an earlier one could match nothing more.
    let mut retry: Option<Position> = None;
    loop {
        let (step, seen, place) = position;
        let next = match (steps.get(step), path.at(place)) {
            // A `**` that took no segment ends before it starts.
            (None, None) => return Some(taken.start.min(taken.end)..taken.end),
            (Some(Step::Many), _) => {
                if seen == wildcard {
                    taken = place + 1..place;
                }
                retry = Some((step + 1, seen + 1, place));
                retry
            }
            (Some(Step::Literal(text)), Some(segment)) => {
                (**text == path.bytes()[segment.clone()]).then_some((step + 1, seen, segment.end))
            }
            (Some(Step::Glob(glob)), Some(segment)) if path.fits_wildcard(&segment) => {
                let mut seen = seen;
                let fits = glob.split(&path.bytes()[segment.clone()], |part| {
                    if seen == wildcard {
                        taken = segment.start + part.start..segment.start + part.end;
                    }
                    seen += 1;
                });
                fits.then_some((step + 1, seen, segment.end))
            }
            _ => None,
        };
        position = match next {
            Some(next) => next,
            None => {
                let (_, seen, place) = retry.as_mut()?;
                let segment = path.at(*place)?;
                if *seen == wildcard + 1 {
                    taken.end = segment.end;
                }
                *place = segment.end;
                retry?
            }
        };
    }
}

impl Glob {
    /// What a segment must start and end with.
    pub(super) fn ends(&self) -> (&[u8], &[u8]) {
        (&self.0[0], &self.0[self.0.len() - 1])
    }

    pub(super) fn fits_all(&self) -> bool {
        self.0.iter().all(|text| text.is_empty())
    }

    /// Whether `segment` fits. `take` is told the part of it that each wildcard takes.
    pub(super) fn split(&self, segment: &[u8], mut take: impl FnMut(Range<usize>)) -> bool {
        let (prefix, suffix) = self.ends();
        let Some(inner) = segment.strip_prefix(prefix).and_then(|rest| rest.strip_suffix(suffix))
        else {
            return false;
        };
        let (mut start, end) = (prefix.len(), prefix.len() + inner.len());
        for text in &self.0[1..self.0.len() - 1] {
            let mut windows = segment[start..end].windows(text.len());
            let Some(length) = windows.position(|window| *window == **text) else { return false };
            take(start..start + length);
            start += length + text.len();
        }
        take(start..end);
        true
    }
}

pub(super) fn is_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
}

impl Step {
    /// Adds the names of the segment's wildcards to `names`.
    fn parse(segment: &str, names: &mut Vec<Box<str>>) -> Result<Self, Error> {
        let rest_name = segment.strip_prefix("{*").and_then(|rest| rest.strip_suffix('}'));
        if let Some(name) =
            rest_name.filter(|name| is_name(name)).or((segment == "**").then_some(""))
        {
            names.push(name.into());
            return Ok(Self::Many);
        }
        Self::check(segment)?;
        let (mut texts, mut rest) = (Vec::<Box<[u8]>>::new(), segment);
        while let Some(start) = rest.find(['*', '{', '}']) {
            let (text, wildcard) = rest.split_at(start);
            let braced =
                || wildcard.strip_prefix('{')?.split_once('}').filter(|(name, _)| is_name(name));
            let Some((name, after)) =
                wildcard.strip_prefix('*').map(|after| ("", after)).or_else(braced)
            else {
                return Err(refuse("braces must hold a name, such as `{id}`"));
            };
            if text.is_empty() && !texts.is_empty() {
                return Err(refuse("two wildcards in one segment need some text between them"));
            }
            texts.push(text.as_bytes().into());
            names.push(name.into());
            rest = after;
        }
        if texts.is_empty() {
            return Ok(Self::Literal(rest.as_bytes().into()));
        }
        texts.push(rest.as_bytes().into());
        Ok(Self::Glob(Glob(texts)))
    }

    fn check(segment: &str) -> Result<(), Error> {
        let normal: Vec<u8> = normalise(segment.as_bytes()).collect();
        let is_bad_escape = |(at, _)| escape(&segment.as_bytes()[at..]).is_none();
        if segment.contains("**") || segment.contains("{*") {
            Err(refuse("`**` and `{*name}` must each be a whole segment"))
        } else if segment.strip_prefix(':').is_some_and(is_name) {
            Err(refuse(format!("write `{{{}}}` to match any one segment", &segment[1..])))
        } else if segment.contains(['?', '#']) {
            Err(refuse("the query is cut before matching, so a pattern cannot have `?` or `#`"))
        } else if segment.match_indices('%').any(is_bad_escape) {
            Err(refuse("`%` must be followed by two hexadecimal digits"))
        } else if matches!(&*normal, b"." | b"..") {
            Err(refuse("dot segments are resolved before matching, so a pattern cannot have one"))
        } else {
            Ok(())
        }
    }
}

fn refuse(why: impl Into<String>) -> Error {
    Error::new(ErrorKind::Policy, why)
}
