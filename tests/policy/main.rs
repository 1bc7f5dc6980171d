//! Policies, from the builder and from files.

mod billing_and_logins;
mod builder;
mod capacity;
mod like;
mod mistakes;
mod pricing_pages;
mod saved_files;
mod spellings;

use ratewell::{Error, Limit, Policy};
use std::time::Duration;

const PAGES: [&str; 5] = ["audio", "events", "memory", "payments", "speech"];
const MINUTE: Duration = Duration::from_secs(60);

fn page_text(name: &str) -> String {
    std::fs::read_to_string(format!("{}/policies/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[track_caller]
fn read(text: &str) -> Policy {
    text.parse().unwrap()
}

#[track_caller]
fn refusal(text: &str) -> Error {
    text.parse::<Policy>().expect_err(text)
}

fn policy_of(limits: impl IntoIterator<Item = Limit>) -> Result<Policy, Error> {
    limits.into_iter().fold(Policy::builder(), |builder, limit| builder.limit(limit)).build()
}

#[track_caller]
fn assert_says(error: &Error, words: &str) {
    assert!(error.to_string().contains(words), "wanted {words:?} in: {error}");
}
