//! What `ratewell replay` does and prints.

use crate::{command, replay};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};

const POLICY: &str = r#"
    plans = ["free", "pro"]
    [limits]
    daily = { kind = "calendar", period = "day", max = { free = 2, pro = 5 } }
    trial = { like = "daily", max = 1, shadow = true }
    length = { kind = "size", unit = "bytes", max = 10 }
    seats = { kind = "stock", unit = "seats", per = "global", max = 3 }
"#;

fn column(trace: &str, field: &str) -> Value {
    crate::column(&replay(POLICY, trace, &["--json"]).answers(), field)
}

#[test]
fn the_summary_says_who_was_denied_by_what_and_how_often() {
    let trace = r#"{"key": "a", "repeat": 3}
        {"key": "b\u001b", "repeat": 12}
        {"key": "c", "repeat": 4}
        {"key": "d", "cost": {"bytes": 11}}
        {"key": "a", "op": "peek"}
        {}"#;
    let summary = r"21 requests: 6 admitted, 15 denied (71.4%)

daily: 13 denials
  denied  peak  caller
      10    12  key b\u{1b}
       2     4  key c
       1     3  2 other callers

trial (shadow): 3 denials
  denied  peak  caller
       1    12  key b\u{1b}
       1     4  key c
       1     3  2 other callers

(the request has no `key`): 1 denial
  denied  peak  caller
       1     -  (anyone)

length: 1 denial
  denied  peak  caller
       1    11  key d

A caller's peak is the max that would have admitted all its requests.
";
    assert_eq!(replay(POLICY, trace, &["--top", "2"]).output(), summary);
    assert_eq!(replay(POLICY, "", &[]).output(), "0 requests: 0 admitted, 0 denied (0.0%)\n");
}

#[test]
fn the_summary_keeps_secrets() {
    let policy = format!("secret = ['key']\n{POLICY}");
    let summary = replay(&policy, r#"{"key": "sk-1234", "repeat": 3}"#, &[]).output();
    assert!(summary.contains("3  key #") && !summary.contains("sk-1234"), "{summary}");
}

#[test]
fn a_missing_subject_is_refused_and_the_replay_goes_on() {
    let answers = replay(POLICY, "{}\n{\"key\": \"a\"}", &["--json"]).answers();
    let refusal = json!({
        "line": 1, "bucket": "default", "allowed": false, "passed": 0, "denied_by": null,
        "retry": null, "error": "the request has no `key`", "limits": {},
    });
    assert_eq!(answers[0], refusal);
    assert_eq!(answers[1]["allowed"], true);
}

#[test]
fn text_from_a_trace_stays_text_in_a_response() {
    let policy = format!("{POLICY}[[http.denials]]\nbody.id = '{{request_id}}'");
    let id = "\"}\r\n\\é";
    let trace = json!({"key": "a", "repeat": 3, "request_id": id}).to_string();
    let answers = replay(&policy, trace, &["--json", "--http"]).answers();
    assert_eq!(answers[0]["http"]["body"], json!({"id": id}));
}

#[test]
fn an_unused_subject_or_unit_warns_once() {
    let trace = r#"{"key": "a", "subjects": {"ip": "x"}, "cost": {"byts": 99}}
        {"key": "a", "subjects": {"IP": "x"}, "cost": {"byts": 99}}"#;
    let run = replay(POLICY, trace, &["--json"]);
    let warnings = "\
warning: <stdin>: line 1: ignoring the unknown subject `ip`; expected `key`
warning: <stdin>: line 1: ignoring the unknown unit `byts`; did you mean `bytes`?
";
    assert_eq!(run.stderr, warnings);
    assert!(run.answers().iter().all(|answer| answer["allowed"] == true));
}

#[test]
fn plans_overrides_and_resets_take_effect() {
    let trace = r#"{"at": "2026-03-10T12:00:00Z", "op": "assign", "key": "a", "plan": "PRO", "from": "2026-03-10T13:00:00Z"}
        {"key": "a", "repeat": 9}
        {"at": "2026-03-10T14:00:00+01:00", "key": "a", "repeat": 9}
        {"op": "override", "limit": "daily", "key": "a", "max": "unlimited"}
        {"key": "a", "repeat": 9}
        {"op": "override", "limit": "daily", "key": "a", "max": null}
        {"key": "a", "repeat": 9}
        {"op": "reset", "limit": "daily", "key": "a"}
        {"key": "a", "plan": "free", "repeat": 1000000000}"#;
    assert_eq!(column(trace, "passed"), json!([2, 3, 9, 0, 2]));
}

#[test]
fn a_global_limit_needs_no_key() {
    let trace = r#"{"cost": {"requests": 0, "seats": 1}, "repeat": 9}
        {"op": "release", "limit": "seats", "amount": 2}
        {"cost": {"requests": 0, "seats": 1}, "repeat": 9}"#;
    assert_eq!(column(trace, "passed"), json!([3, 2]));
}

#[test]
fn finishing_a_denied_request_does_nothing() {
    let trace = r#"{"key": "a", "repeat": 2}
        {"key": "a", "hold": "x"}
        {"op": "finish", "id": "x", "outcome": "refund"}
        {"key": "a", "hold": "x"}"#;
    assert_eq!(column(trace, "allowed"), json!([true, false, false]));
}

const LOGINS: &str = r#"[limits]
    wrong = { kind = "fixed", window = "1h", max = 2, count = "failure", per = ["user", "ip"] }
    month = { kind = "calendar", period = "month", anchor = "billing", max = 99, per = "global" }"#;

#[test]
fn only_an_outright_success_refunds_a_counted_failure() {
    let ann = r#""subjects": {"user": "ann", "ip": "x"}"#;
    let held = format!(r#"{{{ann}, "hold": "h"}}"#);
    for (events, used) in [
        (format!(r#"{{{ann}, "repeat": 9}}"#), 0),
        (format!("{held}\n{}", json!({"op": "finish", "id": "h"})), 0),
        (format!("{held}\n{}", json!({"op": "finish", "id": "h", "outcome": "failure"})), 1),
        (format!("{held}\n{}", json!({"op": "finish", "id": "h", "settle": {"requests": 1}})), 1),
        (format!("{held}\n{}", json!({"op": "restart"})), 1),
    ] {
        let trace = format!("{events}\n{{{ann}, \"op\": \"peek\"}}");
        let answers = replay(LOGINS, trace, &["--json"]).answers();
        assert_eq!(answers[1]["limits"]["wrong"]["used"], used, "{events}");
    }
}

#[test]
fn a_list_is_the_key_of_a_limit_per_several_subjects() {
    let trace = r#"{"op": "pause", "limit": "wrong", "key": ["ann", 7], "for": "1h30m"}
        {"subjects": {"user": "ann", "ip": "7"}}
        {"subjects": {"user": "7", "ip": "ann"}}
        {"op": "reset", "limit": "wrong", "key": ["ann", "7"]}
        {"subjects": {"user": "ann", "ip": "7"}}"#;
    let answers = replay(LOGINS, trace, &["--json"]).answers();
    assert_eq!(crate::column(&answers, "wait_ns"), json!([5_400_000_000_000_u64, null, null]));
    for key in [json!("ann"), json!(["a", "b", "c"])] {
        let trace = json!({"op": "reset", "limit": "wrong", "key": key}).to_string();
        replay(LOGINS, trace, &[])
            .assert_refused("`key` must be a list of 2 values; `wrong` counts per `user+ip`");
    }
}

#[test]
fn an_ambiguous_path_is_an_error_and_no_limit_s_doing() {
    let trace = r#"{"route": "/v1/payments/5/../../..", "key": "a"}"#;
    let run = crate::run(&["replay", "policies/payments.toml", "-", "--json", "--http"], trace);
    let answer = &run.answers()[0];
    assert_eq!(answer["error"], "the path is ambiguous");
    assert_eq!((&answer["denied_by"], &answer["http"]["status"]), (&Value::Null, &json!(400)));
}

#[test]
fn a_stream_is_answered_line_by_line_until_nobody_reads() {
    let mut child = command(&["replay", "policies/speech.toml", "-", "--json"]).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let mut stdout = BufReader::new(child.stdout.take().unwrap());
    writeln!(stdin, r#"{{"key": "a"}}"#).unwrap();
    let mut answer = String::new();
    stdout.read_line(&mut answer).unwrap();
    assert!(answer.starts_with(r#"{"line":1,"#), "{answer}");

    drop(stdout);
    // The command stops reading when it finds its output closed.
    while writeln!(stdin, r#"{{"key": "a"}}"#).is_ok() {}
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &*output.stderr), (Some(0), &b""[..]));
}
