use super::*;
use crate::algorithm::window::{Schedule, Tally, refund};
use crate::algorithm::{Charged, MAX_MARK, Refusal};
use crate::bounds::{MAX_COUNT, MAX_TIME, UNLIMITED};
use crate::limit::Period;

/// 5 in each window of 100.
fn charge(word: u128, now: Now, eras: &StepsBack, cost: u64) -> Result<Charged, Refusal> {
    Schedule::every(100).open(word, now, eras).charge(5, cost)
}

fn read(word: u128, now: Now, eras: &StepsBack) -> Gauge {
    Schedule::every(100).open(word, now, eras).gauge(5)
}

/// 3 used in the window from 1,000 to 1,100.
fn three() -> u128 {
    charge(0, at(1_050), STEADY, 3).unwrap().0
}

#[test]
fn every_field_has_its_own_bits() {
    let (none, end) = (Tally::default(), MAX_TIME / 1_000_000 + 1);
    for tally in [
        Tally { count: MAX_COUNT, ..none },
        Tally { sealed: true, ..none },
        Tally { era: Now::ERAS - 1, ..none },
        Tally { end, ..none },
        Tally { mark: MAX_MARK, ..none },
        Tally { tag: (1 << 16) - 1, ..none },
    ] {
        assert_eq!(Tally::of(tally.word()), tally);
    }
    assert_eq!(Tally::of(u128::MAX).word(), u128::MAX);
    assert_eq!(Tally { tag: 8, ..none }.reopened(7, 2).tag, 9);
    assert_eq!(Tally::of(u128::MAX).reopened(7, 2), Tally { end: 7, era: 2, tag: 0, ..none });
}

#[test]
fn it_admits_up_to_the_max_until_the_window_ends() {
    assert_eq!(
        read(charge(three(), at(1_099), STEADY, 2).unwrap().0, at(1_099), STEADY),
        gauge(5, 5, 1)
    );
    assert_eq!(charge(three(), at(1_060), STEADY, 3), Err(Refusal::After(40)));
    assert_eq!(charge(three(), at(1_060), STEADY, 6), Err(Refusal::Never));
    assert_eq!(read(three(), at(1_100), STEADY), gauge(5, 0, 100));
}

#[test]
fn a_calendar_period_counts_in_seconds() {
    let (second, schedule) = (1_000_000_000, Schedule::calendar(Period::Day, None));
    assert_eq!((schedule.step(), schedule.end_after(86_400 * second)), (second, 2 * 86_400));

    // After a step back, it is held for the length of the period.
    let (word, _) = schedule.open(0, at(900_000 * second), STEADY).charge(5, 3).unwrap();
    assert_eq!(schedule.open(word, stepped(7, 0), &StepsBack(&[7])).left, 86_400 * second);
}

#[test]
fn it_saturates_and_refunds_only_what_it_added() {
    let open = Schedule::every(100).open(three(), at(1_050), STEADY);
    let (word, receipt) = open.charge(UNLIMITED, u64::MAX).unwrap();
    assert_eq!(Tally::of(word).count, MAX_COUNT);
    assert_eq!(refund(word, receipt, u64::MAX), three());
}

#[test]
fn a_refund_goes_only_to_the_window_and_tag_that_were_charged() {
    let (word, receipt) = charge(0, at(1_050), STEADY, 5).unwrap();
    assert_eq!(refund(word, receipt, 2), three());
    for other in [Tally::of(word).retagged().word(), charge(word, at(1_100), STEADY, 5).unwrap().0]
    {
        assert_eq!(refund(other, receipt, 2), other);
    }
}

#[test]
fn a_stale_reading_reopens_no_window_and_loses_no_units() {
    assert_eq!(charge(three(), at(950), STEADY, 3), Err(Refusal::After(150)));
    let (word, _) = charge(three(), at(950), STEADY, 2).unwrap();
    assert_eq!(read(word, at(1_050), STEADY), gauge(5, 5, 50));
}

#[test]
fn a_reading_from_before_a_step_back_counts_in_the_window_written_after_it() {
    let eras = &StepsBack(&[7]);
    let (word, _) = charge(0, stepped(7, 1_050), eras, 3).unwrap();
    let (word, _) = charge(word, at(9_000), eras, 2).unwrap();
    assert_eq!(read(word, stepped(7, 1_050), eras), gauge(5, 5, 50));
    assert_eq!(read(word, at(9_000), eras), gauge(5, 5, 100));
}

#[test]
fn after_a_step_back_a_window_lasts_to_its_end_or_for_one_length() {
    let eras = &StepsBack(&[5_000]);
    assert_eq!(read(three(), stepped(5_000, 1_020), eras), gauge(5, 3, 80));
    assert_eq!(read(three(), stepped(5_080, 1_100), eras), gauge(5, 0, 100));
    assert_eq!(read(three(), stepped(5_099, 530), eras), gauge(5, 3, 1));
    assert_eq!(read(three(), stepped(5_100, 531), eras), gauge(5, 0, 69));
    assert_eq!(read(0, stepped(5_000, 530), eras), gauge(5, 0, 70));
}

#[test]
fn a_window_joins_the_new_era_once_the_clock_is_inside_it() {
    let era_after = |wall| {
        Tally::of(charge(three(), stepped(5_000, wall), &StepsBack(&[5_000]), 1).unwrap().0).era
    };
    assert_eq!([999, 1_000].map(era_after), [0, 1]);
}

#[test]
fn it_is_idle_with_no_count_and_no_mark() {
    let is_idle = |count, mark, wall| {
        let word = Tally { count, mark, ..Tally::of(three()) }.word();
        Schedule::every(100).is_idle(word, at(wall), STEADY)
    };
    assert!(is_idle(0, 0, 1_099) && is_idle(1, 1, 1_100));
    assert!(!is_idle(1, 0, 1_099) && !is_idle(0, 1, 1_099));
}
