//! Reads the policy that an argument names.

use crate::failure::Failure;
use crate::input::is_stdin;
use ratewell::Policy;
use std::io::{self, Read};
use std::path::Path;

pub(crate) fn read(path: &Path) -> Result<Policy, Failure> {
    /// More than any policy may have, so that an endless input is refused for its size.
    const ENOUGH_BYTES: u64 = 16 << 20;
    if !is_stdin(path) {
        return Ok(Policy::from_path(path)?);
    }
    let mut bytes = Vec::new();
    let read = io::stdin().take(ENOUGH_BYTES).read_to_end(&mut bytes);
    read.map_err(|error| format!("cannot read the policy: {error}"))?;
    Ok(Policy::from_bytes(&bytes)?)
}
