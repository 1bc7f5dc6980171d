//! The built-in policies, and reloading one that is a file.

use super::Failure;
use ratewell::{Engine, Policy};
use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

const MEMO: &str = r#"/v1/memo --json '{"text": "Hello"}'"#;

/// Each policy's name, its text, and a request that it limits.
const BUILT_IN: [(&str, &str, &str); 5] = [
    ("audio", include_str!("../../../policies/audio.toml"), "/api/v1/tracks"),
    ("events", include_str!("../../../policies/events.toml"), "/events --json '[{}]'"),
    ("memory", include_str!("../../../policies/memory.toml"), "/v1/tier"),
    ("payments", include_str!("../../../policies/payments.toml"), "/v1/payments -X POST"),
    ("speech", include_str!("../../../policies/speech.toml"), MEMO),
];

const WATCH_EVERY: Duration = Duration::from_millis(200);

/// A pricing page.
pub(super) struct Page {
    pub(super) policy: Policy,
    pub(super) sample: &'static str,
    file: Option<PathBuf>,
}

impl Page {
    pub(super) fn open(name: &str) -> Result<Self, Failure> {
        match BUILT_IN.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name)) {
            Some((_, text, sample)) => Ok(Self { policy: text.parse()?, sample, file: None }),
            None if std::fs::exists(name)? => {
                Ok(Self { policy: Policy::from_path(name)?, sample: MEMO, file: Some(name.into()) })
            }
            None => {
                let names = BUILT_IN.map(|(name, ..)| name).join(", ");
                Err(format!("`{name}` is neither a file nor one of {names}").into())
            }
        }
    }

    /// Reloads the file whenever it changes. A bad one leaves the old policy in force.
    pub(super) async fn watch(&self, engine: &Engine) -> Infallible {
        let Some(path) = &self.file else { return std::future::pending().await };
        let (mut seen, mut tried) = (Vec::new(), Vec::new());
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            let bytes = tokio::fs::read(path).await.unwrap_or_default();
            // Half a file can be a valid policy, and the limits that it lacks would lose their
            // usage. So a file must read the same twice.
            if bytes == seen && bytes != tried && !bytes.is_empty() {
                match Policy::from_bytes(&bytes) {
                    Ok(policy) if policy == engine.policy() => {}
                    Ok(policy) => {
                        engine.reload(policy);
                        println!("Reloaded {}", path.display());
                    }
                    Err(error) => eprintln!("not reloading {}: {error}", path.display()),
                }
                tried.clone_from(&bytes);
            }
            seen = bytes;
        }
    }
}
