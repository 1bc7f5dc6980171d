//! Finds a name in a list, whatever its letter case.

use crate::error::{Error, ErrorKind};
use crate::name::{Name, unknown};
use std::cmp::Ordering;

/// A list of valid, distinct names. It interns none, so that a refused policy leaves nothing behind.
#[derive(Clone, Debug)]
pub(super) struct Index {
    what: &'static str,
    names: Vec<Box<str>>,
    /// Places in `names`, in the order of `compare`.
    sorted: Vec<usize>,
}

impl Index {
    /// `what` says what the names stand for. An error comes with the place of the name at fault.
    pub(super) fn new<'a>(
        what: &'static str,
        names: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, (usize, Error)> {
        let names: Vec<Box<str>> = names.into_iter().map(Box::from).collect();
        for (place, name) in names.iter().enumerate() {
            Name::check(what, name).map_err(|error| (place, error))?;
        }
        let mut sorted: Vec<usize> = (0..names.len()).collect();
        sorted.sort_by(|&a, &b| compare(&names[a], &names[b]));
        match sorted.windows(2).find(|pair| compare(&names[pair[0]], &names[pair[1]]).is_eq()) {
            Some(&[first, second]) => {
                let mut message = format!("two {what}s are named `{}`", names[second]);
                if names[first] != names[second] {
                    message += "; letter case does not tell names apart";
                }
                Err((second, Error::new(ErrorKind::Policy, message)))
            }
            _ => Ok(Self { what, names, sorted }),
        }
    }

    /// Like `new`, for names that may repeat and are known to be valid. The first spelling stays.
    pub(super) fn distinct<'a>(what: &'static str, all: impl IntoIterator<Item = &'a str>) -> Self {
        let mut index = Self { what, names: Vec::new(), sorted: Vec::new() };
        for name in all {
            if let Err(rank) = index.rank(name) {
                index.sorted.insert(rank, index.names.len());
                index.names.push(name.into());
            }
        }
        index
    }

    fn rank(&self, name: &str) -> Result<usize, usize> {
        self.sorted.binary_search_by(|&place| compare(&self.names[place], name))
    }

    pub(super) fn find(&self, name: &str) -> Result<usize, Error> {
        match self.rank(name) {
            Ok(rank) => Ok(self.sorted[rank]),
            Err(_) => Err(unknown(self.what, name, self.names())),
        }
    }

    pub(super) fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.names.iter().map(|name| &**name)
    }

    pub(super) fn intern(&self) -> Result<Vec<Name>, Error> {
        self.names().map(|name| Name::new(self.what, name)).collect()
    }
}

impl PartialEq for Index {
    fn eq(&self, other: &Self) -> bool {
        self.names.len() == other.names.len()
            && self.names().zip(other.names()).all(|(a, b)| a.eq_ignore_ascii_case(b))
    }
}

/// Lengths first, which settles most comparisons without reading the text.
fn compare(a: &str, b: &str) -> Ordering {
    let lower = |byte: u8| byte.to_ascii_lowercase();
    a.len().cmp(&b.len()).then_with(|| a.bytes().map(lower).cmp(b.bytes().map(lower)))
}
