use super::*;
use crate::algorithm::boost::{Boosted, View, refund_pool};
use crate::algorithm::window::{self, Schedule, Tally};
use crate::algorithm::{Receipt, Refusal};
use crate::bounds::UNLIMITED;

type Words = [u128; 2];

/// Windows of 100, with four times the max in the first 20.
fn view_in(eras: &StepsBack, words: Words, max: u64, now: Now) -> View {
    Boosted { schedule: Schedule::every(100), first: 20, times: 4 }.view(words, max, now, eras)
}

fn view(words: Words, max: u64, wall: u64) -> View {
    view_in(STEADY, words, max, at(wall))
}

/// Charges even past a max of 5.
fn charged(words: Words, wall: u64, cost: u64) -> (Words, Receipt) {
    let split = view(words, 5, wall).force(cost);
    ([split.sustained.unwrap_or(words[0]), split.pool.unwrap_or(words[1])], split.receipt)
}

fn counts(words: Words) -> [u64; 2] {
    words.map(|word| Tally::of(word).count)
}

#[test]
fn the_pool_is_spent_first_and_lapses() {
    let (words, _) = charged([0; 2], 1_000, 12);
    assert_eq!(view(words, 5, 1_019).gauge(), gauge(20, 12, 81));
    assert_eq!(view(words, 5, 1_020).gauge(), gauge(5, 0, 80));
    assert_eq!(counts(charged(words, 1_019, 7).0), [4, 15]);
    assert_eq!(counts(charged(words, 1_020, 7).0), [7, 12]);
    assert_eq!(view(words, 5, 1_100).gauge(), gauge(20, 0, 100));
}

#[test]
fn a_charge_writes_only_the_words_that_it_takes_from() {
    let writes = |wall, cost| {
        let split = view([0; 2], 5, wall).charge(cost).unwrap();
        [split.sustained.is_some(), split.pool.is_some()]
    };
    assert_eq!(
        [writes(0, 15), writes(0, 20), writes(20, 5)],
        [[false, true], [true; 2], [true, false]]
    );
}

#[test]
fn it_waits_for_the_next_window_or_for_the_pool_to_lapse() {
    let (words, _) = charged([0; 2], 1_000, 17);
    let refusal = |max, cost| view(words, max, 1_005).charge(cost).err();
    assert_eq!(
        [3, 4, 21].map(|cost| refusal(5, cost)),
        [None, Some(Refusal::After(95)), Some(Refusal::Never)]
    );
    // After a downgrade the pool is overspent, which stops counting when it lapses.
    assert_eq!(
        [1, 2].map(|cost| refusal(3, cost)),
        [15, 95].map(|wait| Some(Refusal::After(wait)))
    );
    assert_eq!(
        view(charged([0; 2], 1_000, 16).0, 3, 1_005).charge(3).err(),
        Some(Refusal::After(95))
    );
    assert_eq!(refusal(UNLIMITED, u64::MAX), None);
}

#[test]
fn a_refund_goes_to_the_sustained_count_first() {
    let (words, receipt) =
        charged([Tally { tag: 59_999, ..Tally::default() }.word(); 2], 1_000, 17);
    assert_eq!(Tally::of(receipt.0).tag, Tally::of(words[0]).tag);
    let refunded =
        |units| [window::refund(words[0], receipt, units), refund_pool(words[1], receipt, units)];
    assert_eq!([1, 5, 17].map(|units| counts(refunded(units))), [[1, 15], [0, 12], [0, 0]]);
}

#[test]
fn a_refund_goes_only_to_the_pool_that_was_charged() {
    let (words, receipt) = charged([0; 2], 1_000, 15);
    assert_eq!(Tally::of(refund_pool(words[1], receipt, 3)).count, 12);
    for pool in [Tally::of(words[1]).retagged().word(), charged(words, 1_100, 3).0[1]] {
        assert_eq!(refund_pool(pool, receipt, 3), pool);
    }
    let (_, sustained_only) = charged(words, 1_000, 2);
    assert_eq!(refund_pool(words[1], sustained_only, 9), words[1]);
}

#[test]
fn a_stale_reading_follows_either_word_into_its_window() {
    let (old, _) = charged([0; 2], 900, 17);
    let (pooled, _) = charged(old, 1_000, 3);
    assert_eq!(view(pooled, 5, 990).gauge(), gauge(20, 3, 110));
    let (sustained, _) = charged(old, 1_050, 3);
    assert_eq!(view(sustained, 5, 910).gauge(), gauge(5, 3, 190));
}

#[test]
fn neither_a_stale_reading_nor_a_step_back_revives_a_lapsed_pool() {
    let (sealed, _) = charged([0; 2], 1_050, 3);
    assert_eq!(view(sealed, 5, 1_005).gauge(), gauge(5, 3, 95));
    let (open, _) = charged([0; 2], 1_000, 17);
    assert_eq!(view_in(&StepsBack(&[7]), open, 5, stepped(7, 505)).gauge(), gauge(5, 2, 100));
}

#[test]
fn after_a_step_back_a_cost_that_needs_the_pool_waits_for_a_window_that_has_one() {
    let (words, _) = charged([0; 2], 1_000, 20);
    let wait = |wall, cost| {
        view_in(&StepsBack(&[7]), words, 5, stepped(7, wall)).charge(cost).unwrap_err()
    };
    let waits = [wait(519, 6), wait(520, 6), wait(520, 5), wait(1_030, 6)];
    assert_eq!(waits, [100, 180, 100, 70].map(Refusal::After));
}

#[test]
fn after_a_small_step_back_the_sustained_count_says_when_the_window_ends() {
    let (words, _) = charged([0; 2], 1_000, 17);
    let eras = &StepsBack(&[7]);
    let sustained = view_in(eras, words, 5, stepped(57, 1_030)).force(1).sustained.unwrap();
    assert_eq!(
        view_in(eras, [sustained, words[1]], 5, stepped(57, 1_030)).gauge(),
        gauge(5, 3, 70)
    );
}
