//! Names, interned for the life of the process.
//!
//! That is what lets a handle be a number that outlives any reload, and a `Denied` name its limit
//! without borrowing or allocating. Each distinct spelling is kept once.

use crate::bounds::MAX_NAME_BYTES;
use crate::error::{Error, ErrorKind};
use std::collections::BTreeMap;
use std::fmt;

/// The identity of a name, whatever its letter case. Never 0, and below 2^24.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct NameId(u32);

/// A name as it was written. Names that differ only in letter case are equal.
#[derive(Clone, Copy)]
pub(crate) struct Name(&'static Spelling);

struct Spelling {
    id: NameId,
    text: &'static str,
}

struct Interner {
    spellings: BTreeMap<&'static str, Name>,
    ids: BTreeMap<String, NameId>,
    first_spellings: Vec<Name>,
}

// Not from `sync`: a static cannot hold a loom lock, and no decision comes here.
static INTERNER: parking_lot::Mutex<Interner> = parking_lot::Mutex::new(Interner {
    spellings: BTreeMap::new(),
    ids: BTreeMap::new(),
    first_spellings: Vec::new(),
});

impl NameId {
    pub(crate) const BITS: u32 = 24;
    /// The unit `requests`, which has its id before anything is interned.
    pub(crate) const REQUESTS: Self = Self(1);

    pub(crate) const fn from_bits(bits: u32) -> Option<Self> {
        if bits == 0 { None } else { Some(Self(bits)) }
    }

    pub(crate) const fn bits(self) -> u32 {
        self.0
    }

    /// The first spelling that this process saw. Takes a lock.
    pub(crate) fn text(self) -> &'static str {
        let interner = INTERNER.lock();
        interner.first_spellings.get(self.0 as usize - 1).map_or("requests", |name| name.text())
    }
}

impl Interner {
    fn intern(&mut self, text: &str) -> Name {
        if let Some(&name) = self.spellings.get(text) {
            return name;
        }
        let next = NameId(self.ids.len() as u32 + 1);
        let id = *self.ids.entry(text.to_ascii_lowercase()).or_insert(next);
        let name = Name(Box::leak(Box::new(Spelling { id, text: String::from(text).leak() })));
        self.spellings.insert(name.text(), name);
        if id == next {
            self.first_spellings.push(name);
        }
        name
    }
}

impl Name {
    /// Whether `text` can be a name. `what` says what it names, for the error.
    pub(crate) fn check(what: &str, text: &str) -> Result<(), Error> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        if text.is_empty() || text.len() > MAX_NAME_BYTES || !text.bytes().all(allowed) {
            let text = excerpt(text);
            return Err(Error::setting(format!(
                "{what} name {text:?} must be 1 to {MAX_NAME_BYTES} letters, digits, `-` or `_`"
            )));
        }
        Ok(())
    }

    /// Checks and interns `text`.
    pub(crate) fn new(what: &str, text: &str) -> Result<Self, Error> {
        Self::check(what, text)?;
        Self::intern(text)
    }

    /// Whether valid names are short enough to have a `combination`.
    pub(crate) fn check_combination(parts: &[String]) -> Result<(), Error> {
        if parts.join("+").len() > MAX_NAME_BYTES {
            return Err(Error::setting(format!(
                "these subjects' names, joined by `+`, are longer than {MAX_NAME_BYTES} letters"
            )));
        }
        Ok(())
    }

    /// The name of several subjects together, which no single subject can have.
    pub(crate) fn combination(parts: &[Self]) -> Result<Self, Error> {
        Self::intern(&parts.iter().map(|part| part.text()).collect::<Vec<_>>().join("+"))
    }

    fn intern(text: &str) -> Result<Self, Error> {
        let mut interner = INTERNER.lock();
        interner.intern("requests");
        if interner.ids.len() + 1 >= 1 << NameId::BITS && !interner.spellings.contains_key(text) {
            return Err(Error::setting("this process has used 16 million distinct names"));
        }
        Ok(interner.intern(text))
    }

    #[inline]
    pub(crate) fn id(self) -> NameId {
        self.0.id
    }

    #[inline]
    pub(crate) fn text(self) -> &'static str {
        self.0.text
    }

    pub(crate) fn matches(self, text: &str) -> bool {
        self.text().eq_ignore_ascii_case(text)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Name {}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().fmt(f)
    }
}

impl fmt::Debug for NameId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text().fmt(f)
    }
}

/// The error for a `what` called `wanted` that is not among `known`, with the nearest that is.
pub(crate) fn unknown<'a>(
    what: &str,
    wanted: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Error {
    let wanted = excerpt(wanted);
    let nearest = known.into_iter().min_by_key(|candidate| edit_distance(wanted, candidate));
    let hint = nearest.map(|name| format!("; did you mean `{name}`?")).unwrap_or_default();
    Error::new(ErrorKind::UnknownName, format!("unknown {what} `{}`{hint}", wanted.escape_debug()))
}

/// As much of `text` as an error should quote.
pub(crate) fn excerpt(text: &str) -> &str {
    text.char_indices().nth(MAX_NAME_BYTES).map_or(text, |(end, _)| &text[..end])
}

fn edit_distance(a: &str, b: &str) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (i, x) in a.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, y) in b.bytes().enumerate() {
            let replaced = diagonal + usize::from(!x.eq_ignore_ascii_case(&y));
            diagonal = row[j + 1];
            row[j + 1] = replaced.min(diagonal + 1).min(row[j] + 1);
        }
    }
    row[b.len()]
}
