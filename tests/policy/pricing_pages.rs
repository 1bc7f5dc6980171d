//! The five pricing pages, in code, equal their files.

use crate::{MINUTE, page_text, read};
use ratewell::policy::{Denial, Http, Json, PolicyBuilder, Reset, Route};
use ratewell::{Limit, Policy};
use std::time::Duration;

const UNLIMITED: u64 = Limit::UNLIMITED;

#[track_caller]
fn assert_same(page: &str, builder: PolicyBuilder) {
    assert_eq!(builder.build().unwrap(), read(&page_text(page)));
}

fn tiered<const N: usize>(limit: &Limit, name: &str, plans: [&str; N], maxes: [u64; N]) -> Limit {
    let limit = limit.clone().named(name);
    plans.into_iter().zip(maxes).fold(limit, |limit, (plan, max)| limit.max_for(plan, max))
}

fn strings<const N: usize>(fields: [(&str, &str); N]) -> Json {
    Json::object(fields.map(|(key, text)| (key, text.into())))
}

fn error(detail: Json) -> Json {
    Json::object([("error", detail)])
}

#[test]
fn audio() {
    const GB: u64 = 1_000_000_000;
    let plans = ["free", "starter", "pro", "enterprise"];
    let per_user = |limit: Limit, name, [free, starter, pro]: [u64; 3]| {
        tiered(&limit, name, plans, [free, starter, pro, pro]).per("user").label("per-user")
    };
    let daily = Limit::daily(0).count_success();
    let concurrent = per_user(Limit::concurrent(0), "concurrent", [2, 5, 20]);
    let endpoint = |limit: Limit| limit.label("per-endpoint");
    let body = strings([
        ("error", "rate_limit_exceeded"),
        ("message", "Over the {limit} limit"),
        ("retry_after", "{retry_after}"),
        ("limit", "{max}"),
        ("window", "{window}"),
    ]);
    let http = Http::new().ietf(false).header("X-RateLimit-Policy", "{label}");
    let builder = Policy::builder()
        .plans(plans)
        .plans_by("user")
        .limit(Limit::gcra(3_000, MINUTE).named("address").per("ip").label("per-ip"))
        .limit(per_user(Limit::sliding_log(0, MINUTE), "minute", [60, 300, 1_200]).count_success())
        .limit(per_user(daily.clone(), "daily", [1_000, 10_000, 100_000]))
        .limit(concurrent.clone())
        .limit(endpoint(per_user(daily, "matches", [100, 1_000, 10_000])))
        .limit(endpoint(concurrent.clone().named("uploads")))
        .limit(endpoint(Limit::size(GB / 2).named("file-size").unit("bytes")))
        .limit(per_user(Limit::stock(0), "storage", [GB, 10 * GB, 100 * GB]).unit("bytes"))
        .limit(endpoint(concurrent.named("sockets").max_hold(60 * MINUTE)))
        .limit(endpoint(Limit::gcra(100, MINUTE / 60).named("messages").per("connection")))
        .limit(endpoint(Limit::sliding_log(10, MINUTE).named("refresh").per("ip")))
        .bucket("default", ["address", "minute", "daily", "concurrent"])
        .bucket("match", ["address", "minute", "daily", "concurrent", "matches"])
        .bucket("upload", ["address", "minute", "daily", "uploads", "file-size", "storage"])
        .bucket("socket", ["address", "sockets"])
        .bucket("message", ["messages"])
        .bucket("refresh", ["refresh"])
        .exempt("exempt")
        .route(Route::new(["/health", "/health/ready"], "exempt"))
        .route(Route::new(["/api/v1/auth/refresh"], "refresh"))
        .route(Route::new(["POST /api/v1/matches/**"], "match"))
        .route(Route::new(["POST /api/v1/uploads"], "upload"))
        .route(Route::new(["GET /api/v1/stream"], "socket"))
        .http(http.denial(Denial::any().body(body)));
    assert_same("audio", builder);
}

#[test]
fn events() {
    let plans = ["starter", "growth", "pro", "enterprise"];
    let per_minute = |max| Limit::sliding_counter(max, MINUTE);
    let per_day = |max| Limit::sliding_counter(max, 1_440 * MINUTE);
    let minute = tiered(&per_minute(0), "minute", plans, [100, 1_000, 5_000, 50_000]);
    let day = tiered(&per_day(0), "day", plans, [5_000, 50_000, 250_000, UNLIMITED]);
    let events = Limit::monthly(0).unit("events");
    let body = |code, message| {
        error(strings([("code", code), ("message", message), ("requestId", "{request_id}")]))
    };
    let quota = body("event_quota_exceeded", "This month's {max} events are used up");
    let batch = body("batch_too_large", "At most {max} events in a batch");
    let http = Http::new()
        .ietf(false)
        .report_first()
        .retry_after_window()
        .denial(Denial::of(["events"]).status(402).body(quota))
        .denial(Denial::of(["batch"]).body(batch))
        .denial(Denial::any().body(body("rate_limited", "Wait {retry_after} seconds")));
    let mut builder = Policy::builder()
        .plans(plans)
        .limit(minute.clone())
        .limit(day.clone())
        .limit(Limit::size(100).named("batch").unit("events"))
        .limit(tiered(&events, "events", plans, [10_000, 500_000, 5_000_000, UNLIMITED]))
        .limit(minute.named("widget-minute").times(3))
        .limit(day.named("widget-day").times(3))
        .bucket("default", ["minute", "day", "batch", "events"])
        .route(Route::new(["/widget/**", "/embed-tokens/**"], "widget"))
        .route(Route::new(["GET /share/**", "GET /profile/**"], "public"))
        .route(Route::new(
            ["POST /auth/login", "POST /auth/register", "POST /auth/password/**"],
            "auth",
        ))
        .route(Route::new(["POST /events"], "default").cost("events", 1))
        .http(http);
    for (name, subject, minute, day) in [
        ("scoped", "key", 200, 10_000),
        ("public", "ip", 60, 2_000),
        ("anonymous", "ip", 20, 200),
        ("auth", "ip", 10, 100),
    ] {
        builder = builder
            .limit(per_minute(minute).named(&format!("{name}-minute")).per(subject))
            .limit(per_day(day).named(&format!("{name}-day")).per(subject));
    }
    for name in ["widget", "scoped", "anonymous", "public", "auth"] {
        builder = builder.bucket(name, [&*format!("{name}-minute"), &*format!("{name}-day")]);
    }
    assert_same("events", builder);
}

#[test]
fn memory() {
    let plans = ["FREE", "STARTER", "DEVELOPER", "BUSINESS"];
    let seconds = Duration::from_secs;
    let boosted =
        |name, maxes| tiered(&Limit::fixed(0, MINUTE).boost(seconds(10), 2), name, plans, maxes);
    let stock = |name, maxes| tiered(&Limit::stock(0), name, plans, maxes).unit(name);
    let interval = Limit::interval(MINUTE)
        .named("sync-interval")
        .every_for("STARTER", seconds(30))
        .every_for("DEVELOPER", seconds(15))
        .every_for("BUSINESS", seconds(5));
    let body = |kind: &str, message: &str| {
        error(Json::object([
            ("type", kind.into()),
            ("message", message.into()),
            ("status", 429.into()),
        ]))
    };
    let characters = body("CharacterLimitExceeded", "{plan} allows {max} characters");
    let http = Http::new()
        .ietf(false)
        .report_first()
        .header("X-RateLimit-Bucket", "{bucket}")
        .denial(Denial::of(["characters"]).body(characters))
        .denial(Denial::any().body(body("TierLimitExceeded", "{bucket} is used up on {plan}")));
    let management = [
        "DELETE /**",
        "GET /v1/tier",
        "PUT /v1/characters/{id}/profile",
        "PUT /v1/characters/{id}/aliases",
    ];
    let builder = Policy::builder()
        .plans(plans)
        .limit(boosted("search", [10, 30, 60, 200]))
        .limit(boosted("write", [10, 30, 60, 200]))
        .limit(boosted("sync", [2, 4, 8, 20]))
        .limit(boosted("management", [5, 30, 120, 600]))
        .limit(boosted("ai-proxy", [0, 30, 60, 200]))
        .limit(Limit::monthly(UNLIMITED).named("ai-monthly").max_for("FREE", 0))
        .limit(interval)
        .limit(stock("characters", [3, 5, 30, 100]))
        .limit(stock("api-keys", [1, 1, 3, 10]))
        .limit(stock("members", [1, 1, 3, 10]))
        .bucket("default", ["management"])
        .bucket("SEARCH", ["search"])
        .bucket("WRITE", ["write", "characters"])
        .bucket("SYNC", ["sync"])
        .bucket("MANAGEMENT", ["management", "api-keys", "members"])
        .bucket("AI_PROXY", ["ai-proxy", "ai-monthly"])
        .bucket("FILE_SYNC_RUN", ["sync-interval"])
        .route(Route::new(["/**/sync/**", "/v1/files/**", "POST /v1/characters/*/import"], "SYNC"))
        .route(Route::new(management, "MANAGEMENT"))
        .route(Route::new(
            ["GET /v1/characters/**", "POST /v1/characters/*/memories/search"],
            "SEARCH",
        ))
        .route(Route::new(["POST /v1/characters"], "WRITE").cost("characters", 1))
        .route(Route::new(["PUT /v1/characters/*/memories/*"], "WRITE"))
        .http(http);
    assert_same("memory", builder);
}

#[test]
fn payments() {
    let body = error(strings([
        ("type", "rate_limited"),
        ("message", "Wait {retry_after}s"),
        ("code", "rate_limit_exceeded"),
    ]));
    let builder = Policy::builder()
        .plans(["standard", "bulk"])
        .plans_by("account")
        .limit(Limit::sliding_counter(60, MINUTE).named("general").max_for("bulk", 600))
        .limit(Limit::sliding_counter(30, MINUTE).named("payments").max_for("bulk", 300))
        .exempt("default")
        .bucket("general", ["general"])
        .bucket("payments", ["payments"])
        .route(Route::new(["POST /v1/payments"], "payments"))
        .route(Route::new(["/v1/**"], "general"))
        .http(Http::new().ietf(false).reset(Reset::UnixMillis).denial(Denial::any().body(body)));
    assert_same("payments", builder);
}

#[test]
fn speech() {
    let plans = ["hobby", "pro", "enterprise"];
    let quota = error(Json::object([
        ("code", "{label}_LIMIT_EXCEEDED".into()),
        ("message", "The {limit} quota is used up".into()),
        ("details", strings([("limit", "{max}"), ("used", "{used}"), ("resetAt", "{reset_at}")])),
    ]));
    let busy =
        strings([("code", "RATE_LIMIT_EXCEEDED"), ("message", "No more than {max} at a time")]);
    let http = Http::new()
        .ietf(false)
        .report_first()
        .denial(Denial::of(["daily", "monthly"]).body(quota))
        .denial(Denial::of(["concurrent"]).body(error(busy)));
    let length = Limit::size(0).unit("characters");
    let builder = Policy::builder()
        .plans(plans)
        .limit(tiered(&Limit::daily(0), "daily", plans, [100, 1_000, UNLIMITED]).label("DAILY"))
        .limit(
            tiered(&Limit::monthly(0), "monthly", plans, [3_000, 30_000, UNLIMITED])
                .label("MONTHLY"),
        )
        .limit(tiered(&Limit::concurrent(0), "concurrent", plans, [1, 5, 50]))
        .limit(tiered(&length, "memo-length", plans, [5_000, 20_000, UNLIMITED]))
        .http(http);
    assert_same("speech", builder);
}
