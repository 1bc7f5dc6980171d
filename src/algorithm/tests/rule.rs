use super::*;
use crate::algorithm::boost::{self, Boosted};
use crate::algorithm::count::Count;
use crate::algorithm::gcra::Gcra;
use crate::algorithm::window::{self, Schedule, Tally};
use crate::algorithm::{Receipt, Refusal, Rule, first_request, interval, sliding_counter};
use crate::bounds::UNLIMITED;
use crate::limit::Period;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const LENGTH: u64 = 100;
/// The clock has stepped back once, long ago.
const ERAS: &StepsBack = &StepsBack(&[0]);

fn rules(max: u64) -> [Rule; 8] {
    let boosted = Boosted { schedule: Schedule::every(LENGTH), first: 40, times: 2 };
    [
        Rule::Gcra(Gcra::new(max, None, LENGTH)),
        Rule::Window { schedule: Schedule::every(LENGTH), max },
        Rule::FirstRequest { window: LENGTH, max },
        Rule::Boosted { boosted, max },
        Rule::SlidingCounter { window: LENGTH, max },
        Rule::Permits { max },
        Rule::Stock { max },
        Rule::Interval { every: 9 },
    ]
}

/// A kind's full step: both words after it, and the receipt.
fn charge(
    rule: &Rule,
    mut words: [u128; 2],
    now: Now,
    cost: u64,
) -> Result<([u128; 2], Receipt), Refusal> {
    let (word, receipt) = match *rule {
        Rule::Gcra(ref gcra) => gcra.charge(words[0], now.elapsed, cost)?,
        Rule::Window { ref schedule, max } => {
            schedule.open(words[0], now, ERAS).charge(max, cost)?
        }
        Rule::FirstRequest { window, max } => {
            first_request::Window::of(words[0]).charge(window, max, now.elapsed, cost)?
        }
        Rule::Permits { max } => Count::of(words[0]).charge(max, 1)?,
        Rule::Stock { max } => Count::of(words[0]).charge(max, cost)?,
        Rule::Interval { every } => interval::charge(words[0], every, now.elapsed)?,
        Rule::Boosted { ref boosted, max } => {
            let split = boosted.view(words, max, now, ERAS).charge(cost)?;
            words[1] = split.pool.unwrap_or(words[1]);
            (split.sustained.unwrap_or(words[0]), split.receipt)
        }
        Rule::SlidingCounter { window, max } => {
            let view = sliding_counter::View::new(words, window, now, ERAS);
            let (current, receipt) = view.charge(max, cost)?;
            words = [current, view.previous.word()];
            words.rotate_left(sliding_counter::side(view.current.end));
            (words[0], receipt)
        }
        _ => unreachable!("it has no quick step"),
    };
    Ok(([word, words[1]], receipt))
}

/// What a window's receipt gives back, which is all that its bits are for.
fn refunded(rule: &Rule, words: [u128; 2], receipt: Receipt, units: u64) -> [u128; 2] {
    match rule {
        Rule::Boosted { .. } => {
            [window::refund(words[0], receipt, units), boost::refund_pool(words[1], receipt, units)]
        }
        Rule::Window { .. } | Rule::SlidingCounter { .. } => {
            words.map(|word| window::refund(word, receipt, units))
        }
        _ => [receipt.0; 2],
    }
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// The max changes as it goes, and a few readings are stale or from before the step back.
    #[test]
    fn a_quick_step_is_the_full_one(
        history in prop::collection::vec((0..30_u64, 0..40_u64, 0..40_u8, 1..4_u64), 60),
    ) {
        for kind in 0..rules(1).len() {
            let (mut words, mut time, mut quick) = ([0; 2], 1_000, 0);
            for &(passes, lag, odd, cost) in &history {
                time += passes / 2;
                let now = match odd {
                    0 => at(time),
                    1..4 => stepped(time - lag, time - lag),
                    _ => stepped(time, time),
                };
                let max = match odd { 4 => 0, 5 => UNLIMITED, 6 => 3, _ if kind > 4 => 40, _ => 12 };
                let rule = &rules(max)[kind];
                let full = charge(rule, words, now, cost);
                if let Some(swap) = rule.try_charge(&words, max.min(window::MAX_PLAIN_COUNT), now, cost) {
                    prop_assert_eq!(swap.old, words[swap.side]);
                    prop_assert!(!swap.is_low || swap.old >> 64 == swap.new >> 64);
                    let mut after = words;
                    after[swap.side] = swap.new;
                    let undone = |(words, receipt)| (words, refunded(rule, words, receipt, cost));
                    prop_assert_eq!(Ok(undone((after, swap.receipt))), full.map(undone), "{:?}", rule);
                    quick += 1;
                }
                if let Some(wait) = rule.try_wait(words[0], now, cost) {
                    prop_assert_eq!(full, Err(Refusal::After(wait)));
                }
                words = full.map_or(words, |(words, _)| words);
            }
            prop_assert!(quick > 0, "kind {} never took its quick step", kind);
        }
    }
}

#[test]
fn a_quick_step_stays_within_its_cap() {
    for rule in &rules(10)[1..7] {
        // The boost has lapsed.
        let now = stepped(1_050, 1_050);
        let words = (0..3).fold([0; 2], |words, _| charge(rule, words, now, 1).unwrap().0);
        let admits = |cap| rule.try_charge(&words, cap, now, 1).is_some();
        assert_eq!([admits(3), admits(4)], [false, true], "{rule:?}");
    }
}

#[test]
fn a_full_window_gives_its_wait_quickly() {
    let rule = &rules(3)[1];
    let (words, _) = charge(rule, [0; 2], stepped(1_050, 1_050), 2).unwrap();
    let wait = |wall, cost| rule.try_wait(words[0], stepped(wall, wall), cost);
    assert_eq!([wait(1_060, 1), wait(1_060, 2), wait(1_060, 4)], [None, Some(40), None]);
    assert_eq!([wait(1_099, 3), wait(1_100, 3)], [Some(1), None]);
}

#[test]
fn a_full_rate_gives_its_wait_quickly() {
    let (rule, now) = (&rules(4)[0], stepped(1_000, 1_000));
    let (words, _) = charge(rule, [0; 2], now, 3).unwrap();
    assert_eq!([1, 2, 5].map(|cost| rule.try_wait(words[0], now, cost)), [None, Some(25), None]);
}

/// The words after a charge at each of these times, with its cost.
fn charged(rule: &Rule, charges: &[(u64, u64)]) -> [u128; 2] {
    let step = |words, &(at, cost)| charge(rule, words, stepped(at, at), cost).unwrap().0;
    charges.iter().fold([0; 2], step)
}

/// Which word the quick step changes for a cost of 1, if it does just what the full step does.
fn quick_side(rule: &Rule, words: [u128; 2], cap: u64, wall: u64) -> Option<usize> {
    let swap = rule.try_charge(&words, cap, stepped(wall, wall), 1)?;
    let (after, receipt) = charge(rule, words, stepped(wall, wall), 1).unwrap();
    assert!(swap.is_low && swap.new == after[swap.side]);
    assert!(!matches!(rule, Rule::Boosted { .. }) || swap.receipt == receipt);
    Some(swap.side)
}

#[test]
fn a_boost_is_quick_while_its_pool_lasts_and_once_that_is_spent() {
    let (rule, raised) = (&rules(4)[3], &rules(5)[3]);
    let begun = charged(rule, &[(1_010, 1)]);
    let sides = [1_020, 1_039, 1_040].map(|wall| quick_side(rule, begun, 4, wall));
    assert_eq!(sides, [Some(1), Some(1), None]);

    let spent = charged(rule, &[(1_010, 5)]);
    assert_eq!([2, 3].map(|cap| quick_side(rule, spent, cap, 1_020)), [None, Some(0)]);
    assert_eq!(quick_side(raised, spent, 5, 1_020), Some(1));

    let marked = Tally { mark: 1, ..Tally::of(spent[0]) }.word();
    let receipt =
        |first| rule.try_charge(&[first, spent[1]], 4, stepped(0, 1_020), 1).unwrap().receipt;
    assert_eq!(receipt(marked), receipt(spent[0]));
}

#[test]
fn a_sliding_counter_is_quick_only_in_a_window_that_follows_a_sealed_one() {
    let rule = &rules(10)[4];
    let words = charged(rule, &[(1_050, 6), (1_150, 1)]);
    assert_eq!([4, 5].map(|cap| quick_side(rule, words, cap, 1_150)), [None, Some(0)]);
    assert_eq!([1_099, 1_100].map(|wall| quick_side(rule, words, 10, wall)), [None, Some(0)]);

    let [current, previous] = words.map(Tally::of);
    for pair in [
        [current, Tally { sealed: false, ..previous }],
        [current, Tally { end: previous.end - 2, ..previous }],
        [previous, Tally { sealed: true, ..current }],
    ] {
        assert_eq!(quick_side(rule, pair.map(Tally::word), 10, 1_150), None);
    }
}

#[test]
fn a_merged_receipt_refunds_both_charges() {
    let now = stepped(1_010, 1_010);
    let twice = |rule: &Rule, costs: [u64; 2]| {
        let (words, earlier) = charge(rule, [0; 2], now, costs[0]).unwrap();
        let (words, later) = charge(rule, words, now, costs[1]).unwrap();
        (words, rule.merged(earlier, later).unwrap())
    };
    let [_, fixed, from_first, ..] = &rules(9);
    let (words, receipt) = twice(fixed, [2, 3]);
    assert_eq!(Tally::of(window::refund(words[0], receipt, 9)).count, 0);

    let (words, receipt) = twice(from_first, [2, 3]);
    let left = |units| {
        first_request::Window::of(first_request::Window::of(words[0]).refund(receipt, units))
    };
    assert_eq!([left(1).count, left(9).count], [4, 0]);
    let reopened = left(1).with(2_000, 7, 2);
    assert_eq!((reopened.end, reopened.count, reopened.mark), (2_000, 7, 2));

    // A boost's receipt is sealed if the pool paid any of it.
    let paid = |sealed| Receipt(Tally { sealed, end: 11, ..Tally::default() }.word());
    assert_eq!(fixed.merged(paid(true), paid(false)), Some(paid(true)));
}

#[test]
fn a_billing_period_with_no_count_is_left_to_the_full_step() {
    let rule = Rule::Billing { schedule: Schedule::calendar(Period::Day, None), max: 5 };
    let admits = |count| {
        rule.try_charge(&[Tally { end: 9, count, ..Tally::default() }.word()], 5, at(0), 1)
            .is_some()
    };
    assert_eq!([admits(0), admits(1)], [false, true]);
}

#[test]
fn it_knows_its_max_and_what_it_can_ever_admit() {
    let facts = |rule: &Rule| {
        (rule.max(), rule.ignores_cost(), (1..20).filter(|&cost| rule.can_ever_admit(cost)).count())
    };
    let [rate, _, _, boosted, _, permits, _, interval] = rules(4);
    assert_eq!(
        [rate, boosted, permits, interval].each_ref().map(facts),
        [(4, false, 4), (4, false, 8), (4, true, 19), (1, true, 19)]
    );
    assert!(rules(0)[..7].iter().all(|rule| !rule.can_ever_admit(1)));
}

#[test]
fn the_quick_step_of_gcra_leaves_every_carry_to_the_full_one() {
    // A unit is 2^32 ticks and a nanosecond 2^16, so the low half runs over at this time.
    let (gcra, edge) = (Gcra::new(1 << 16, Some(4 << 16), 1 << 32), 3 << 48);
    let step = |gcra: Gcra, charged_at, now, cost| {
        let word = gcra.force(tagged(crate::algorithm::gcra::TAG_SHIFT), charged_at, 1);
        gcra.try_charge(word, now, cost).map(|short| Ok(short) == gcra.charge(word, now, cost))
    };
    let early = edge - (3 << 16);
    assert_eq!([step(gcra, early, early, 1), step(gcra, edge, edge, 1)], [Some(true); 2]);
    assert_eq!(
        [step(gcra, early, early, 2), step(gcra, early, edge, 1), step(gcra, edge, early, 1)],
        [None; 3]
    );
    assert_eq!(step(Gcra::new(1, Some(1 << 31), 1 << 32), 1_000, 1_000, 1), None);
}
