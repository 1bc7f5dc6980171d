//! What the builder accepts, and how it refuses the rest.

use crate::{MINUTE, assert_says, policy_of, read};
use ratewell::policy::{Denial, Http, Json, Reset, Route};
use ratewell::{ErrorKind, Limit, Policy};
use std::time::Duration;

const MOST: u64 = 10_u64.pow(15);
const LONGEST: Duration = Duration::from_secs(366 * 86_400);
const NANO: Duration = Duration::from_nanos(1);

#[test]
fn the_edges_of_every_range_are_accepted() {
    policy_of([
        Limit::gcra(MOST, Duration::from_millis(1)).burst(MOST),
        Limit::gcra(0, LONGEST).burst(0),
        Limit::sliding_log(1_000_000, MINUTE),
        Limit::sliding_log(Limit::UNLIMITED, MINUTE).times(MOST),
        Limit::fixed(MOST, MINUTE).boost(MINUTE, 10),
        Limit::fixed(1, MINUTE).boost(NANO, 1_000),
        Limit::concurrent(1_000_000_000).max_hold(LONGEST),
        Limit::interval(LONGEST),
    ])
    .unwrap();
}

#[test]
fn a_bad_setting_names_the_limit_the_setting_and_its_range() {
    for (limit, words) in [
        (Limit::daily(MOST + 1), "`daily`: `max` must be 0 to 1000000000000000, or unlimited"),
        (Limit::sliding_log(1_000_001, MINUTE), "`max` must be 0 to 1000000 for a sliding log"),
        (Limit::concurrent(1_000_000_001), "`max` must be 0 to 1000000000 for concurrency"),
        (Limit::gcra(1, MINUTE).burst(MOST + 1), "`burst` must be 0 to"),
        (Limit::gcra(1, Duration::ZERO), "`gcra`: `window` must be 1ms to 366d, not 0s"),
        (Limit::fixed(1, LONGEST + NANO), "`window` must be 1ms to 366d"),
        (Limit::fixed(1, Duration::MAX), "`window` must be 1ms to 366d"),
        (Limit::interval(Duration::from_micros(999)), "`every` must be 1ms to 366d, not 999us"),
        (Limit::concurrent(1).max_hold(Duration::ZERO), "`max_hold` must be 1ms to 366d"),
        (Limit::fixed(1, MINUTE).boost(MINUTE + NANO, 2), "`boost.first` must be 1ns to 1m"),
        (Limit::fixed(1, MINUTE).boost(NANO, 0), "`boost.times` must be 1 to 1000, not 0"),
        (Limit::fixed(MOST, MINUTE).boost(NANO, 11), "0 to 900719925474099 with this boost"),
        (Limit::stock(1).times(0), "`times` must be 1 to"),
        (Limit::stock(u64::MAX / 3).times(3), "not 18446744073709551615"),
        (Limit::stock(MOST).times(MOST), "`max` must be 0 to"),
        (Limit::stock(1).max_for("default", MOST + 1), "`stock`: plan `default`: `max` must"),
        (Limit::daily(1).burst(2), "the kind `calendar` has no `burst`"),
        (Limit::gcra(1, MINUTE).boost(NANO, 2), "the kind `gcra` has no `boost`"),
        (Limit::stock(1).max_hold(MINUTE), "has no `max_hold`"),
        (Limit::stock(1).zone("UTC"), "has no `zone`"),
        (Limit::stock(1).every_for("default", MINUTE), "has no `every`"),
        (Limit::interval(MINUTE).max_for("default", 2), "has no `max`"),
        (Limit::interval(MINUTE).times(2), "has no `times`"),
        (Limit::stock(1).named("my seats"), "limit name \"my seats\" must be"),
        (Limit::stock(1).per(""), "subject name \"\" must be"),
        (Limit::stock(1).unit("€"), "unit name \"€\" must be"),
    ] {
        let error = policy_of([limit]).unwrap_err();
        assert_says(&error, words);
        assert_eq!(error.kind(), ErrorKind::Setting, "{error}");
    }
}

#[test]
fn default_names_are_numbered_around_those_taken() {
    let (day, week) = (Limit::daily(1), Limit::weekly(1));
    let unnamed = [day.clone(), day.clone(), week.clone(), week.clone().named("Daily-2")];
    let named =
        [day.clone().named("daily"), day.named("daily-3"), week.clone(), week.named("Daily-2")];
    assert_eq!(policy_of(unnamed).unwrap(), policy_of(named).unwrap());
}

#[test]
fn a_secret_subject_must_be_in_use() {
    let builder = Policy::builder().plans_by("user").limit(Limit::daily(1).per("token"));
    builder.clone().secret("USER").secret("token").build().unwrap();
    let error = builder.secret("tokn").build().unwrap_err();
    assert_says(&error, "unknown subject `tokn`; did you mean `token`?");
    assert_eq!(error.kind(), ErrorKind::UnknownName);
}

#[test]
fn a_body_cannot_repeat_a_key() {
    let body = Json::object([("a", 1.into()), ("a", 2.into())]);
    let builder = Policy::builder().http(Http::new().denial(Denial::any().body(body)));
    assert_says(&builder.build().unwrap_err(), "the key \"a\" twice");
}

#[test]
fn the_builder_says_what_the_pricing_pages_leave_out() {
    let list = Json::array([true.into(), 1.5.into(), 16.into(), "{{{max}}}".into()]);
    let denial = Denial::any().body(Json::object([("list", list)]));
    let built = Policy::builder()
        .plans(["a", "b"])
        .secret("key")
        .limit(Limit::gcra(5, MINUTE).burst(1).burst_for("b", 2).per("global").shadow())
        .limit(Limit::weekly(5).zone("Europe/Paris"))
        .limit(Limit::stock(5).count_all())
        .route(Route::new(["/a"], "default").cost("requests", 0))
        .http(Http::new().x_ratelimit(false).reset(Reset::Seconds).denial(denial));
    let file = r#"
        plans = ["a", "b"]
        secret = ["key"]
        routes = [{ match = "/a", bucket = "default", cost.requests = 0 }]
        [limits]
        gcra = { kind = "gcra", max = 5, window = "1m", burst = { b = 2, a = 1 }, per = "global", shadow = true }
        weekly = { kind = "calendar", max = 5, period = "week", zone = "europe/paris" }
        stock = { kind = "stock", max = 5, count = "all" }
        [http]
        style = "ietf"
        reset = "seconds"
        denials = [{ body.list = [true, 1.5, 0x10, "{{{MAX}}}"] }]
    "#;
    assert_eq!(built.build().unwrap(), read(file));
}

#[test]
fn a_policy_displays_as_a_table() {
    let policy = Policy::builder()
        .plans(["free", "pro"])
        .limit(Limit::gcra(60, MINUTE).burst_for("pro", 5).per("ip").shadow())
        .limit(Limit::monthly(1_005_000).max_for("pro", Limit::UNLIMITED).unit("tokens"))
        .limit(Limit::interval(MINUTE).per("global"))
        .bucket("default", ["gcra", "monthly"])
        .exempt("open");
    let table = "\
limit     kind      window  per     unit           free           pro
gcra      gcra      1m      ip      requests         60  60 (burst 5)  shadow
monthly   calendar  month   key     tokens    1,005,000     unlimited
interval  interval  -       global  requests   every 1m      every 1m

bucket   limits
default  gcra, monthly
open     (exempt)";
    assert_eq!(policy.build().unwrap().to_string(), table);
}
