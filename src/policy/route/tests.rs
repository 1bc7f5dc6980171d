//! The matcher against a naive one.
