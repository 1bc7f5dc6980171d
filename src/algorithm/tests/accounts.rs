use super::*;
use crate::algorithm::assignment::{self, Assignment};
use crate::algorithm::overrides::{self, Override};
use crate::bounds::{MAX_AMOUNT, MAX_TIME, UNLIMITED};
use crate::name::NameId;

fn plans() -> [NameId; 3] {
    [1, 2, (1 << NameId::BITS) - 1].map(|bits| NameId::from_bits(bits).unwrap())
}

#[test]
fn an_assignment_fits_its_word_and_keeps_the_tag() {
    let [first, second, last] = plans();
    let tag = tagged(assignment::TAG_SHIFT);
    for (plan, pending) in [
        (None, None),
        (Some(first), None),
        (None, Some((second, 5))),
        (Some(last), Some((last, MAX_TIME))),
    ] {
        let word = Assignment { plan, pending }.replacing(u128::MAX);
        assert!(Assignment::of(word) == Assignment { plan, pending });
        assert_eq!(word & tag, tag);
    }
    assert_eq!(Assignment::default().replacing(u128::MAX), u128::MAX << 112);
}

#[test]
fn a_pending_plan_starts_at_its_instant_unless_a_newer_one_cancels_it() {
    let [first, second, third] = plans();
    let pending = Assignment::default().then(first, 10, 10).then(second, 20, 10);
    assert!([9, 19, 20].map(|wall| pending.plan_at(wall)) == [first, first, second].map(Some));
    assert!(pending.then(third, 30, 19).plan_at(29) == Some(first));
    assert!(pending.then(third, 30, 20).plan_at(29) == Some(second));
    assert!(pending.then(third, 0, 19).plan_at(29) == Some(third));
}

#[test]
fn an_override_fits_its_word_and_keeps_the_tag() {
    let tag = tagged(overrides::TAG_SHIFT);
    for (max, until) in [(0, 0), (1, 2), (MAX_AMOUNT, MAX_TIME), (UNLIMITED, 6)] {
        let word = Override { max, until }.replacing(u128::MAX);
        assert_eq!((Override::of(word), word & tag), (Override { max, until }, tag));
    }
    assert_eq!(Override::default().replacing(u128::MAX), u128::MAX << 114);
}

#[test]
fn an_override_ends_at_its_instant_or_never() {
    let own = Override { max: 7, until: 10 };
    assert_eq!([9, 10, 11].map(|wall| own.max_at(wall)), [Some(7), None, None]);
    assert_eq!(Override { until: MAX_TIME, ..own }.max_at(MAX_TIME), Some(7));
    assert_eq!(Override::default().max_at(0), None);
}
