//! Policies at and past the stated size limits.

use crate::{assert_says, read, refusal};
use ratewell::Policy;

const NO_LIMITS: &str = "buckets.default = []\n";

fn many(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

fn plans(count: usize) -> String {
    format!("plans = [{}]\n", many(count, |n| format!("'p{n}',")))
}

fn limits(count: usize) -> String {
    many(count, |n| format!("limits.l{n} = {{ kind = 'stock', max = 1 }}\n"))
}

#[track_caller]
fn assert_most(most: usize, what: &str, file: impl Fn(usize) -> String) {
    read(&file(most));
    let error = refusal(&file(most + 1));
    assert_says(&error, &format!("too many {what}"));
    assert!(error.line().is_some(), "{error}");
}

#[test]
fn counts_stop_at_their_limit() {
    assert_most(1_000, "plans", |n| plans(n) + NO_LIMITS);
    assert_most(10_000, "limits", |n| limits(n) + NO_LIMITS);
    assert_most(1_000, "plans times limits", |n| plans(1_000) + &limits(n) + NO_LIMITS);
    assert_most(64, "limits in one bucket", limits);
    assert_most(10_000, "buckets", |n| many(n - 1, |n| format!("buckets.b{n} = []\n")) + NO_LIMITS);
}

#[test]
fn routes_stop_at_their_limit() {
    let route =
        |patterns| format!("{NO_LIMITS}[[routes]]\nbucket = 'default'\nmatch = [{patterns}]");
    assert_most(10_000, "route patterns", |n| route(many(n, |n| format!("'/{n}',"))));
    assert_most(63, "segments", |n| route(format!("'{}'", "/**/a".repeat(n))));
    assert_most(4_096, "bytes in a pattern", |n| route(format!("'/{}'", "a".repeat(n - 1))));
}

#[test]
fn a_body_stops_at_its_depth() {
    assert_most(32, "levels", |n| {
        format!("{NO_LIMITS}[[http.denials]]\nbody{} = 1", ".a".repeat(n))
    });
}

#[test]
fn a_file_stops_at_its_size() {
    let file = |size: usize| format!("{NO_LIMITS}{}", "#".repeat(size - NO_LIMITS.len()));
    read(&file(4 << 20));
    assert_says(&Policy::from_bytes(file((4 << 20) + 1).as_bytes()).unwrap_err(), "than 4 MiB");
}

#[cfg(unix)]
#[test]
fn an_endless_file_is_refused() {
    assert_says(&Policy::from_path("/dev/zero").unwrap_err(), "larger than 4 MiB");
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    assert_says(&refusal(&format!("a = {}", "[".repeat(100_000))), "not valid TOML");
    let level = format!("{{ {}a = ", "a.".repeat(75));
    let nested = format!("a = {}1{}", level.repeat(75), "}".repeat(75));
    assert_says(&refusal(&nested), "unknown key `a`");
}
