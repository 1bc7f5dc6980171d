use super::*;
use crate::algorithm::Refusal;
use crate::algorithm::gcra::{Gcra, Level, TAG_SHIFT, export, import, is_idle, refund, retagged};
use crate::bounds::{MAX_AMOUNT, MAX_TIME, UNLIMITED};

const MILLISECOND: u64 = 1_000_000;
const MINUTE: u64 = 60_000 * MILLISECOND;
const YEAR: u64 = 366 * 1_440 * MINUTE;
const START: u64 = Now::ORIGIN + 12_345;

/// One unit drains in 100.
fn ten() -> Gcra {
    Gcra::new(10, None, 1_000)
}

#[test]
fn an_uneven_rate_is_exact() {
    let gcra = Gcra::new(7, None, MINUTE);
    let (mut word, _) = gcra.charge(0, START, 7).unwrap();
    for unit in 1..=70 {
        let due = START + (unit * MINUTE).div_ceil(7);
        assert_eq!(gcra.charge(word, due - 1, 1), Err(Refusal::After(1)));
        (word, _) = gcra.charge(word, due, 1).unwrap();
    }
    assert_eq!(gcra.gauge(word, START + 10 * MINUTE), gauge(7, 7, MINUTE));
    assert!(
        !is_idle(word, MINUTE, START + 11 * MINUTE - 1)
            && is_idle(word, MINUTE, START + 11 * MINUTE)
    );
}

#[test]
fn zero_admits_nothing_and_unlimited_counts_nothing() {
    let word = ten().force(0, START, 3);
    for (max, burst) in [(0, None), (0, Some(5)), (5, Some(0))] {
        let closed = Gcra::new(max, burst, 1_000);
        assert_eq!(closed.charge(0, START, 1), Err(Refusal::Never));
        assert_eq!(closed.force(0, START, 1), 0);
        assert_eq!(closed.gauge(closed.force(word, START, 1), START), gauge(0, 4, 400));
        assert_eq!(closed.window(), 1_000);
    }
    for (max, burst) in [(UNLIMITED, None), (UNLIMITED, Some(5)), (5, Some(UNLIMITED))] {
        let open = Gcra::new(max, burst, 1_000);
        assert_eq!(open.charge(word, START, u64::MAX).unwrap().0, word);
        assert_eq!(open.force(word, START, 9), word);
    }
}

#[test]
fn a_stale_reading_creates_no_units_and_takes_only_its_own() {
    let word = ten().force(0, START, 3);
    assert_eq!(ten().charge(word, START - 1, 7), Err(Refusal::After(1)));
    let (word, _) = ten().charge(word, START - 200, 1).unwrap();
    assert_eq!(ten().gauge(word, START), gauge(10, 4, 400));
}

#[test]
fn the_level_carries_over_to_a_new_rate_from_the_next_check() {
    let (word, fast) = (ten().force(0, START, 3), Gcra::new(100, Some(16), 1_000));
    assert_eq!(fast.gauge(word, START), gauge(16, 3, 300));
    assert_eq!(fast.charge(word, START, 14), Err(Refusal::After(10)));
    assert_eq!(fast.gauge(fast.rerated(word, START).unwrap(), START), gauge(16, 3, 30));
    assert_eq!([ten().rerated(word, START), fast.rerated(word, START + 300)], [None; 2]);
    let (word, _) = fast.charge(word, START + 50, 13).unwrap();
    assert_eq!(fast.gauge(word, START + 50), gauge(16, 16, 155));
}

#[test]
fn a_refund_gives_back_no_more_than_is_left_of_the_level_after_the_charge() {
    let (word, receipt) = ten().charge(tagged(TAG_SHIFT), START, 4).unwrap();
    let word = ten().force(word, START, 5);
    let left = |word, after: u64, units| {
        let refunded = refund(word, 1_000, receipt, START, START + after, units);
        assert_eq!(refunded >> TAG_SHIFT, word >> TAG_SHIFT);
        ten().gauge(refunded, START + after).reset.unwrap()
    };
    assert_eq!([left(word, 0, 1), left(word, 0, 4), left(word, 150, 4)], [800, 500, 500]);
    assert_eq!(left(word, 450, 4), 450);
    assert_eq!(left(retagged(word), 0, 4), 900);

    // At twice the rate, 2 of the 4 have drained after 100.
    let faster = Gcra::new(20, None, 1_000).force(word, START, 1);
    assert_eq!(left(faster, 100, 4), 300);
}

#[test]
fn a_refund_across_rates_with_other_ticks_rounds_against_the_caller() {
    let [slow, fast] = [1, MAX_AMOUNT].map(|max| Gcra::new(max, Some(9), MINUTE));
    let (word, receipt) = slow.charge(0, START, 4).unwrap();
    let word = refund(fast.force(word, START, 3), MINUTE, receipt, START, START, 9);
    assert_eq!(
        export(word, MINUTE, START),
        Some(Level { rate: MAX_AMOUNT, units: 3, fraction: 0 })
    );
}

#[test]
fn each_tag_gives_one_level_another_low_half() {
    let words = std::iter::successors(Some(ten().force(0, START, 3)), |&word| Some(retagged(word)));
    let words: Vec<u128> = words.take(1 << (128 - TAG_SHIFT)).collect();
    assert!(words.iter().all(|&word| ten().gauge(word, START) == gauge(10, 3, 300)));
    let halves: std::collections::BTreeSet<u64> = words.iter().map(|&word| word as u64).collect();
    assert_eq!(halves.len(), words.len());
    // Levels that lie close together never look alike under two tags.
    assert!(halves.iter().all(|half| half << 10 == (words[0] as u64) << 10));
}

#[test]
fn the_least_time_to_drain_is_rounded_down() {
    assert_eq!(Gcra::new(7, None, 1_000).least_time_to_drain(3), 428);
    assert_eq!(Gcra::new(0, None, 1_000).least_time_to_drain(3), 0);
    let coarse = Gcra::new(1, Some(MAX_AMOUNT), YEAR).least_time_to_drain(1);
    assert!(coarse.abs_diff(YEAR.into()) <= 1 << 13);
}

#[test]
fn a_level_survives_export_and_import() {
    let level = export(ten().force(0, START, 3), 1_000, START + 25).unwrap();
    assert_eq!(level, Level { rate: 10, units: 2, fraction: 750 });
    let word = import(tagged(TAG_SHIFT), 1_000, level, 100, START);
    assert_eq!(
        (ten().gauge(word, START), word & tagged(TAG_SHIFT)),
        (gauge(10, 2, 175), tagged(TAG_SHIFT))
    );
    assert_eq!(export(word, 1_000, START + 175), None);
}

/// Maxes, bursts and windows at the ends of their ranges, and where the form of a rate changes.
fn extremes() -> impl Iterator<Item = (u64, u64, u64)> {
    let maxes = [1, 7, 131_071, 131_079, 1_310_729, 600_000_000, 4_294_900_000, 4_295_000_000];
    let maxes = maxes.into_iter().chain([131_072_999_999_999, MAX_AMOUNT - 1, MAX_AMOUNT]);
    let windows = [MILLISECOND, 2 * MILLISECOND - 1, MINUTE, YEAR / 366, YEAR - 1, YEAR];
    let bursts = |max| [1, 3, max, 1 << 40, 1 << 41, MAX_AMOUNT].map(|burst| (max, burst));
    let pairs = maxes.flat_map(bursts);
    pairs.flat_map(move |(max, burst)| windows.map(|window| (max, burst, window)))
}

#[test]
fn exactly_the_burst_passes_at_one_instant() {
    for (max, burst, window) in extremes() {
        let gcra = Gcra::new(max, Some(burst), window);
        for now in [START, MAX_TIME] {
            let costs = [burst / 2, burst - burst / 2 - 1, 1];
            let word = costs.iter().fold(0, |word, &cost| gcra.charge(word, now, cost).unwrap().0);
            assert_eq!((gcra.gauge(word, now).used, word >> TAG_SHIFT), (burst, 0));
            assert!(matches!(gcra.charge(word, now, 1), Err(Refusal::After(_))));
            assert_eq!(gcra.charge(0, now, burst + 1), Err(Refusal::Never));
            let overdrawn = gcra.force(word, now, u64::MAX);
            assert!(gcra.gauge(overdrawn, now).used >= burst && overdrawn >> TAG_SHIFT == 0);
        }
    }
}

#[test]
fn rounding_never_favours_the_caller_and_costs_under_1_in_10_000() {
    for (max, burst, window) in extremes() {
        let gcra = Gcra::new(max, Some(burst), window);
        for now in [START, START + 4_095] {
            let word = gcra.force(0, now, burst);
            for cost in [1, burst.div_ceil(1_000), burst] {
                let Err(Refusal::After(wait)) = gcra.charge(word, now, cost) else { panic!() };
                let exact = (u128::from(cost) * u128::from(window)).div_ceil(max.into());
                let allowed = exact.min(u64::MAX.into())..=exact + exact / 10_000 + 1;
                assert!(allowed.contains(&wait.into()), "{max} {burst} {window} {cost}: {wait}");
                if wait < MAX_TIME - now {
                    assert_eq!(gcra.charge(word, now + wait - 1, cost), Err(Refusal::After(1)));
                    assert!(gcra.charge(word, now + wait, cost).is_ok());
                }
            }
        }
    }
}

#[test]
fn the_units_used_carry_over_between_any_two_rates() {
    for (max, burst, window) in extremes() {
        let word = Gcra::new(max, Some(burst), window).force(0, START, burst);
        for (max, new_burst) in [(1, 1), (7, MAX_AMOUNT), (MAX_AMOUNT, 3)] {
            let gcra = Gcra::new(max, Some(new_burst), window);
            let used = gcra.gauge(gcra.force(word, START, 1), START).used;
            assert_eq!(used, burst + 1, "to {max} and {new_burst} per {window}");
        }
        let level = export(word, window, START).unwrap();
        assert_eq!(export(import(0, window, level, 0, START), window, START), Some(level));
    }
}
