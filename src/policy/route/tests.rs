//! The matcher against a naive one that allocates and backtracks.

use super::Route;
use crate::limit::Limit;
use crate::name::NameId;
use crate::policy::{Policy, PolicyBuilder};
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

fn naive_part(pattern: &[u8], text: &[u8]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        ([b'*', rest @ ..], _) => (0..=text.len()).any(|taken| naive_part(rest, &text[taken..])),
        ([byte, rest @ ..], _) => text.first() == Some(byte) && naive_part(rest, &text[1..]),
    }
}

fn naive_glob(pattern: &[String], path: &[String]) -> bool {
    match (pattern, path) {
        ([], _) => path.is_empty(),
        ([step, rest @ ..], _) if step == "**" => {
            (0..=path.len()).any(|taken| naive_glob(rest, &path[taken..]))
        }
        (_, []) => false,
        ([step, ..], [last]) if last.is_empty() && !step.is_empty() => false,
        ([step, rest @ ..], [segment, more @ ..]) => {
            naive_part(step.as_bytes(), segment.as_bytes()) && naive_glob(rest, more)
        }
    }
}

/// `None` for a path that is refused.
fn naive_bucket(patterns: &[(String, bool)], method: &str, target: &str) -> Option<usize> {
    let path = target.split('?').next().unwrap();
    let sent: Vec<String> =
        path.split('/').skip(if path == "/" { 2 } else { 1 }).map(str::to_owned).collect();
    let (mut resolved, mut had_dots) = (Vec::new(), false);
    for segment in sent.iter().map(|segment| naive_decode(segment)) {
        had_dots |= segment == "." || segment == "..";
        match segment.as_str() {
            "" | "." => {}
            ".." => drop(resolved.pop()),
            _ => resolved.push(segment),
        }
    }
    let first = |path: &[String], is_decoded: bool| {
        let found = patterns.iter().position(|(pattern, _)| {
            let (wanted, text) = pattern.split_once(' ').unwrap();
            let steps = text.split('/').filter(|step| !step.is_empty());
            let steps = steps.map(|step| step.replace("{id}", "*").replace("{*rest}", "**"));
            let steps: Vec<String> =
                steps.map(|step| if is_decoded { naive_decode(&step) } else { step }).collect();
            let with_slash = [&steps[..], &[String::new()]].concat();
            let fits = wanted.is_empty() || wanted == method || (wanted, method) == ("GET", "HEAD");
            fits && (naive_glob(&steps, path)
                || text.ends_with('/') && naive_glob(&with_slash, path))
        });
        found.unwrap_or(patterns.len())
    };
    let routes = [first(&sent, false).min(first(&sent, true)), first(&resolved, true)];
    let has_limits = |&route: &usize| patterns.get(route).is_none_or(|(_, is_exempt)| !is_exempt);
    let route = routes.into_iter().filter(has_limits).min().unwrap_or(routes[1]);
    (!had_dots || routes[0] == routes[1]).then_some((route + 1) % (patterns.len() + 1))
}

fn path_of(segments: &'static [&'static str], most: usize) -> impl Strategy<Value = String> {
    vec(select(segments), 0..=most).prop_map(|segments| format!("/{}", segments.join("/")))
}

const LONG: &str = "abcdefgh-x-stuvwxyz";

fn any_pattern() -> impl Strategy<Value = String> {
    let steps = &[
        "a",
        "a",
        "b",
        "b",
        "ab",
        "%61",
        "a%2fb",
        "...",
        "*",
        "{id}",
        "**",
        "{*rest}",
        "",
        "a*",
        "{id}b",
        "*a*",
        LONG,
        "abcdefghi",
    ];
    (select(&["", "", "GET", "HEAD", "POST"][..]), path_of(steps, 7))
        .prop_map(|(method, path)| format!("{method} {path}"))
}

fn any_request() -> impl Strategy<Value = (&'static str, String)> {
    let segments = &[
        "a",
        "a",
        "a",
        "b",
        "b",
        "b",
        "A",
        "ab",
        "%61",
        "a%62",
        "a%2Fb",
        "%2561",
        "%",
        "%6",
        "",
        ".",
        "..",
        "%2e",
        ".%2E",
        "...",
        "a?b",
        "*",
        LONG,
        "abcdefgh-X-stuvwxyz",
        "abcdefghi",
    ];
    (select(&["GET", "HEAD", "POST", "BREW"][..]), path_of(segments, 8))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn agrees_with_the_naive_matcher(
        mut patterns in vec((any_pattern(), any::<bool>()), 0..50),
        requests in vec(any_request(), 20),
        only_whole_wildcards: bool,
    ) {
        // The automaton leaves partial wildcards to the tree.
        let is_partial = |pattern: &str| ["a*", "{id}b"].iter().any(|part| pattern.contains(part));
        patterns.retain(|(pattern, _)| !(only_whole_wildcards && is_partial(pattern)));
        let policy = policy(&patterns);
        for (method, path) in requests {
            let wanted = naive_bucket(&patterns, method, &path);
            let routed = policy.0.route(method, &path);
            let found = (!routed.is_ambiguous).then_some(routed.bucket);
            prop_assert_eq!(found, wanted, "{} {}", method, path);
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
        ("/caf%C3%A9/{theme}/pdf", "GET /caf%C3%A9//pdf", true),
        ("/café/{theme}/pdf", "GET /caf%C3%A9//pdf", true),
        ("/render/{theme}/pdf/", "GET /render//pdf/", true),
        ("/img/*.png", "GET /img/logo%2Epng", true),
        ("/img/*.png", "GET /img/logo.jpg", false),
        ("/{name}-v{version}.zip", "GET /a-b-v2.zip", true),
        ("/ab*ba", "GET /aba", false),
        ("/files/{*rest}", "GET /files/a/b/c", true),
    ] {
        assert_eq!(matches(pattern, request), is_match, "{pattern} against {request}");
    }
}

#[test]
fn the_longest_pattern_matches() {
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
fn patterns_with_too_many_states_to_prepare_still_match() {
    let pattern = format!("/**/a{}", "/*".repeat(40));
    let after = "/a/b".repeat(20);
    assert!(matches(&pattern, &format!("GET /b/a{after}")));
    assert!(!matches(&pattern, &format!("GET /a/b{after}")));
}

#[test]
fn each_of_many_routes_is_found() {
    let paths = |n: u64| [format!("/v1/things{n}/{{id}}"), format!("/a/**/{{id}}:run{n}")];
    let route = |n| Route::new(paths(n), "default").cost("requests", n);
    let policy =
        (0..5_000).map(route).fold(Policy::builder(), PolicyBuilder::route).build().unwrap();
    for n in 0..5_000 {
        for path in [format!("/v1/things{n}/7"), format!("/a/b/small:run{n}")] {
            assert_eq!(policy.0.route("GET", &path).costs, [(NameId::REQUESTS, n)]);
        }
    }
}

fn channel_of(pattern: &str, path: &str) -> Result<String, &'static str> {
    let route = Route::new([pattern], "default").subject("channel", "{id}");
    let builder = Policy::builder().limit(Limit::daily(1).per("channel")).route(route);
    let builder = if pattern.starts_with("/Any") { builder.ignore_path_case() } else { builder };
    let policy = builder.build().unwrap();
    let (routed, channel) = (policy.0.route("GET", path), policy.subject_named("channel").unwrap());
    if routed.is_ambiguous {
        return Err("ambiguous");
    }
    routed.subject(channel.0, path).map(|key| key.to_string()).ok_or("none")
}

#[test]
fn subjects_come_from_the_path() {
    for (pattern, path, wanted) in [
        ("/c/{id}/m", "/c/42/m", Ok("42")),
        ("/c/{id}/m", "/c/%34%32/m?id=7", Ok("42")),
        ("/c/{id}/m", "/c/a%2Fb%2541/m", Ok("a/b%41")),
        ("/c/{id}/m", "//c/42/m/", Ok("42")),
        ("/c/{id}/m", "/c//m", Ok("")),
        ("/c/{id}/m", "/other", Err("none")),
        ("/*/{id}:run", "/m/small:run", Ok("small")),
        ("/{name}.{id}", "/a.tar.gz", Ok("tar.gz")),
        ("/**/c/{id}/end", "/c/1/c/2/end", Ok("2")),
        ("/f/{*id}/raw", "/f/a/raw/b/raw", Ok("a/raw/b")),
        ("/f/{*id}", "/f", Ok("")),
        ("/f/{*id}", "/f//", Ok("")),
        ("/f/{*id}", "/f/dir/", Ok("dir")),
        ("/f/{*id}/", "/f/dir/", Ok("dir")),
        ("/f/{*id}/raw", "/f//a//b%2F//raw", Ok("a/b/")),
        ("/Any/{id}", "/aNY/MiXed", Ok("MiXed")),
        ("/c/{id}/**", "/c/a/x/../y", Ok("a")),
        ("/c/{id}/**", "/c/a/../b", Err("ambiguous")),
        ("/c/{id}/**", "/c//b", Err("ambiguous")),
    ] {
        assert_eq!(
            channel_of(pattern, path),
            wanted.map(str::to_owned),
            "{pattern} against {path}"
        );
    }
}

#[test]
fn a_subject_needs_one_wildcard_in_every_pattern() {
    for (patterns, subject, wildcard, message) in [
        (["/a/{id}", "/b"], "key", "{id}", "pattern `/b`: it has no `{id}`"),
        (["/a/{id}", "/{id}/{id}"], "key", "{id}", "twice"),
        (["/a/{id}", "/b/{id}"], "key", "id", "such as `{id}`"),
        (["/a/{id}", "/b/{id}"], "nobody", "{id}", "nobody"),
    ] {
        let route = Route::new(patterns, "default").subject(subject, wildcard);
        let error = Policy::builder().route(route).build().unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn dots_may_not_change_the_cost() {
    let route = |pattern, cost| Route::new([pattern], "default").cost("requests", cost);
    let policy = Policy::builder().route(route("/one/**", 1)).route(route("/two/**", 2));
    let policy = policy.build().unwrap();
    assert!(!policy.0.route("GET", "/one/..").is_ambiguous);
    assert!(policy.0.route("GET", "/two/..").is_ambiguous);
}

#[test]
fn a_route_brings_its_latest_costs() {
    let route = Route::new(["/a"], "default").cost("requests", 2).cost("Requests", 3);
    let policy = Policy::builder().route(route).build().unwrap();
    assert_eq!(policy.0.route("GET", "/a").costs, [(NameId::REQUESTS, 3)]);
    assert_eq!(policy.0.route("GET", "/b").costs, []);
}
