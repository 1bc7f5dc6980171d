//! Plans, limits, buckets and routes: checked once, then read-only.

mod spec;

pub(crate) use spec::{Allowance, Boost, Shape, Spec};

use crate::name::Name;
use std::sync::Arc;

/// A pricing page: plans, limits, buckets and routes. Cheap to clone.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy(pub(crate) Arc<Terms>);

/// What a valid policy says.
#[derive(Debug, PartialEq)]
pub(crate) struct Terms {
    /// Never empty; the first is the default.
    pub(crate) plans: Vec<Name>,
    pub(crate) plans_by: Name,
    /// Subjects whose values must never be shown or stored in the clear.
    pub(crate) secret: Vec<Name>,
    pub(crate) limits: Vec<Spec>,
    pub(crate) buckets: Vec<BucketSpec>,
    pub(crate) default_bucket: usize,
}

#[derive(Debug, PartialEq)]
pub(crate) struct BucketSpec {
    pub(crate) name: Name,
    /// Places in `Terms::limits`, each at most once, and at most `MAX_BUCKET_LIMITS` of them.
    pub(crate) limits: Vec<usize>,
}
