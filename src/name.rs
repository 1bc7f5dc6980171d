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

impl std::hash::Hash for Name {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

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

/// The error for a `what` called `wanted` that is not among `known`. It suggests one that is close,
/// and else lists them.
pub(crate) fn unknown<'a>(
    what: &str,
    wanted: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Error {
    const LISTED: usize = 24;
    let wanted = excerpt(wanted);
    let known: Vec<&str> = known.into_iter().collect();
    let quoted: Vec<String> = known.iter().take(LISTED).map(|name| format!("`{name}`")).collect();
    let hint = match (closest(wanted, &known), &quoted[..]) {
        (Some(name), _) => format!("; did you mean `{name}`?"),
        (None, []) => String::new(),
        (None, [only]) => format!("; expected {only}"),
        (None, _) if known.len() > LISTED => {
            format!("; expected {} or one of {} more", quoted.join(", "), known.len() - LISTED)
        }
        (None, [others @ .., last]) => format!("; expected {} or {last}", others.join(", ")),
    };
    Error::new(ErrorKind::UnknownName, format!("unknown {what} `{}`{hint}", wanted.escape_debug()))
}

/// The name that `wanted` is most likely a misspelling of: about two letters in three must agree.
fn closest<'a>(wanted: &str, known: &[&'a str]) -> Option<&'a str> {
    known
        .iter()
        .map(|&name| (edit_distance(wanted.as_bytes(), name.as_bytes()), name))
        .filter(|&(distance, name)| distance <= (wanted.len().max(name.len()) + 1) / 3)
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, name)| name)
}

pub(crate) fn owned(texts: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    texts.into_iter().map(|text| text.as_ref().to_owned()).collect()
}

/// As much of `text` as an error should quote.
pub(crate) fn excerpt(text: &str) -> &str {
    text.char_indices().nth(MAX_NAME_BYTES).map_or(text, |(end, _)| &text[..end])
}

/// How many letters must be added, dropped, replaced or swapped with their neighbour.
fn edit_distance(a: &[u8], b: &[u8]) -> usize {
    let same = |i: usize, j: usize| a[i].eq_ignore_ascii_case(&b[j]);
    // The last three rows of the usual table.
    let mut rows = [(); 3].map(|()| (0..=b.len()).collect::<Vec<_>>());
    for i in 0..a.len() {
        rows.rotate_left(1);
        let [earlier, previous, row] = &mut rows;
        row[0] = i + 1;
        for j in 0..b.len() {
            let replaced = previous[j] + usize::from(!same(i, j));
            row[j + 1] = replaced.min(previous[j + 1] + 1).min(row[j] + 1);
            if i > 0 && j > 0 && same(i, j - 1) && same(i - 1, j) {
                row[j + 1] = row[j + 1].min(earlier[j - 1] + 1);
            }
        }
    }
    rows[2][b.len()]
}
