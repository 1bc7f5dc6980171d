//! Sets of HTTP methods.

use crate::error::Error;
use crate::name::unknown;

/// A closed list, so that a misspelt method is an error and not a route that never matches.
#[rustfmt::skip]
const NAMES: [&str; 22] = [
    "GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE", "QUERY", "COPY",
    "LINK", "LOCK", "MKCOL", "MOVE", "PROPFIND", "PROPPATCH", "PURGE", "REPORT", "SEARCH", "UNLINK",
    "UNLOCK",
];

/// A bit for each of `NAMES`, and one more for all other methods.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Methods(u32);

impl Methods {
    pub(super) const ALL: Self = Self(u32::MAX);
    const GET: Self = Self(1);
    const HEAD: Self = Self(1 << 1);
    const POST: Self = Self(1 << 2);
    const OTHER: Self = Self(1 << NAMES.len());

    #[inline]
    pub(super) fn of_request(name: &str) -> Self {
        match name {
            "GET" => Self::GET,
            "POST" => Self::POST,
            _ => Self::named(name),
        }
    }

    pub(super) fn of_pattern(name: &str) -> Result<Self, Error> {
        match Self::named(name) {
            Self::OTHER => Err(unknown("method", name, NAMES)),
            Self::GET => Ok(Self::GET.with(Self::HEAD)),
            method => Ok(method),
        }
    }

    fn named(name: &str) -> Self {
        let place = NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        place.map_or(Self::OTHER, |place| Self(1 << place))
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub(super) fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}
