use super::*;
use crate::algorithm::count::Count;
use crate::algorithm::gcra::Gcra;
use crate::algorithm::window::{Schedule, Tally};
use crate::algorithm::*;
use crate::bounds::{MAX_COUNT, UNLIMITED};

fn window(max: u64) -> Rule {
    Rule::Window { schedule: Schedule::every(100), max }
}

#[test]
fn it_knows_its_max_and_whether_cost_counts() {
    for (rule, max, ignores_cost) in [
        (Rule::Gcra(Gcra::new(3, Some(7), 100)), 7, false),
        (window(5), 5, false),
        (Rule::Permits { max: 4 }, 4, true),
        (Rule::Interval { every: 9 }, 1, true),
    ] {
        assert_eq!((rule.max(), rule.ignores_cost()), (max, ignores_cost));
    }
}

/// The quick steps give the verdict, word and receipt of the full one.
fn assert_same(rule: &Rule, word: u128, now: Now, full: impl Fn(u64) -> Result<Charged, Refusal>) {
    for cost in [1, 2, 3, 4, 5, 6, 1 << 40, u64::MAX] {
        assert_eq!(rule.try_charge(word, now, cost), full(cost).ok(), "{rule:?} {cost} {now:?}");
        let verdict = rule.try_test(word, now, cost);
        assert!(verdict == Some(full(cost).map(drop)) || (verdict, cost) == (None, u64::MAX));
    }
}

#[test]
fn the_quick_step_of_gcra_is_the_full_one_while_the_rate_stays() {
    let (gcra, rule) = (Gcra::new(5, None, 100), Rule::Gcra(Gcra::new(5, None, 100)));
    let word = gcra.force(tagged(crate::algorithm::gcra::TAG_SHIFT), 1_000, 3);
    for now in [900, 999, 1_000, 1_019, 1_020, 5_000] {
        assert_same(&rule, word, at(now), |cost| gcra.charge(word, now, cost));
        for cost in [1, 2, 3, 4, 5, 6, u64::MAX] {
            assert_eq!(gcra.try_short(word, now, cost), gcra.charge(word, now, cost).ok());
        }
    }
    for max in [0, 6, UNLIMITED] {
        let other = Rule::Gcra(Gcra::new(max, None, 100));
        assert_eq!([0, word].map(|word| other.try_charge(word, at(1_000), 1)), [None; 2]);
    }
    let coarse = Gcra::new(1, Some(1 << 49), 1 << 54);
    assert_eq!(Rule::Gcra(coarse).try_charge(coarse.force(0, 1_000, 1), at(1_000), 1), None);
}

#[test]
fn the_short_step_of_gcra_leaves_every_carry_to_the_full_one() {
    // A unit is 2^32 ticks and a nanosecond 2^16, so the low half runs over at this time.
    let (gcra, edge) = (Gcra::new(1 << 16, Some(4 << 16), 1 << 32), 3 << 48);
    assert!(gcra.is_short() && !Gcra::new(1, Some(1 << 31), 1 << 32).is_short());
    let step = |charged_at, now, cost| {
        let word = gcra.force(tagged(crate::algorithm::gcra::TAG_SHIFT), charged_at, 1);
        gcra.try_short(word, now, cost).map(|short| Ok(short) == gcra.charge(word, now, cost))
    };
    let early = edge - (3 << 16);
    assert_eq!([step(early, early, 1), step(edge, edge, 1)], [Some(true); 2]);
    assert_eq!([step(early, early, 2), step(early, edge, 1), step(edge, early, 1)], [None; 3]);
}

#[test]
fn halves_from_either_side_of_a_carry_are_declined_unless_the_carry_is_near() {
    // As above, and a burst drains in 2^34 ns.
    let (gcra, edge, burst) = (Gcra::new(1 << 16, Some(4 << 16), 1 << 32), 3 << 48, 1 << 34);
    let charged_at = edge - burst / 2;
    let [before, after] = [1, 4 << 16].map(|units| gcra.force(0, charged_at, units));
    let next_edge = edge + (1 << 48);
    for (low, high) in [(before, after), (after, before)] {
        let torn = high >> 64 << 64 | u128::from(low as u64);
        let times = [
            charged_at,
            edge - 1,
            edge,
            edge + burst,
            next_edge - 2 * burst - 1,
            next_edge - burst,
        ];
        let admits = times.map(|now| gcra.try_short(torn, now, 1).is_some());
        assert!(admits.contains(&true));
        assert!(times.iter().zip(admits).all(|(&now, admits)| !admits || gcra.is_near_carry(now)));
    }
    assert_eq!([1, 0].map(|early| gcra.is_near_carry(edge - 2 * burst - early)), [false, true]);
}

#[test]
fn the_quick_step_of_a_window_is_the_full_one_while_the_window_stays() {
    let schedule = Schedule::every(100);
    // The window that this opens has the highest tag.
    let empty = Tally { tag: (1 << 17) - 2, ..Tally::default() }.word();
    let (word, _) = schedule.open(empty, stepped(0, 1_050), STEADY).charge(5, 3).unwrap();
    for now in [stepped(0, 900), stepped(0, 1_099)] {
        let full = |cost| schedule.open(word, now, STEADY).charge(5, cost);
        assert_same(&window(5), word, now, |cost| {
            full(cost).map(|(next, _)| (next, Receipt(next)))
        });
    }
    for now in [stepped(0, 1_100), stepped(0, 1_101), at(1_050)] {
        assert_eq!(
            (window(5).try_charge(word, now, 1), window(5).try_test(word, now, 1)),
            (None, None)
        );
    }
    assert_eq!(window(UNLIMITED).try_charge(word, stepped(0, 1_050), MAX_COUNT - 2), None);
}

#[test]
fn the_quick_step_of_permits_takes_one_and_that_of_stock_the_cost() {
    for held in 0..4 {
        let count = Count::of(tagged(crate::algorithm::count::TAG_SHIFT)).holding(held);
        assert_same(&Rule::Permits { max: 2 }, count.word(), at(0), |_| count.charge(2, 1));
        assert_same(&Rule::Stock { max: 5 }, count.word(), at(0), |cost| count.charge(5, cost));
    }
}
