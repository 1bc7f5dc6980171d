//! Workloads and contestants, shared by the criterion benchmarks and `scripts/compare`.

pub(crate) mod load;
pub(crate) mod rows;
