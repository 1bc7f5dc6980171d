//! Every trace in `tests/cases` gives its expected answers.

use serde_json::Value;
use std::fs;
use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// An answer may say more than is expected, but not about these.
fn is_exhaustive(place: &str, key: &str) -> bool {
    place.ends_with(".limits")
        || ["shadow", "x-ratelimit", "retry-after"].iter().any(|start| key.starts_with(start))
}

/// GCRA rounds against the caller, so with `rounds` a time may be later than exact, never earlier.
fn compare(wanted: &Value, got: &Value, rounds: bool, place: &str) {
    match (wanted, got, wanted.as_u64().zip(got.as_u64())) {
        (Value::Object(fields), Value::Object(more), _) => {
            for key in fields.keys().chain(more.keys().filter(|key| is_exhaustive(place, key))) {
                compare(&wanted[key], &got[key], rounds, &format!("{place}.{key}"));
            }
        }
        (_, _, Some((exact, got))) if rounds && place.ends_with("_ns") => {
            let latest = exact + exact / 10_000 + 10;
            assert!((exact..=latest).contains(&got), "{place} is {got}, not {exact}");
        }
        _ => assert_eq!(got, wanted, "{place}"),
    }
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn play(name: &str, more: &[String]) {
    let read = |path: &str| fs::read_to_string(Path::new(ROOT).join(path));
    let mut policy = format!("tests/cases/{name}.toml");
    if read(&policy).is_err() {
        policy = format!("policies/{}.toml", name.split('-').next().unwrap());
    }
    let trace = format!("tests/cases/{name}.jsonl");
    let mut command = Command::new(env!("CARGO_BIN_EXE_ratewell"));
    let output = command
        .current_dir(ROOT)
        .args(["replay", &policy, &trace, "--json", "--http"])
        .args(more)
        .output()
        .unwrap();
    assert!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
    let answers = json_lines(&String::from_utf8(output.stdout).unwrap());
    let expected = json_lines(&read(&format!("tests/cases/{name}.expected.jsonl")).unwrap());
    assert_eq!(answers.len(), expected.len(), "{name}");
    let rounds = read(&policy).unwrap().contains("\"gcra\"");
    for (wanted, got) in expected.iter().zip(&answers) {
        compare(wanted, got, rounds, &format!("{name}:{}", wanted["line"]));
    }
}

/// `more` gives further arguments for a case.
pub(crate) fn play_all(more: impl Fn(&str) -> Vec<String>) {
    let files = fs::read_dir(Path::new(ROOT).join("tests/cases")).unwrap();
    let names: Vec<String> = files
        .filter_map(|file| {
            Some(file.ok()?.file_name().to_str()?.strip_suffix(".expected.jsonl")?.into())
        })
        .collect();
    assert!(!names.is_empty());
    names.iter().for_each(|name| play(name, &more(name)));
}
