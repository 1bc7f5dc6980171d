//! The matcher against a naive one that allocates and backtracks.

use super::Route;
use crate::limit::Limit;
use crate::name::NameId;
use crate::policy::Policy;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

/// Sends the nth pattern to bucket n + 1, which is exempt if the pattern is marked so.
fn policy(patterns: &[(String, bool)]) -> Policy {
    let mut builder = Policy::builder().limit(Limit::daily(1)).bucket("default", ["daily"]);
    for (n, (pattern, is_exempt)) in patterns.iter().enumerate() {
        let name = format!("b{n}");
        builder = builder.bucket(&name, (!is_exempt).then_some("daily"));
        builder = builder.route(Route::new([pattern.as_str()], &name));
    }
    builder.build().unwrap()
}

fn matches(pattern: &str, request: &str) -> bool {
    let (method, path) = request.split_once(' ').unwrap();
    policy(&[(pattern.to_owned(), false)]).0.route(method, path).bucket == 1
}

fn naive_decode(segment: &str) -> String {
    let mut pieces = segment.split('%');
    let mut decoded = pieces.next().unwrap().to_owned();
    for piece in pieces {
        match piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()).map(char::from) {
            Some(c) if c.is_ascii_alphanumeric() || "-._~".contains(c) => {
                decoded += &format!("{c}{}", &piece[2..]);
            }
            Some(c) => decoded += &format!("%{:02X}{}", c as u8, &piece[2..]),
            None => decoded += &format!("%{piece}"),
        }
    }
    decoded
}

fn naive_glob(pattern: &[&str], path: &[String]) -> bool {
    match (pattern, path) {
        ([], _) => path.is_empty(),
        (["**", rest @ ..], _) => (0..=path.len()).any(|taken| naive_glob(rest, &path[taken..])),
        (_, []) => false,
        ([step, rest @ ..], [segment, more @ ..]) => {
            (["*", "{id}"].contains(step) || naive_decode(step) == *segment)
                && naive_glob(rest, more)
        }
    }
}

fn naive_bucket(patterns: &[(String, bool)], method: &str, target: &str) -> usize {
    let (mut path, mut had_dots) = (Vec::new(), false);
    for segment in target.split('?').next().unwrap().split('/').map(naive_decode) {
        had_dots |= segment == "." || segment == "..";
        match segment.as_str() {
            "" | "." => {}
            ".." => drop(path.pop()),
            _ => path.push(segment),
        }
    }
    let found = patterns.iter().position(|(pattern, _)| {
        let (wanted, steps) = pattern.split_once(' ').unwrap();
        let steps: Vec<&str> = steps.split('/').filter(|step| !step.is_empty()).collect();
        let fits = wanted.is_empty() || wanted == method || (wanted, method) == ("GET", "HEAD");
        fits && naive_glob(&steps, &path)
    });
    found.filter(|&n| !(had_dots && patterns[n].1)).map_or(0, |n| n + 1)
}

fn path_of(segments: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    vec(select(segments), 0..=most).prop_map(|segments| format!("/{}", segments.join("/")))
}

fn any_pattern() -> impl Strategy<Value = String> {
    let steps = &["a", "a", "b", "b", "ab", "%61", "a%2fb", "...", "*", "{id}", "**", ""];
    (select(&["", "", "GET", "HEAD", "POST"][..]), path_of(steps, 7))
        .prop_map(|(method, path)| format!("{method} {path}"))
}

fn any_request() -> impl Strategy<Value = (&'static str, String)> {
    let segments = &[
        "a", "a", "a", "b", "b", "b", "A", "ab", "%61", "a%62", "a%2Fb", "%2561", "%", "%6", "",
        ".", "..", "%2e", ".%2E", "...", "a?b", "*",
    ];
    (select(&["GET", "HEAD", "POST", "BREW"][..]), path_of(segments, 8))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn agrees_with_the_naive_matcher(
        patterns in vec((any_pattern(), any::<bool>()), 0..50),
        requests in vec(any_request(), 20),
    ) {
        let policy = policy(&patterns);
        for (method, path) in requests {
            let wanted = naive_bucket(&patterns, method, &path);
            prop_assert_eq!(policy.0.route(method, &path).bucket, wanted, "{} {}", method, path);
        }
    }
}

#[test]
fn paths_are_normalised() {
    for (pattern, request, is_match) in [
        ("POST /v1/payments", "POST //v1/%70ayments/?x=1", true),
        ("POST /v1/payments", "POST /v1/x/%2E%2e/./payments#top", true),
        ("POST /v1/payments", "POST /../../v1/payments", true),
        ("POST /v1/payments", "POST /v1%2Fpayments", false),
        ("POST /v1/payments", "POST /v1/Payments", false),
        ("post /v1/payments", "POST /v1/payments", true),
        ("GET /a", "HEAD /a", true),
        ("HEAD /a", "GET /a", false),
        ("/a/**", "GET /a", true),
        ("/a/*", "GET /a/", false),
        ("/", "GET ", true),
        ("/café", "GET /caf%c3%A9", true),
        ("/caf%C3%A9", "GET /café", true),
        ("/v1/{name}/jobs:cancel", "GET /v1/x/jobs:cancel", true),
    ] {
        assert_eq!(matches(pattern, request), is_match, "{pattern} against {request}");
    }
}

#[test]
fn the_longest_pattern_fills_a_word() {
    let longest = "/a".repeat(63);
    let policy = policy(&[("/b".into(), false), (longest.clone(), false), ("/**".into(), false)]);
    assert_eq!(policy.0.route("GET", &longest).bucket, 2);
    assert_eq!(policy.0.route("GET", &"/a".repeat(64)).bucket, 3);
}

#[test]
fn many_globs_do_not_backtrack() {
    let pattern = format!("/b{}/**/b", "/**/a".repeat(60));
    let middle = "/a".repeat(100_000);
    assert!(matches(&pattern, &format!("GET /b{middle}/b")));
    assert!(!matches(&pattern, &format!("GET {middle}/b")));
}

#[test]
fn dots_resolve_at_any_depth() {
    let detour = ["/x".repeat(100_000), "/..".repeat(100_000)].concat();
    assert!(matches("/a/b", &format!("GET /a{detour}/b")));
}

#[test]
fn a_route_brings_its_latest_costs() {
    let route = Route::new(["/a"], "default").cost("requests", 2).cost("Requests", 3);
    let policy = Policy::builder().route(route).build().unwrap();
    assert_eq!(policy.0.route("GET", "/a").costs, [(NameId::REQUESTS, 3)]);
    assert_eq!(policy.0.route("GET", "/b").costs, []);
}
