//! The subscription, the login form and the LLM gateway in `policies/` do what they say.

use crate::{column, log_line, run};
use serde_json::{Value, json};

fn answers(policy: &str, input: String) -> Vec<Value> {
    run(&["replay", &format!("policies/{policy}.toml"), "-", "--json", "--http"], input).answers()
}

fn play(policy: &str, events: &[Value]) -> Vec<Value> {
    answers(policy, events.iter().map(|event| format!("{event}\n")).collect())
}

#[test]
fn a_subscription_renews_on_its_own_day() {
    let call =
        |at: &str, route: &str| json!({"at": at, "route": route, "subjects": {"account": "acme"}});
    let mut events = vec![json!({
        "at": "2026-01-31T09:30:00Z", "op": "anchor", "key": "acme", "from": "2026-01-31T09:30:00Z",
    })];
    events.push(json!({"subjects": {"account": "acme"}, "hold": "batch"}));
    events.push(json!({"op": "finish", "id": "batch", "settle": {"requests": 10_000}}));
    events.extend([
        call("2026-02-01T00:00:00Z", "GET /v1/items"),
        call("2026-02-01T00:00:00Z", "POST /v1/billing/upgrade"),
        call("2026-02-28T09:29:59Z", "GET /v1/items"),
        call("2026-02-28T09:30:00Z", "GET /v1/items"),
        call("2026-03-01T00:00:00Z", "POST /v1/exports"),
        call("2026-06-01T00:00:00Z", "POST /v1/exports"),
        call("2027-01-01T00:00:00Z", "POST /v1/exports"),
    ]);
    let answers = play("subscription", &events);
    let denied_by = json!([null, "monthly", null, "monthly", null, null, null, "exports"]);
    assert_eq!(column(&answers, "denied_by"), denied_by);
    assert_eq!(answers[1]["http"]["status"], 402);
    assert_eq!(answers[1]["http"]["body"]["error"]["renews_at"], "2026-02-28T09:30:00Z");
    // Until 31 March.
    assert_eq!(answers[4]["limits"]["monthly"]["reset_ns"], 31 * 86_400_000_000_000_u64);
    assert_eq!(answers[7]["http"]["body"]["error"]["renews_at"], "2027-01-31T09:30:00Z");
}

#[test]
fn a_login_form_locks_out_the_guesser_and_not_the_owner() {
    let login = |address, second, status| {
        log_line(address, second, "POST /login", status).replace("- -", "- ann")
    };
    let (owner, guesser) = ("192.0.2.1", "203.0.113.9");
    let log = [
        login(owner, 0, 303).repeat(10),
        login(guesser, 60, 401).repeat(5),
        login(guesser, 900, 401),
        login(owner, 901, 303),
        // The window has ended by now, and the lockout has not.
        login(guesser, 1_799, 401),
        login(guesser, 1_800, 401),
    ];
    let answers = answers("login", log.concat());
    assert!(answers[..15].iter().all(|answer| answer["allowed"] == true));
    assert_eq!(column(&answers[15..], "denied_by"), json!(["guesses", null, "guesses", null]));
    assert_eq!(
        answers[15]["http"]["body"],
        json!({"error": "too_many_attempts", "retry_after": 900})
    );
    assert_eq!(answers[14]["http"]["headers"], json!({}));
}

#[test]
fn an_llm_gateway_counts_each_model_apart_and_spending_together() {
    let call = |model: &str, tokens: u64, microdollars: u64| {
        json!({
            "route": format!("POST /v1/models/{model}:generate"), "subjects": {"org": "acme"},
            "cost": {"tokens": tokens, "microdollars": microdollars},
        })
    };
    let with = |mut event: Value, field: &str, value: Value| {
        event[field] = value;
        event
    };
    let answers = play(
        "llm",
        &[
            json!({"at": "2026-03-10T12:00:00Z", "op": "assign", "key": "acme", "plan": "free"}),
            with(call("large", 16_000, 4_000_000), "hold", json!("first")),
            call("large", 16_000, 1),
            json!({"op": "finish", "id": "first", "settle": {"tokens": 1_000, "microdollars": 250_000}}),
            call("large", 16_000, 4_000_000),
            with(call("small", 100, 10), "repeat", json!(9)),
            call("medium", 100, 800_000),
        ],
    );
    assert_eq!(column(&answers, "denied_by"), json!([null, "tokens", null, "requests", "spend"]));
    assert_eq!(answers[2]["http"]["headers"]["x-ratelimit-remaining-tokens"], "3000");
    assert_eq!(answers[3]["passed"], 5);
    assert_eq!(answers[4]["http"]["status"], 402);
    assert_eq!(answers[4]["http"]["body"]["error"]["resets_at"], "2026-04-01T00:00:00Z");
}
