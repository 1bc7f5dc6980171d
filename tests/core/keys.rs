//! Two keys never share a budget, and one key has one however it is written.

use crate::*;
use ratewell::KeyBuf;
use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

fn lookalikes() -> Vec<KeyBuf> {
    let mut keys = vec![KeyBuf::new(()), KeyBuf::new(i128::MIN), KeyBuf::new(1_u128 << 127)];
    for number in [0, 1, 49, u32::MAX] {
        keys.extend([
            KeyBuf::new(number),
            KeyBuf::new(-1 - i64::from(number)),
            KeyBuf::new(!u64::from(number)),
            KeyBuf::new(!u128::from(number)),
            KeyBuf::new(1 << 64 | u128::from(number)),
            KeyBuf::new(Ipv4Addr::from(number)),
            KeyBuf::new(Ipv6Addr::from(u128::from(number))),
            KeyBuf::new(format!("{number:02}")),
        ]);
    }
    // Runs of zeros of every length, and each with one byte set.
    for length in 0..=70 {
        keys.push(KeyBuf::new(&vec![0; length]));
        for place in 0..length {
            let mut bytes = vec![0; length];
            bytes[place] = 1;
            keys.push(KeyBuf::new(&bytes));
        }
    }
    keys
}

#[test]
fn keys_that_look_alike_stay_apart() {
    for options in [Options::new(), Options::new().secret_keys()] {
        let (limiter, _) = limiter_with([Limit::daily(1)], options);
        let keys = lookalikes();
        for key in &keys {
            assert!(limiter.check(key).is_ok(), "{key:?}");
        }
        assert!(keys.iter().all(|key| limiter.check(key).is_err()));
        let listed: HashSet<_> = limiter.keys().map(|(key, _)| key).collect();
        assert_eq!(listed.len(), keys.len());
        assert!(listed.iter().all(|key| limiter.check(key).is_err()));
    }
}

#[test]
fn one_key_has_one_budget_however_it_is_written() {
    let string = String::from("7");
    let (limiter, _) = limiter([Limit::daily(100)]);
    let address = Ipv4Addr::new(192, 0, 2, 1);
    for spellings in [
        [KeyBuf::new(7_u8), KeyBuf::new(7_i64), KeyBuf::new(7_u128)],
        [KeyBuf::new(-7_i8), KeyBuf::new(-7_isize), KeyBuf::new(-7_i128)],
        [KeyBuf::new("7"), KeyBuf::new(b"7"), KeyBuf::new(&string)],
        [
            KeyBuf::new(address),
            KeyBuf::new(IpAddr::V4(address)),
            KeyBuf::new(address.to_ipv6_mapped()),
        ],
    ] {
        for (key, used) in spellings.iter().zip(1..) {
            assert_eq!(limiter.check(key).unwrap().usage()[0].used(), used);
        }
    }
}

#[test]
fn subjects_with_one_value_stay_apart() {
    let (engine, _) = engine(policy([Limit::daily(1), Limit::daily(1).per("ip")]));
    let ip = engine.subject("ip").unwrap();
    assert!(engine.check(request(&engine, 1).subject(ip, 2)).is_ok());
    assert!(engine.check(request(&engine, 2).subject(ip, 1)).is_ok());
}

#[test]
fn a_batch_of_any_length_answers_as_single_checks_do() {
    let limits = [Limit::gcra(7, MINUTE), Limit::daily(5)];
    for length in [0, 1, 63, 64, 65, 128, 200] {
        let [(batched, _), (single, _)] = [limiter(limits.clone()), limiter(limits.clone())];
        let requests = (0..length).map(|place: u64| (place * place % 23, place % 4));
        let mut answers = Vec::new();
        batched
            .check_batch(requests.clone(), |place, answer| answers.push((place, answer.map(drop))));
        let expected = requests.map(|(key, cost)| single.check_n(key, cost).map(drop));
        assert_eq!(answers, expected.enumerate().collect::<Vec<_>>());
    }
}

#[test]
fn a_batch_that_runs_past_a_windows_edge_keeps_to_the_max_on_each_side() {
    for limit in [Limit::fixed(10, SECOND), Limit::gcra(10, SECOND)] {
        let (limiter, clock) = limiter([limit]);
        let mut admitted = [0; 2];
        limiter.check_batch([(1, 1); 40], |index, answer| {
            admitted[usize::from(index >= 2)] += usize::from(answer.is_ok());
            if index == 1 {
                clock.advance(SECOND);
            }
        });
        assert!(limiter.check(1).is_err());
        assert_eq!(admitted, [2, 10]);
    }
}
