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

#[tokio::test]
async fn quotas_survive_a_restart_and_show_in_the_metrics() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("state");
    let config = || Config { state: Some(file.clone()), ..Config::new("speech") };
    let server = Running::with(config()).await;
    for characters in [5, 5, 5_001] {
        server.memo("sk-very-secret", characters).await.bytes().await.unwrap();
    }
    let metrics = server.request("GET /metrics").send().await.unwrap().text().await.unwrap();
    for line in [
        r#"ratewell_requests_total{limiter="api",bucket="default",outcome="admitted"} 2"#,
        r#"ratewell_limit_requests_total{limiter="api",bucket="default",limit="memo-length",outcome="denied"} 1"#,
        r#"ratewell_keys{limiter="api"} 1"#,
    ] {
        assert!(metrics.lines().any(|known| known == line), "{line} in {metrics}");
    }
    server.stop().await;
    assert!(!String::from_utf8_lossy(&std::fs::read(&file).unwrap()).contains("secret"));

    let server = Running::with(config()).await;
    assert_eq!(server.used("sk-very-secret", "daily").await, 2);
    server.stop().await;
}
