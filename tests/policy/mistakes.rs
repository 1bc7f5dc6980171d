//! Every mistake in a file gives its line, its cause and the nearest valid name.

use crate::{PAGES, assert_says, page_text, refusal};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use ratewell::{ErrorKind, Policy};

const VALID: &str = r#"plans = ["free", "pro"]
plans_by = "key"
secret = ["key"]

[limits.minute]
kind = "fixed"
window = "1m"
max = { free = 1, pro = 2 }
boost.first = "10s"
boost.times = 2
count = "all"

[limits.tokens]
like = "minute"
unit = "tokens"
shadow = true

[limits.daily]
kind = "calendar"
period = "day"
zone = "Europe/Paris"
max = 5

[buckets]
default = [
    "minute",
    "daily",
]

[[routes]]
match = ["/first"]
bucket = "DEFAULT"

[[routes]]
match = [
    "/a",
    "POST /b",
]
bucket = "default"
cost = { tokens = 3 }

[http]
style = ["ietf"]
reset = "seconds"

[http.headers]
X-Plan = "{plan}"

[[http.denials]]
limits = ["tokens"]
status = 402
body.error.code = 1
body.error.message = "{max}"
"#;

/// Replaces the first `right` by `wrong`, and expects `words` about that line.
#[track_caller]
fn assert_caught(right: &str, wrong: &str, words: &str) {
    let line = VALID[..VALID.find(right).unwrap()].split('\n').count();
    let error = refusal(&VALID.replacen(right, wrong, 1));
    assert_says(&error, words);
    assert_eq!(error.line(), Some(line), "{error}");
}

#[test]
fn a_misspelling_gives_the_nearest_name() {
    for (right, wrong, nearest) in [
        ("plans_by", "plan_by", "plans_by"),
        ("[\"key\"]", "[\"kye\"]", "key"),
        ("window", "windw", "window"),
        ("fixed", "sliding_log", "sliding-log"),
        ("pro = 2", "por = 2", "pro"),
        ("boost.first", "boost.frist", "first"),
        ("\"all\"", "\"sucess\"", "success"),
        ("like = \"minute", "like = \"minit", "minute"),
        ("\"day\"", "\"daily\"", "day"),
        ("Paris", "Pariss", "Europe/Paris"),
        ("\"daily\",", "\"dayly\",", "daily"),
        ("POST", "POTS", "POST"),
        ("\"default\"", "\"defualt\"", "default"),
        ("tokens = 3", "token = 3", "tokens"),
        ("cost", "costs", "cost"),
        ("ietf", "itef", "ietf"),
        ("\"seconds\"", "\"unix-milis\"", "unix-millis"),
        ("{plan}", "{plans}", "plan"),
        ("[\"tokens\"]", "[\"tokns\"]", "tokens"),
        ("{max}", "{retry-after}", "retry_after"),
    ] {
        assert_caught(right, wrong, &format!("did you mean `{nearest}`?"));
    }
}

#[test]
fn a_name_that_is_close_to_none_gets_the_list() {
    for (right, wrong, words) in [
        ("\"day\"", "\"hour\"", "period `hour`; expected `day`, `week`, `month` or `year`"),
        ("pro = 2", "team = 2", "unknown plan `team`; expected `free` or `pro`"),
        ("\"default\"", "\"api\"", "unknown bucket `api`; expected `default`"),
        ("fixed", "throttle", "unknown kind `throttle`; expected `gcra`, `sliding-log`, "),
        ("window", "duration", "unknown key `duration`; expected `like`, `kind`, `per`, "),
    ] {
        assert_caught(right, wrong, words);
    }
    let limits: String =
        (0..30).map(|n| format!("l{n} = {{ kind = 'size', max = 1 }}\n")).collect();
    let error = refusal(&format!("buckets.default = ['other']\n[limits]\n{limits}"));
    assert_says(&error, "`l22`, `l23` or one of 6 more");
}

#[test]
fn a_kind_from_another_library_gets_ours() {
    for (wrong, words) in [
        ("token-bucket", "unknown kind `token-bucket`; write `gcra`"),
        ("leaky-bucket", "write `gcra`"),
        ("TokenBucket", "write `gcra`"),
        ("sliding-window", "choose `sliding-log`, which is exact"),
        ("sliding_window", "or `sliding-counter`, which estimates"),
        ("sliding-window-log", "did you mean `sliding-log`?"),
        ("fixed window", "did you mean `fixed`?"),
        ("monthly", "write `calendar`, with a `period`"),
        ("concurrent", "did you mean `concurrency`?"),
    ] {
        assert_caught("fixed", wrong, words);
    }
}

#[test]
fn other_mistakes_give_their_cause() {
    for (right, wrong, words) in [
        ("\"fixed\"", "fixed", "not valid TOML"),
        ("\"fixed\"", "“fixed”", "in `kind = “fixed”`"),
        (" \"fixed\"", "\u{a0}'fixed'", "in `kind =\\u{a0}'fixed'`"),
        ("count = \"all\"", "kind = \"gcra\"", "duplicate key"),
        ("count = \"all\"", "KIND = \"gcra\"", "`KIND` is given twice"),
        ("[\"free\", \"pro\"]", "[]", "at least one plan"),
        ("\"pro\"]", "\"Free\"]", "two plans are named `Free`"),
        ("\"pro\"]", "\"pro plus\"]", "must be 1 to 128 letters"),
        ("\"pro\"]", "2]", "`plans` must be a string, not 2"),
        ("\"key\"", "\"global\"", "`plans_by` cannot be `global`"),
        ("limits.daily", "limits.Minute", "two limits are named `Minute`"),
        ("\"1m\"", "\"400d\"", "limit `minute`: `window` must be 1ms to 366d, not 400d"),
        (", pro = 2", "", "`max` has no value for the plan `pro`"),
        ("pro = 2", "pro = 2, PRO = 3", "`PRO` is given twice"),
        ("pro = 2", "pro = 2e15", "plan `pro`: `max` must be 0 to"),
        ("\"10s\"", "\"2m\"", "`boost.first` must be 1ns to 1m, not 2m"),
        ("times = 2", "times = 0", "`boost.times` must be 1 to 1000"),
        ("boost.first = \"10s\"\n", "", "`boost` needs `first`"),
        ("count = \"all\"", "burst = 3", "the kind `fixed` has no `burst`"),
        ("shadow = true", "shadow = 1", "`shadow` must be true or false, not 1"),
        ("[limits.tokens]\nlike = \"minute\"", "[limits.tokens]", "needs a `kind`"),
        ("[limits.tokens]\nlike = \"minute\"", "[limits.tokens]\nkind = 'size'", "needs `max`"),
        ("[buckets]\ndefault", "[buckets]\nother", "one bucket must be named `default`"),
        ("\"daily\",", "\"MINUTE\",", "listed twice"),
        ("[\"/first\"]", "[]", "at least one pattern"),
        ("[[routes]]\nmatch = [\"/first\"]", "[[routes]]", "`routes` needs `match`"),
        ("POST /b", "b", "write `/path` or `METHOD /path`"),
        ("POST /b", "/b/**.png", "whole segment"),
        ("POST /b", "/b/x{*rest}", "whole segment"),
        ("POST /b", "/b/:id", "write `{id}`"),
        ("POST /b", "/b?x=1", "the query is cut"),
        ("POST /b", "/b/%2e%2e", "dot segments"),
        ("POST /b", "/100%", "two hexadecimal digits"),
        ("tokens = 3", "tokens = 'unlimited'", "must be a number"),
        ("tokens = 3", "tokens = 2e15", "the cost in `tokens` must be 0 to"),
        ("X-Plan", "'X Plan'", "a header's name"),
        ("X-Plan", "Content-Length", "cannot set it"),
        ("{plan}", "a\\r\\nSet-Cookie: b", "printable ASCII"),
        ("[\"tokens\"]", "[]", "`limits` is empty"),
        ("402", "200", "`status` must be 400 to 599, not 200"),
        ("402", "65938", "`status` must be 400 to 599, not 65938"),
        ("code = 1", "code = nan", "JSON has no number NaN"),
        ("{max}", "{max", "never closed"),
        ("[[http.denials]]", "[http.denials]", "[[double brackets]]"),
    ] {
        assert_caught(right, wrong, words);
    }
}

#[test]
fn an_empty_file_does_not_admit_everything() {
    for text in ["", "# limits\n", "plans = ['free']\n[limits]"] {
        assert_says(&refusal(text), "the policy has no limits");
    }
}

#[test]
fn an_error_names_its_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("limits.toml");
    let missing = Policy::from_path(&path).unwrap_err();
    assert_eq!((missing.kind(), missing.path()), (ErrorKind::Io, Some(&*path)));

    std::fs::write(&path, "[limits.a]\r\nkind = 'stok'").unwrap();
    let cause = "limit `a`: unknown kind `stok`; did you mean `stock`?";
    let error = Policy::from_path(&path).unwrap_err();
    assert_eq!(error.to_string(), format!("{}:2: {cause}", path.display()));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_damaged_file_is_read_or_refused_at_a_line(
        page in select(&PAGES[..]),
        at: Index,
        removed in 0..6_usize,
        inserted in r#"[\[\]{}=.,"'\n a-z0-9*/%é-]{0,3}"#,
    ) {
        let mut text = page_text(page);
        let at = at.index(text.len() - removed);
        text.replace_range(at..at + removed, &inserted);
        if let Err(error) = text.parse::<Policy>() {
            let lines = 1..=text.split('\n').count();
            prop_assert!(error.line().is_some_and(|line| lines.contains(&line)), "{}", error);
        }
    }
}
