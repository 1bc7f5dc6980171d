//! Amounts and durations in their usual spellings, and those too ambiguous to guess at.

use crate::{assert_says, policy_of, read, refusal};
use ratewell::Limit;
use std::time::Duration;

fn with_max(max: &str) -> String {
    format!("[limits.stock]\nkind = 'stock'\nmax = {max}")
}

fn with_every(every: &str) -> String {
    format!("[limits.interval]\nkind = 'interval'\nevery = {every}")
}

#[test]
fn amounts_are_read_exactly() {
    let spellings: [(u64, &[&str]); 9] = [
        (0, &["0", "'0'", "'0k'"]),
        (10_000, &["10_000", "+10000", "0x2710", "1e4", "10000.0", "' 10000 '", "'1E+4'"]),
        (10_000, &["'10,000'", "'10 000'", "'10\u{202f}000'", "\"10'000\"", "'10_000'"]),
        (10_000, &["'10k'", "'10 K'", "'10kB'", "'10 thousand'", "'0.01M'", "'10,000.00'"]),
        (1_500_000, &["'1.5M'", "'1.5 million'", "'1,500k'", "'1.500.000'", "'15,00,000'"]),
        (500_000_000, &["'500 MB'", "'500mb'", "'500 megabytes'", "'0.5 GB'", "'.5bn'"]),
        (1 << 30, &["'1 GiB'", "'1gib'", "'1Gi'", "'1024 MiB'", "'1,073,741,824 bytes'"]),
        (999_999_999_999_999, &["'999.999999999999T'", "999999999999999"]),
        (Limit::UNLIMITED, &["'unlimited'", "'UNLIMITED'"]),
    ];
    for (max, texts) in spellings {
        for text in texts {
            assert_eq!(read(&with_max(text)), policy_of([Limit::stock(max)]).unwrap(), "{text}");
        }
    }
}

#[test]
fn a_lone_b_is_bytes_where_bytes_are_counted() {
    let wanted = policy_of([Limit::stock(512).unit("bytes")]).unwrap();
    assert_eq!(read(&(with_max("'512 B'") + "\nunit = 'bytes'")), wanted);
}

#[test]
fn doubtful_amounts_are_refused() {
    let refusals: [(&str, &[&str]); 7] = [
        ("is ambiguous", &["'1.000'", "10.000", "'1.500 GB'", "'1,5k'", "'0,500'", "'1,0000'"]),
        ("is ambiguous", &["'1.000,00'", "'1.2.3'", "'1B'", "'10,'", "'1 0'"]),
        ("is not a whole number", &["1.5", "'0.1 KiB'", "1e-100"]),
        ("is negative", &["-1", "'-5k'"]),
        ("is too large", &["18446744073709551615", "0xffffffffffffffff", "1e100", "'99999999P'"]),
        ("is not an amount", &["''", "'k'", "'ten'", "'10/min'", "'5%'", "inf", "nan", "'1e999'"]),
        ("must be a number", &["true", "[1]", "2024-01-01"]),
    ];
    for (words, texts) in refusals {
        for text in texts {
            let error = refusal(&with_max(text));
            assert_says(&error, words);
            assert_eq!(error.line(), Some(3));
        }
    }
}

#[test]
fn durations_are_read_exactly() {
    let spellings: [(u64, &[&str]); 6] = [
        (250, &["250ms", "250 MS", "0.25s", "0.250 s", "250000us", "250,000 µs", "250 millis"]),
        (
            60_000,
            &["60s", "60S", "60 secs", "1m", "1 min", "1 Minute", "minute", "PT1M", "00:01:00"],
        ),
        (5_400_000, &["1h30m", "1H30M", "1h 30m", "1.5h", "90 minutes", "1 hour and 30 minutes"]),
        (5_400_000, &["1 hr, 30 mins", "PT1H30M", "1:30:00"]),
        (86_400_000, &["1d", "1 day", "24h", "86400s", "86,400 seconds", "P1D", "day"]),
        (1_209_600_000, &["2w", "2 weeks", "14 days", "P2W", "1w6d24h"]),
    ];
    for (millis, texts) in spellings {
        let wanted = policy_of([Limit::interval(Duration::from_millis(millis))]).unwrap();
        for text in texts {
            assert_eq!(read(&with_every(&format!("'{text}'"))), wanted, "{text}");
        }
    }
}

#[test]
fn doubtful_durations_are_refused() {
    let refusals: [(&str, &[&str]); 7] = [
        ("with its unit", &["60", "1.5", "00:01:00"]),
        ("needs a unit", &["'60'", "'1h30'"]),
        ("is ambiguous", &["'1M'", "'1:30'", "'1,5h'", "'1.500s'"]),
        ("no fixed length", &["'1 month'", "'1mo'", "'P1M'", "'2 years'"]),
        ("is not a duration", &["''", "'s'", "'-1s'", "'1m1h'", "'1m 1m'", "'1h and'", "'soon'"]),
        ("is not a whole number", &["'0.5ns'"]),
        ("is too large", &["'99999999999w'"]),
    ];
    for (words, texts) in refusals {
        for text in texts {
            assert_says(&refusal(&with_every(text)), words);
        }
    }
}
