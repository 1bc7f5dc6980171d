use super::*;
use crate::algorithm::Refusal;
use crate::algorithm::interval::{self, TAG_SHIFT, charge, refund};

#[test]
fn it_admits_once_the_pause_is_over() {
    assert_eq!(interval::gauge(0, 10, 5), gauge(1, 0, 0));
    let (word, _) = charge(tagged(TAG_SHIFT), 10, 100).unwrap();
    assert_eq!(word, tagged(TAG_SHIFT) + 100);
    assert_eq!(charge(word, 10, 109), Err(Refusal::After(1)));
    assert_eq!(interval::gauge(word, 10, 109), gauge(1, 1, 1));
    assert!(charge(word, 10, 110).is_ok());
}

#[test]
fn a_stale_reading_waits_for_the_same_instant() {
    let (word, _) = charge(0, 10, 100).unwrap();
    assert_eq!(charge(word, 10, 50), Err(Refusal::After(60)));
}

#[test]
fn only_the_last_request_can_be_refunded() {
    let (first, first_receipt) = charge(0, 10, 100).unwrap();
    let (second, receipt) = charge(first, 10, 110).unwrap();
    assert_eq!(refund(second, receipt, 110), first);
    assert_eq!(refund(second, first_receipt, 100), second);
    let retagged = second + (1 << TAG_SHIFT);
    assert_eq!(refund(retagged, receipt, 110), retagged);
}
