//! Events for `tracing`. Without that feature each is an empty function.

#![cfg_attr(not(feature = "tracing"), allow(unused_variables, dead_code))]

use crate::denied::Denied;
use crate::key::KeyBuf;
use crate::name::Name;
use std::time::Duration;

/// What an event about a request says of it. It is only made if somebody listens.
pub(crate) struct Topic {
    pub(crate) bucket: Name,
    pub(crate) plan: Name,
    pub(crate) limit: Option<Name>,
    /// A secret key is its digest.
    pub(crate) key: Option<KeyBuf>,
}

macro_rules! about_request {
    ($level:ident, $topic:ident, $($rest:tt)*) => {
        #[cfg(feature = "tracing")]
        if tracing::event_enabled!(target: "ratewell", tracing::Level::$level) {
            let Topic { bucket, plan, limit, key } = $topic();
            tracing::event!(
                target: "ratewell",
                tracing::Level::$level,
                limit = limit.map(Name::text),
                bucket = bucket.text(),
                plan = plan.text(),
                // As a string, so that subscribers escape what a caller has put in it.
                key = key.map(|key| key.to_string()),
                $($rest)*
            );
        }
    };
}

/// Whether anybody listens for denials.
#[inline]
pub(crate) fn are_wanted() -> bool {
    #[cfg(feature = "tracing")]
    return tracing::event_enabled!(target: "ratewell", tracing::Level::INFO);
    #[cfg(not(feature = "tracing"))]
    false
}

#[inline]
pub(crate) fn denied(denied: Denied, topic: impl FnOnce() -> Topic) {
    about_request!(
        INFO,
        topic,
        wait = denied.retry_after().map(|wait| wait.as_secs_f64()),
        reason = %denied,
        "denied"
    );
}

#[inline]
pub(crate) fn shadow_denied(
    wait: impl FnOnce() -> Option<Duration>,
    topic: impl FnOnce() -> Topic,
) {
    about_request!(
        INFO,
        topic,
        wait = wait().map(|wait| wait.as_secs_f64()),
        "a shadow limit would have denied"
    );
}

#[inline]
pub(crate) fn table_full(topic: impl FnOnce() -> Topic) {
    about_request!(WARN, topic, "no room for a new key");
}

#[inline]
pub(crate) fn reloaded(limits: usize, buckets: usize, plans: usize) {
    #[cfg(feature = "tracing")]
    tracing::info!(target: "ratewell", limits, buckets, plans, "policy reloaded");
}

/// A request gets the answer for an outage.
#[cfg(feature = "redis")]
pub(crate) fn outage(cause: &crate::error::Error, topic: impl FnOnce() -> Topic) {
    about_request!(WARN, topic, %cause, "answered without Redis");
}

#[cfg(feature = "redis")]
pub(crate) fn redis_failed(cause: &crate::error::Error) {
    #[cfg(feature = "tracing")]
    tracing::warn!(target: "ratewell", %cause, "Redis failed");
}
