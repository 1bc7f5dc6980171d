use super::*;
use crate::algorithm::Refusal;
use crate::algorithm::sliding_log::{Entry, View};

/// A window of 100, with 2 units at 1,000, 3 at 1,010, and a refunded entry at 1,020.
fn log(now: u64) -> View<impl DoubleEndedIterator<Item = Entry>> {
    let entries = [(1_000, 2), (1_010, 3), (1_020, 0)].map(|(at, units)| Entry { at, units });
    View { entries: entries.into_iter(), sum: 5, window: 100, now, newest: 1_020 }
}

#[test]
fn it_waits_for_just_enough_entries_to_expire() {
    let waits = [1, 2, 3, 4, 6].map(|cost| log(1_050).admit(6, cost).err());
    assert_eq!(
        waits,
        [None, Some(50), Some(50), Some(60), Some(60)].map(|it| it.map(Refusal::After))
    );
    assert_eq!(log(1_050).admit(6, 7), Err(Refusal::Never));
    assert_eq!(log(1_099).admit(6, 3), Err(Refusal::After(1)));
    assert_eq!(log(1_100).admit(6, 3), Ok(()));
}

#[test]
fn it_resets_with_the_newest_entry_that_was_not_refunded() {
    let gauges = [1_099, 1_100, 1_110, 1_120].map(|now| log(now).gauge(6));
    assert_eq!(gauges, [gauge(6, 5, 11), gauge(6, 3, 10), gauge(6, 0, 0), gauge(6, 0, 0)]);
}

#[test]
fn a_stale_reading_counts_as_the_newest_entrys() {
    assert_eq!(log(500).time(), 1_020);
    assert_eq!(log(500).admit(6, 1), Ok(()));
    assert_eq!(log(500).admit(6, 2), Err(Refusal::After(600)));
    assert_eq!(View { window: 20, ..log(500) }.admit(6, 3), Ok(()));
}

#[test]
fn a_sum_that_a_refund_has_yet_to_lower_waits_no_longer_than_the_log() {
    assert_eq!(View { sum: 9, ..log(1_050) }.admit(6, 6), Err(Refusal::After(60)));
    assert_eq!(View { sum: 11, ..log(1_050) }.admit(6, 1), Ok(()));
    assert_eq!(View { sum: 7, ..log(1_050) }.admit(6, 2), Err(Refusal::After(60)));
}
