//! Traces as people save them, and bad events.

use crate::{Run, run};

fn replay(trace: impl AsRef<[u8]>) -> Run {
    run(&["replay", "policies/speech.toml", "-", "--json"], trace)
}

#[test]
fn marks_encodings_and_line_endings_change_nothing() {
    // In UTF-16, either half of these letters can look like a newline.
    let clean = "{\"key\": \"\u{10a}\u{a05}🦀\"}\n\n \t\n{\"key\": \"\\u010a\\u0a05🦀\"}";
    let wanted = replay(clean).answers();
    assert_eq!((&wanted[1]["line"], &wanted[1]["limits"]["daily"]["used"]), (&4.into(), &2.into()));
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}\r\n", clean.replace('\n', "\r\n"));
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = text.encode_utf16().flat_map(unit).collect();
            assert_eq!(replay(bytes).answers(), wanted);
        }
        assert_eq!(replay(text).answers(), wanted);
    }
}

#[test]
fn usual_spellings_change_nothing() {
    let clean = r#"{"at": "2026-03-10T12:00:00.5Z", "route": "GET /", "key": "7", "repeat": 2}
        {"op": "peek", "key": "7", "plan": "pro", "cost": {"characters": 10}}"#;
    let loose = r#"{"At": "2026-03-10 13:00:00.500+01:00", "route": "get / HTTP/1.1", "key": 7, "repeat": "2", "hold": null}
        {"op": "PEEK", "subjects": {"Key": "7"}, "plan": " Pro", "cost": {"CHARACTERS": 1e1}}"#;
    assert_eq!(replay(loose).answers(), replay(clean).answers());
}

#[test]
fn a_bad_event_exits_with_its_line_after_the_answers_so_far() {
    let good = r#"{"at": "2026-03-10T12:00:00Z", "key": "a", "hold": "x"}"#;
    for (event, words) in [
        (r#"{"key": "#, "not one JSON object on one line: EOF while parsing a value, at column"),
        (r#"{} {}"#, "not one JSON object on one line: trailing characters"),
        (r#"["a"]"#, "an event must be a JSON object"),
        (r#"{"kee": "a"}"#, "unexpected field `kee`"),
        (r#"{"op": "chek"}"#, "`op` must be check, peek,"),
        (
            r#"{"at": "2026-03-10T11:59:59Z"}"#,
            "`at` is 2026-03-10T11:59:59Z, earlier than the line",
        ),
        (r#"{"at": "2026-03-10T12:00:00"}"#, "`at` must be an RFC 3339 time with an offset"),
        (r#"{"at": 1773144000}"#, "`at` must be an RFC 3339 time"),
        (r#"{"at": "2263-01-01T00:00:00Z"}"#, "`at` must be between 1970 and 2262"),
        (r#"{"key": true}"#, "`key` must be a string or an integer"),
        (r#"{"key": "a", "subjects": {"key": "b"}}"#, "`key` and `subjects.key` differ"),
        (r#"{"route": "GET x"}"#, "`route` must be a method and a path"),
        (r#"{"route": "/", "bucket": "default"}"#, "give `route` or `bucket`, not both"),
        (r#"{"bucket": "defalt"}"#, "unknown bucket `defalt`; did you mean `default`?"),
        (r#"{"plan": "por"}"#, "unknown plan `por`; did you mean `pro`?"),
        (r#"{"cost": 5}"#, "`cost` must be an object"),
        (r#"{"cost": {"characters": -1}}"#, "`cost.characters` must be a whole number"),
        (r#"{"cost": {"characters": 1.5}}"#, "`cost.characters` must be a whole number"),
        (r#"{"repeat": 0}"#, "`repeat` must be 1 to"),
        (r#"{"repeat": 2, "hold": "y"}"#, "give `repeat` or `hold`, not both"),
        (r#"{"op": "peek", "hold": "y"}"#, "a peek has no grant"),
        (r#"{"hold": "x"}"#, "a grant is already held as \"x\""),
        (r#"{"op": "finish", "id": "y"}"#, "no grant is held as \"y\""),
        (r#"{"op": "finish", "id": "x", "outcome": "ok"}"#, "`outcome` must be success,"),
        (r#"{"op": "finish", "id": "x", "settle": {"characters": 1}}"#, ""),
        (r#"{"op": "override", "limit": "daily", "key": "a"}"#, "`max` is missing"),
        (
            r#"{"op": "override", "limit": "daily", "key": "a", "max": 2e15}"#,
            "limit `daily`: `max`",
        ),
        (r#"{"anchor": "2026-01-31"}"#, "`anchor` must be an RFC 3339 time"),
        (r#"{"op": "anchor", "key": "a"}"#, "`from` is missing"),
        (r#"{"op": "pause", "limit": "daily", "key": "a", "for": 5}"#, "`for` must be a duration"),
        (r#"{"op": "reset", "limit": "daily", "key": ["a", "b"]}"#, "`key` must be one value"),
        (r#"{"op": "reset", "limit": "daily", "key": [["a"]]}"#, "`key` must be a string or"),
        (r#"{"op": "reset", "limit": "daily"}"#, "`key` is missing"),
        (r#"{"op": "reset", "limit": "dayly", "key": "a"}"#, "unknown limit `dayly`"),
    ] {
        let run = replay(format!("{good}\n\n{event}\n{good}"));
        run.assert_refused(&format!("<stdin>: line 3: {words}"));
        assert_eq!(run.stdout.lines().count(), 1, "{event}");
    }
}

#[test]
fn what_is_not_text_is_refused_at_its_line() {
    replay(b"{}\n{\"key\": \"caf\xE9\"}")
        .assert_refused("line 2: this is neither UTF-8 nor UTF-16");
    replay(b"{\0}\0\n\0{").assert_refused("line 2: this is neither UTF-8 nor UTF-16");
    replay("{".repeat(2 << 20)).assert_refused("line 1: the line is longer than 1 MiB");
    replay(r#"{"a":"#.repeat(100_000)).assert_refused("line 1: not one JSON object");
}
