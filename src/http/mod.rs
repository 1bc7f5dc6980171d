//! Headers and denial responses, as a policy's [`Http`](crate::policy::Http) settings describe them.

mod body;
mod fields;
mod ietf;
mod outcome;
mod response;
mod template;

pub use response::{denial, headers};
