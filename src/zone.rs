//! A time zone, loaded once.

use crate::error::Error;

/// A time zone other than UTC. Without the `zones` feature there is none.
#[cfg(feature = "zones")]
#[derive(Clone, Debug)]
pub(crate) struct Zone(pub(crate) jiff::tz::TimeZone);

#[cfg(not(feature = "zones"))]
#[derive(Clone, Debug)]
pub(crate) enum Zone {}

impl Zone {
    /// Looks up an IANA name, in any letter case. `None` is UTC.
    pub(crate) fn load(name: &str) -> Result<Option<Self>, Error> {
        if name.eq_ignore_ascii_case("UTC") { Ok(None) } else { Self::find(name).map(Some) }
    }

    #[cfg(feature = "zones")]
    fn find(name: &str) -> Result<Self, Error> {
        match jiff::tz::TimeZone::get(name) {
            Ok(zone) if !zone.is_unknown() => Ok(Self(zone)),
            _ => {
                let known: Vec<_> = jiff::tz::db().available().collect();
                Err(crate::name::unknown("zone", name, known.iter().map(|name| name.as_str())))
            }
        }
    }

    #[cfg(not(feature = "zones"))]
    fn find(name: &str) -> Result<Self, Error> {
        Err(Error::setting(format!("zone {name:?} needs ratewell's `zones` feature")))
    }
}

#[cfg(feature = "zones")]
impl PartialEq for Zone {
    fn eq(&self, other: &Self) -> bool {
        self.0.iana_name() == other.0.iana_name()
    }
}

#[cfg(not(feature = "zones"))]
impl PartialEq for Zone {
    fn eq(&self, _: &Self) -> bool {
        match *self {}
    }
}
