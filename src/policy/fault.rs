//! A mistake in a policy, and where it is.
//!
//! Files and the builder share one validation. It reports a place as the keys that would lead to
//! it in a file, which the file reader turns into a line.

use crate::error::{Error, ErrorKind};
use crate::name::excerpt;

#[derive(Debug)]
pub(super) struct Fault {
    pub(super) error: Error,
    /// Table keys and list positions, innermost first.
    pub(super) place: Vec<String>,
}

impl Fault {
    /// A policy that does not hold together.
    pub(super) fn new(message: impl Into<String>) -> Self {
        Error::new(ErrorKind::Policy, message).into()
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, place: Vec::new() }
    }
}

/// Adds to a fault as it travels outward.
pub(super) trait Locate<T>: Sized {
    /// Places the fault under a table key or a list position.
    fn at(self, step: impl ToString) -> Result<T, Fault>;

    /// Starts the message with the `what` called `name` that it is about.
    fn about(self, what: &str, name: &str) -> Result<T, Fault>;
}

impl<T, E: Into<Fault>> Locate<T> for Result<T, E> {
    fn at(self, step: impl ToString) -> Result<T, Fault> {
        self.map_err(|fault| {
            let mut fault = fault.into();
            fault.place.push(step.to_string());
            fault
        })
    }

    fn about(self, what: &str, name: &str) -> Result<T, Fault> {
        self.map_err(|fault| {
            let Fault { error, place } = fault.into();
            let name = excerpt(name).escape_debug();
            Fault { error: error.about(format_args!("{what} `{name}`")), place }
        })
    }
}

/// Converts every item of a list, and places a fault at its position.
pub(super) fn each<A, B, E: Into<Fault>>(
    items: impl IntoIterator<Item = A>,
    mut convert: impl FnMut(A) -> Result<B, E>,
) -> Result<Vec<B>, Fault> {
    items.into_iter().enumerate().map(|(position, item)| convert(item).at(position)).collect()
}
