//! Getting rows to the right Redis node and their replies back, whatever happens to the nodes.
//!
//! A [`Router`] sends each row to the `Shard` of its key. A shard has one queue and one connection,
//! so Redis sees an engine's rows in the order that they were made. Requests never connect or
//! probe: each shard's task does that, and the router's task finds out where the primaries are.

mod call;
mod connect;
mod discover;
mod failure;
mod provider;
mod queue;
mod router;
mod shard;

pub(super) use call::{Packed, Reply, Row};
pub(super) use router::Router;
