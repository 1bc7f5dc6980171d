//! The steps on bare words, with what no public call can set up: stale readings, tags and marks.

mod accounts;
mod boost;
mod calendar;
mod count;
mod gcra;
mod interval;
mod rule;
mod sliding_counter;
mod sliding_log;
mod window;

use super::{Eras, Now};
use crate::status::Gauge;

/// The elapsed time at which each era ended.
struct StepsBack(&'static [u64]);

const STEADY: &StepsBack = &StepsBack(&[]);

impl Eras for StepsBack {
    fn ended(&self, era: u16) -> Option<u64> {
        self.0.get(usize::from(era)).copied()
    }
}

/// A reading of a clock that has never stepped.
fn at(wall: u64) -> Now {
    Now { elapsed: wall, wall, era: 0 }
}

/// A reading after one step back.
fn stepped(elapsed: u64, wall: u64) -> Now {
    Now { elapsed, wall, era: 1 }
}

fn gauge(max: u64, used: u64, reset: u64) -> Gauge {
    Gauge { max, used, reset: Some(reset) }
}

/// An empty word with every bit of its tag set.
fn tagged(tag_shift: u32) -> u128 {
    u128::MAX << tag_shift
}

#[test]
fn a_reading_has_room_for_the_longest_window_before_it_and_for_every_era() {
    assert!(u128::from(Now::ORIGIN) > crate::bounds::WINDOW.end().as_nanos());
    assert_eq!(Now::ERAS, 1_024);
}

#[test]
fn both_times_of_a_reading_go_back_together() {
    assert_eq!(stepped(50, 30).earlier_by(10), stepped(40, 20));
}
