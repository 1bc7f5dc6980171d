//! Access logs as they are found: out of order, in several files, packed, and with junk in them.

use crate::{Run, column, log_line, replay, rows, run};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;
use std::io::Write;

const POLICY: &str = "limits.minute = { kind = 'fixed', window = '1m', max = 2, per = 'ip' }";

fn log(seconds: impl IntoIterator<Item = u64>) -> String {
    seconds.into_iter().map(|second| log_line("192.0.2.1", second, "GET /", 200)).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// The files are named `0`, `1` and so on.
fn replay_files(files: &[&[u8]], options: &[&str]) -> Run {
    let folder = tempfile::tempdir().unwrap();
    let mut arguments = vec!["replay".to_owned(), "-".to_owned()];
    for (number, bytes) in files.iter().enumerate() {
        let path = folder.path().join(number.to_string());
        std::fs::write(&path, bytes).unwrap();
        arguments.push(path.display().to_string());
    }
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let mut run = run(&[&arguments, options].concat(), POLICY);
    let prefix = format!("{}/", folder.path().display());
    (run.stdout, run.stderr) = (run.stdout.replace(&prefix, ""), run.stderr.replace(&prefix, ""));
    run
}

#[test]
fn the_summary_shows_when_and_whom() {
    let busy = log([0, 1, 2, 600, 600, 600, 600, 600, 600, 1_500]);
    let quiet = log_line("192.0.2.2", 1_500, "GET /", 200);
    let summary = "\
11 requests: 6 admitted, 5 denied (45.5%)

minute: 5 denials
  |▂                   █                              |
  from 2026-03-10T12:00:00Z; a bar is 30s, and the tallest 4
  denied  peak  caller
       5     6  ip 192.0.2.1
       0     1  ip 192.0.2.2

A caller's peak is the max that would have admitted all its requests.
";
    assert_eq!(replay(POLICY, busy + &quiet, &[]).output(), summary);
}

#[test]
fn lines_are_sorted_within_ten_minutes() {
    let run = replay(POLICY, log([30, 600, 0, 30, 1_300, 700]), &["--json"]);
    assert_eq!(run.stderr, "");
    let answers = run.answers();
    assert_eq!(column(&answers, "line"), json!([3, 1, 4, 2, 6, 5]));
    assert_eq!(column(&answers, "allowed"), json!([true, true, false, true, true, true]));
}

#[test]
fn later_lines_are_counted_and_still_played() {
    let summary = replay(POLICY, log([100, 700, 800, 900, 1_000, 399, 0, 400]), &[]).output();
    let start = "8 requests: 8 admitted, 0 denied (0.0%)
2 lines more than 10 minutes late, and played as soon as possible (first at <stdin>: line 6)\n";
    assert!(summary.starts_with(start), "{summary}");
}

#[test]
fn one_line_from_the_future_does_not_stop_the_sorting() {
    let answers = replay(POLICY, log([0, 99_999_999, 20, 10, 900, 800]), &["--json"]).answers();
    assert_eq!(column(&answers, "line"), json!([1, 4, 3, 6, 5, 2]));
}

#[test]
fn lines_from_the_future_make_no_other_late() {
    // Each file has one request a minute or fewer, so none is denied if all are played on time.
    for step in [60, 3_600] {
        for places in [&[0][..], &[1], &[20], &[20, 21, 22], &[5, 10, 15, 20, 25]] {
            let times = || (0..60).map(|line| line * step);
            let mut wrong: Vec<u64> = times().collect();
            for &place in places {
                wrong.insert(place, 99_999_999 + 60 * place as u64);
            }
            let (wrong, right) = (log(wrong), log(times()));
            for files in [&[wrong.as_bytes(), right.as_bytes()][..], &[wrong.as_bytes()]] {
                let run = replay_files(files, &["--json"]);
                assert_eq!(run.stderr, "", "{step} {places:?}");
                assert!(run.answers().iter().all(|answer| answer["allowed"] == true));
            }
        }
    }
}

#[test]
fn a_gap_counts_once_three_more_lines_confirm_it() {
    let notes = |seconds: &[u64]| replay(POLICY, log(seconds.to_vec()), &["--json"]).stderr;
    assert_eq!(notes(&[0, 1, 2, 3, 9_000, 9_001, 9_002, 4]), "");
    assert!(notes(&[0, 1, 2, 3, 9_000, 9_001, 9_002, 9_003, 4]).contains("1 line more than 10"));
}

#[test]
fn files_are_merged_by_time() {
    let (today, yesterday, other) = (log([86_400, 90_000]), log([0, 5_000]), log([3_000, 86_401]));
    let run =
        replay_files(&[today.as_bytes(), &gzip(&yesterday), b"", other.as_bytes()], &["--json"]);
    assert_eq!(run.stderr, "");
    let answers = run.answers();
    assert_eq!(column(&answers, "file"), json!(["1", "3", "1", "0", "3", "0"]));
    assert_eq!(column(&answers, "line"), json!([1, 1, 2, 1, 2, 2]));
}

#[test]
fn packing_and_encoding_change_nothing() {
    let text = log(0..200);
    let wanted = replay(POLICY, &text, &[]).output();
    let (first, second) = text.split_at(1_000);
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    for bytes in [
        gzip(&text),
        [gzip(first), gzip(second)].concat(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        [&[0; 2 << 20], text.as_bytes()].concat(),
    ] {
        assert_eq!(replay(POLICY, bytes, &[]).output(), wanted);
    }
    let packed = gzip(&text);
    replay(POLICY, &packed[..packed.len() / 2], &[]).assert_refused("cannot be read");
}

#[test]
fn lines_that_are_no_request_are_skipped_and_counted() {
    let head = "192.0.2.9 - - [10/Mar/2026:12:00:00 +0000]";
    let junk = [
        format!(r#"{head} "\x16\x03\x01\x02\x00\x01 /\x03" 400 157 "-" "-""#).into_bytes(),
        format!(r#"{head} "-" 408 0 "-" "-""#).into_bytes(),
        format!(r#"{head} "" 400 0"#).into_bytes(),
        format!(r#"{head} "SSH-2.0-Go x" 400 0"#).into_bytes(),
        log([0]).replace("10/Mar", "30/Feb").trim().into(),
        b"2026/03/10 12:00:00 [error] 7#7: *1 open() \"/x\" failed".into(),
        b"\x16\x03\xff\x00\xfe".into(),
        vec![b'x'; 3 << 20],
    ];
    let text =
        [log([0]).as_bytes(), b"\n", &junk.join(&b'\n'), b"\n", log([1]).as_bytes()].concat();
    let note = "8 lines skipped for holding no request (first at <stdin>: line 3)\n";
    let summary = replay(POLICY, &text, &[]).output();
    assert!(summary.starts_with(&format!("2 requests: 2 admitted, 0 denied (0.0%)\n{note}")));
    let run = replay(POLICY, &text, &["--json"]);
    assert_eq!(run.stderr, format!("warning: {note}"));
    assert_eq!(column(&run.answers(), "line"), json!([1, 11]));
}

#[test]
fn a_file_with_no_request_is_an_error_that_names_the_formats() {
    for text in ["date,path\n2026-03-10,/", r#"{"level":"info"}"#, r#"{"remote_addr":"x"}"#] {
        for run in
            [replay(POLICY, text, &[]), replay_files(&[log([0]).as_bytes(), text.as_bytes()], &[])]
        {
            run.assert_refused("formats of Apache and nginx, the JSON logs of Caddy and Traefik");
            assert_eq!(run.stdout, "");
        }
    }
    replay_files(&[log([0]).as_bytes(), b"{}"], &[])
        .assert_refused("1: a trace is replayed by itself");
    replay(POLICY, "{}", &["--plan", "default"])
        .assert_refused("without the options for access logs");
}

#[test]
fn addresses_are_grouped_as_the_layer_groups_them() {
    let addresses = "2001:db8:0:1::1 [2001:DB8:0:1::2]:443 2001:db8:0:2::1 ::ffff:192.0.2.1 192.0.2.1 a.example";
    let text: String = addresses.split(' ').map(|ip| log_line(ip, 0, "GET /", 200)).collect();
    let wanted =
        ["0 2 ip 192.0.2.1", "0 2 ip 2001:db8:0:1::", "0 1 ip 2001:db8:0:2::", "0 1 ip a.example"];
    assert_eq!(rows(&replay(POLICY, &text, &[]).output()), wanted);
    assert_eq!(
        rows(&replay(POLICY, &text, &["--ipv6-prefix", "48"]).output())[0],
        "1 3 ip 2001:db8::"
    );
}

#[test]
fn each_limit_judges_the_status_by_its_own_success() {
    let policy = r#"[limits]
        all = { kind = "calendar", period = "day", max = 99, per = "ip" }
        served = { like = "all", count = "success" }
        wrong = { like = "all", count = "failure", success = ["2xx", 302] }
        made = { like = "all", kind = "stock" }"#;
    for (status, kept) in [
        (200, [1, 1, 0, 1]),
        (302, [1, 0, 0, 1]),
        (304, [1, 0, 1, 1]),
        (401, [1, 0, 1, 0]),
        (499, [1, 1, 1, 1]),
    ] {
        let answers =
            replay(policy, log_line("a", 0, "GET /", status).repeat(2), &["--json"]).answers();
        let used = |limit: &str| answers[1]["limits"][limit]["used"].as_u64().unwrap() - 1;
        assert_eq!(["all", "served", "wrong", "made"].map(used), kept, "{status}");
    }
}

#[test]
fn text_from_a_log_reaches_the_terminal_escaped() {
    let policy = "limits.a = { kind = 'stock', max = 9, per = 'user' }";
    let users: [&[u8]; 5] =
        [b"\x1b[2J", br"\x1b]0;x\x07", "\u{9b}\u{202e}".as_bytes(), b"a b\xe9", b"a b\xe8"];
    let line = log([0]);
    let (head, tail) = line.split_once("- [").unwrap();
    let text = users.map(|user| [head.as_bytes(), user, b" [", tail.as_bytes()].concat()).concat();
    let wanted = [r"\u{1b}[2J", r"\u{1b}]0;x\u{7}", r"\u{9b}\u{202e}", r"a b\\xe8", r"a b\\xe9"];
    assert_eq!(
        rows(&replay(policy, text, &[]).output()),
        wanted.map(|user| format!("0 1 user {user}"))
    );
}

/// Reads the memory of the process while it waits for more input.
#[cfg(target_os = "linux")]
#[test]
fn memory_follows_the_keys_and_not_the_lines() {
    let policy = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&policy, POLICY.replace("fixed", "gcra")).unwrap();
    let mut child =
        crate::command(&["replay", policy.path().to_str().unwrap(), "-"]).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let [early, late] = [0..10_000, 10_000..60_000].map(|lines| {
        let line = |n: u64| log_line(&format!("192.0.2.{}", n % 20), n, "GET /", 200);
        stdin.write_all(lines.map(line).collect::<String>().as_bytes()).unwrap();
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let kilobytes = status.split_once("RssAnon:").unwrap().1.split_whitespace().next();
        kilobytes.unwrap().parse::<u64>().unwrap()
    });
    drop(stdin);
    assert!(child.wait_with_output().unwrap().stdout.starts_with(b"60000 requests"));
    assert!(late < early + 400, "it grew from {early} kB to {late} kB");
}
