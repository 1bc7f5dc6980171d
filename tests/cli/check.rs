//! `ratewell check`.

use crate::run;

#[test]
fn a_valid_policy_is_printed_as_a_table() {
    let table = "\
limit     kind             window  per  unit      standard  bulk
general   sliding-counter  1m      key  requests        60   600
payments  sliding-counter  1m      key  requests        30   300

bucket    limits
default   (exempt)
general   general
payments  payments
";
    assert_eq!(run(&["check", "policies/payments.toml"], "").output(), table);
    assert_eq!(run(&["check", "-"], include_str!("../../policies/payments.toml")).output(), table);
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "[limits.a]\nkind = 'gcar'").unwrap();
    let path = file.path().to_str().unwrap();
    let run = run(&["check", path], "");
    run.assert_refused(&format!("{path}:2: limit `a`: unknown kind `gcar`; did you mean `gcra`?"));
    assert_eq!(run.stdout, "");
}

#[test]
fn a_missing_file_is_named() {
    run(&["check", "none.toml"], "").assert_refused("none.toml: cannot read the policy");
    run(&["replay", "policies/speech.toml", "none.jsonl"], "")
        .assert_refused("none.jsonl: cannot read the trace");
    run(&["replay", "-", "-"], "").assert_refused("cannot both be standard input");
}
