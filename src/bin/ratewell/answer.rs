//! What came of a check or a peek.

use crate::event::Check;
use ratewell::{Denied, Usage};
use std::collections::BTreeMap;

pub(crate) struct Answer<'a> {
    pub(crate) check: &'a Check,
    /// The repetitions admitted. Those that follow were all denied alike.
    pub(crate) passed: u64,
    pub(crate) denied: Option<Denied>,
    /// After the last repetition, while its grant was held.
    pub(crate) usage: Usage,
    /// How many of the admitted repetitions each shadow limit would have denied.
    pub(crate) shadowed: BTreeMap<&'static str, u64>,
}
