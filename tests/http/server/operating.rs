//! Starting and reloading.

use super::{Running, eventually};
use crate::app::{Config, Server};
use std::fs;

#[tokio::test]
async fn a_changed_file_is_reloaded_and_usage_stays() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |max: &str| {
        let limit = format!("limits.daily = {{ kind = 'calendar', period = 'day', max = {max} }}");
        fs::write(&file, limit).unwrap();
    };
    write("1");
    let server = Running::start(file.path().to_str().unwrap()).await;
    assert_eq!(server.memo("k", 1).await.status(), 200);
    write("'lots'");
    assert_eq!(server.memo("k", 1).await.status(), 429);
    write("5");
    eventually(async || server.usage("k").await["limits"]["daily"]["max"] == 5).await;
    assert_eq!(server.memo("k", 1).await.headers()["x-ratelimit-remaining"], "3");
    server.stop().await;
}

#[tokio::test]
async fn an_unknown_policy_is_told_the_names() {
    let error = Server::bind(Config::new("speach")).await.err().unwrap().to_string();
    assert!(error.contains("`speach`") && error.contains("payments, speech"), "{error}");
}
