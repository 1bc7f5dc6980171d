use super::*;
use crate::algorithm::count::{Count, TAG_SHIFT};
use crate::algorithm::{MAX_MARK, Refusal};
use crate::bounds::{MAX_COUNT, UNLIMITED};

#[test]
fn it_admits_up_to_the_max() {
    let three = Count::of(0).holding(3);
    assert_eq!(Count::of(three.charge(5, 2).unwrap().0).held, 5);
    assert_eq!(three.charge(5, 3), Err(Refusal::WhenFreed));
    assert_eq!(three.charge(5, 6), Err(Refusal::Never));
    assert_eq!([2, 9].map(|units| Count::of(three.minus(units)).held), [1, 0]);
}

#[test]
fn it_saturates_and_refunds_only_what_it_added() {
    let three = Count::of(tagged(TAG_SHIFT)).holding(3).marked(MAX_MARK);
    let (word, receipt) = three.charge(UNLIMITED, u64::MAX).unwrap();
    assert_eq!((Count::of(word).held, Count::of(word).mark), (MAX_COUNT, MAX_MARK));
    assert_eq!(Count::of(Count::of(word).refund(receipt, u64::MAX)), three);
}

#[test]
fn a_new_tag_voids_a_receipt() {
    let (word, receipt) = Count::of(0).plus(3);
    assert_eq!(Count::of(Count::of(word).refund(receipt, 2)).held, 1);
    let word = word + (1 << TAG_SHIFT);
    assert_eq!(Count::of(word).refund(receipt, 2), word);
}
