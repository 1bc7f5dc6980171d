//! Anchors, lockouts, counted failures and combinations of subjects, in a file.

use crate::{MINUTE, assert_says, policy_of, read, refusal};
use ratewell::Limit;

const FILE: &str = r#"[limits]
year = { kind = "calendar", period = "year", max = 9, anchor = "Billing" }
login = { kind = "fixed", window = "1m", max = 5, anchor = "first-request", lockout = "15m", count = "failure", per = ["user", "ip"] }
"#;

fn written() -> [Limit; 2] {
    let login = Limit::fixed(5, MINUTE).anchor_first_request().lockout(15 * MINUTE);
    [
        Limit::yearly(9).anchor_billing().named("year"),
        login.count_failure().per_each(["user", "ip"]).named("login"),
    ]
}

#[test]
fn a_file_says_what_the_builder_does() {
    assert_eq!(read(FILE), policy_of(written()).unwrap());
    let per = |per: &str| read(&format!("limits.a = {{ kind = 'stock', max = 1, per = {per} }}"));
    assert_eq!(per("['ip']"), per("'ip'"));
}

#[test]
fn like_keeps_those_that_fit() {
    let pair = |limit: Limit| limit.per_each(["user", "ip"]);
    let lockout = 15 * MINUTE;
    for (copy, wanted) in [
        ("like = 'login', per = 'ip'", written()[1].clone().per("ip")),
        ("like = 'year', period = 'month'", Limit::monthly(9).anchor_billing()),
        ("like = 'year', kind = 'fixed', window = '1m'", Limit::fixed(9, MINUTE)),
        ("like = 'login', kind = 'stock'", pair(Limit::stock(5))),
        (
            "like = 'login', kind = 'calendar', period = 'day'",
            pair(Limit::daily(5)).lockout(lockout).count_failure(),
        ),
        (
            "like = 'login', shadow = true",
            pair(Limit::fixed(5, MINUTE)).anchor_first_request().count_failure().shadow(),
        ),
    ] {
        let wanted = policy_of(written().into_iter().chain([wanted.named("copy")])).unwrap();
        assert_eq!(read(&format!("{FILE}copy = {{ {copy} }}")), wanted, "{copy}");
    }
}

#[test]
fn a_setting_that_does_not_fit_is_refused_at_its_line() {
    let fixed = "kind = 'fixed'\nwindow = '1m'\nmax = 1";
    let calendar = "kind = 'calendar'\nperiod = 'day'\nmax = 1";
    let stock = "kind = 'stock'\nmax = 1";
    for (limit, last, words) in [
        (fixed, "anchor = 'billing'", "needs the kind `calendar`"),
        (fixed, "anchor = 'first_request'", "did you mean `first-request`?"),
        (fixed, "boost = { first = '1s', times = 2 }\nanchor = 'first-request'", "a `boost`"),
        (calendar, "anchor = 'first-request'", "needs the kind `fixed`"),
        (calendar, "anchor = '2026-01-31'", "expected `billing` or `first-request`"),
        (calendar, "zone = 'Asia/Tokyo'\nanchor = 'billing'", "cannot have a `zone`"),
        (stock, "anchor = 'billing'", "the kind `stock` has no `anchor`"),
        (stock, "lockout = '1m'", "the kind `stock` has no `lockout`"),
        (stock, "count = 'failure'", "cannot count failures"),
        (fixed, "count = 'failures'", "did you mean `failure`?"),
        (fixed, "lockout = 900", "a duration with its unit"),
        (fixed, "lockout = '0s'", "`lockout` must be 1ms to 366d"),
        (fixed, "shadow = true\nlockout = '1m'", "a shadow limit never denies"),
        (fixed, "per = []", "1 to 4 subjects, not 0"),
        (fixed, "per = ['a', 'b', 'c', 'd', 'e']", "1 to 4 subjects, not 5"),
        (fixed, "per = ['ip', 'IP']", "names `IP` twice"),
        (fixed, "per = ['ip', 'global']", "`global` has no values"),
        (fixed, "per = ['ip', 1]", "`per` must be a string, not 1"),
        (fixed, "per = 'user+ip'", r#"write a list, such as `per = ["user", "ip"]`"#),
        (fixed, "per = 'user, ip'", "write a list"),
    ] {
        let text = format!("[limits.a]\n{limit}\n{last}");
        let error = refusal(&text);
        assert_says(&error, words);
        assert_eq!(error.line(), Some(text.lines().count()), "{error}");
    }
}

#[test]
fn the_table_shows_them() {
    let table = "\
limit  kind      window  per      unit      default
year   calendar  year    key      requests        9  from the billing anchor
login  fixed     1m      user+ip  requests        5  \
from the first request, counts failures, locks out for 15m
";
    assert!(read(FILE).to_string().starts_with(table), "{}", read(FILE));
}
