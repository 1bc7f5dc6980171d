//! `like` and `times`.

use crate::{MINUTE, assert_says, policy_of, read, refusal};
use ratewell::Limit;

#[test]
fn a_limit_takes_all_but_the_label_even_from_a_later_one() {
    let file = r#"[limits]
        b = { like = "A", shadow = false }
        a = { kind = "gcra", max = 5, burst = 2, window = "1m", per = "ip", unit = "u", count = "success", shadow = true, label = "L" }"#;
    let both = Limit::gcra(5, MINUTE).burst(2).per("ip").unit("u").count_success();
    let wanted = [both.clone().named("b"), both.named("a").shadow().label("L")];
    assert_eq!(read(file), policy_of(wanted).unwrap());
}

#[test]
fn times_multiplies_along_a_chain_but_not_a_later_max() {
    let file = r#"[limits]
        a = { kind = "gcra", max = 5, burst = 2, window = "1m" }
        b = { like = "a", times = 3 }
        c = { like = "b", times = 2 }
        d = { like = "b", max = 7 }
        e = { like = "b", max = "unlimited", times = 2 }
        f = { like = "e" }"#;
    let all = Limit::UNLIMITED;
    let wanted =
        [("a", 5, 2), ("b", 15, 6), ("c", 30, 12), ("d", 7, 6), ("e", all, 12), ("f", all, 12)]
            .map(|(name, max, burst)| Limit::gcra(max, MINUTE).burst(burst).named(name));
    assert_eq!(read(file), policy_of(wanted).unwrap());
}

#[test]
fn a_new_kind_keeps_the_settings_that_fit_it() {
    let file = r#"[limits]
        a = { kind = "gcra", max = 5, burst = 2, window = "1m" }
        b = { like = "a", kind = "fixed" }
        c = { like = "a", kind = "stock" }
        d = { like = "a", kind = "interval", every = "1m" }"#;
    let wanted = [
        Limit::gcra(5, MINUTE).burst(2).named("a"),
        Limit::fixed(5, MINUTE).named("b"),
        Limit::stock(5).named("c"),
        Limit::interval(MINUTE).named("d"),
    ];
    assert_eq!(read(file), policy_of(wanted).unwrap());
}

#[test]
fn a_mistake_is_reported_where_it_was_made() {
    let in_the_model = "[limits]\nb.like = 'a'\na.kind = 'fixed'\na.max = 1\na.window = '0s'";
    assert_says(&refusal(in_the_model), "line 5: limit `a`: `window` must be");
    let in_the_copy =
        "[limits]\na = { kind = 'stock', max = '2G' }\nb = { like = 'a', kind = 'concurrency' }";
    assert_says(&refusal(in_the_copy), "line 3: limit `b`: `max` must be");
}

#[test]
fn a_loop_is_an_error() {
    assert_says(&refusal("[limits.a]\nlike = 'a'"), "line 2: `like` goes in a loop: a -> a");
    let file = "[limits]\nlead.like = 'a'\na.like = 'b'\nb.like = 'A'";
    assert_says(&refusal(file), "line 3: `like` goes in a loop: a -> b -> a");
}

#[test]
fn a_chain_can_be_as_long_as_the_file() {
    let chain: String = (0..9_999).map(|n| format!("l{n}.like = 'l{}'\n", n + 1)).collect();
    let file = |last: &str| format!("buckets.default = ['l0']\n[limits]\n{chain}l9999 = {last}");
    let table = read(&file("{ kind = 'stock', max = 77 }")).to_string();
    assert_eq!(table.matches(" 77 ").count(), 10_000);
    assert_says(&refusal(&file("{ like = 'l0' }")), "l7 -> ... -> l0");
}
