//! Writes a duration as a policy file would.

use std::fmt;
use std::time::Duration;

/// Shows a duration in the largest unit that divides it: `90s`, `2h`.
pub(super) struct Short(pub(super) Duration);

pub(super) const SECOND: u64 = 1_000_000_000;
pub(super) const MINUTE: u64 = 60 * SECOND;
pub(super) const HOUR: u64 = 60 * MINUTE;
pub(super) const DAY: u64 = 24 * HOUR;

impl fmt::Display for Short {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.as_nanos();
        if nanos == 0 {
            return f.write_str("0s");
        }
        let units = [
            (DAY, "d"),
            (HOUR, "h"),
            (MINUTE, "m"),
            (SECOND, "s"),
            (1_000_000, "ms"),
            (1_000, "us"),
        ];
        let divides = |&(size, _): &(u64, &str)| nanos.is_multiple_of(size.into());
        let (size, unit) = units.into_iter().find(divides).unwrap_or((1, "ns"));
        write!(f, "{}{unit}", nanos / u128::from(size))
    }
}
