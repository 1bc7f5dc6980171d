//! Keys and their words: the index, the records, and reclaiming.
//!
//! The unsafe code here turns a place in an arena into a reference to atomics. What those atomics
//! mean is decided in safe code.

#[allow(unsafe_code)]
mod arena;
mod column;
mod exceptions;
mod hash;
#[allow(unsafe_code)]
mod index;
mod insert;
mod keyed;
mod log;
mod record;
#[allow(unsafe_code)]
mod ring;
#[cfg(feature = "snapshot")]
mod saved;
mod shard;
mod state;
mod stop;
#[allow(unsafe_code)]
mod table;

pub(crate) use column::{Column, Format};
pub(crate) use exceptions::Exceptions;
pub(crate) use keyed::{Cursor, MAX_WORDS, RecordId, Store};
pub(crate) use log::Log;
pub(crate) use record::{Pending, Record};
#[cfg(feature = "snapshot")]
pub(crate) use saved::{Restoring, Saved, SavedWindow};
pub(crate) use state::State;
pub(crate) use stop::{Full, Gone, Stop};
