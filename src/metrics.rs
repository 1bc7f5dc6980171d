//! Statistics, through the `metrics` crate.

use crate::report::Stats;
use metrics::{Label, counter, describe_counter, describe_gauge, gauge};

impl Stats {
    /// Hands these figures to the `metrics` crate's recorder, with the label `limiter` set to `name`.
    /// Call it before each scrape, or on a timer; decisions never touch the recorder.
    ///
    /// | metric | further labels |
    /// |---|---|
    /// | `ratewell_requests_total` | `bucket`; `outcome` is `admitted` or `denied` |
    /// | `ratewell_limit_requests_total` | `bucket`, `limit`; `outcome` may be `shadow_denied` too |
    /// | `ratewell_table_full_total`, `ratewell_unavailable_total`, `ratewell_keys`, `ratewell_memory_bytes` | |
    pub fn export(&self, name: &str) {
        describe_counter!("ratewell_requests_total", "Decisions, by bucket");
        describe_counter!("ratewell_limit_requests_total", "Decisions, by bucket and limit");
        describe_counter!("ratewell_table_full_total", "Requests whose new key found no room");
        describe_counter!("ratewell_unavailable_total", "Requests answered without Redis");
        describe_gauge!("ratewell_keys", "Keys stored");
        describe_gauge!("ratewell_memory_bytes", "Bytes allocated for keys and their usage");

        let limiter = || vec![Label::new("limiter", name.to_owned())];
        for count in self.counts() {
            let outcomes = [
                ("admitted", count.admitted()),
                ("denied", count.denied()),
                ("shadow_denied", count.shadow_denied()),
            ];
            // A bucket's outcomes add up to its requests, and a shadow denial is admitted.
            let (metric, outcomes) = match count.limit() {
                Some(_) => ("ratewell_limit_requests_total", &outcomes[..]),
                None => ("ratewell_requests_total", &outcomes[..2]),
            };
            for &(outcome, total) in outcomes {
                let mut labels = limiter();
                labels.push(Label::new("bucket", count.bucket()));
                labels.extend(count.limit().map(|limit| Label::new("limit", limit)));
                labels.push(Label::new("outcome", outcome));
                counter!(metric, labels).absolute(total);
            }
        }
        counter!("ratewell_table_full_total", limiter()).absolute(self.table_full());
        counter!("ratewell_unavailable_total", limiter()).absolute(self.unavailable());
        gauge!("ratewell_keys", limiter()).set(self.keys() as f64);
        gauge!("ratewell_memory_bytes", limiter()).set(self.memory() as f64);
    }
}

#[cfg(feature = "redis")]
impl crate::redis::Health {
    /// Hands these figures to the `metrics` crate's recorder, as [`Stats::export`] does.
    ///
    /// | metric | |
    /// |---|---|
    /// | `ratewell_redis_up` | 1 if every primary is connected and answers, else 0 |
    /// | `ratewell_redis_calls_total`, `ratewell_redis_errors_total` | |
    /// | `ratewell_redis_call_microseconds_total` | the time that the calls took |
    /// | `ratewell_redis_call_seconds_bucket` | the calls that took at most `le`, as in a histogram |
    pub fn export(&self, name: &str) {
        describe_gauge!("ratewell_redis_up", "Whether every primary is connected and answers");
        describe_counter!("ratewell_redis_calls_total", "Calls that Redis answered");
        describe_counter!("ratewell_redis_errors_total", "Failed connections and requests");
        describe_counter!("ratewell_redis_call_microseconds_total", "Time that the calls took");
        describe_counter!("ratewell_redis_call_seconds_bucket", "Calls, by the time they took");

        let limiter = || vec![Label::new("limiter", name.to_owned())];
        gauge!("ratewell_redis_up", limiter()).set(u8::from(self.is_available()));
        counter!("ratewell_redis_calls_total", limiter()).absolute(self.calls());
        counter!("ratewell_redis_errors_total", limiter()).absolute(self.errors());
        counter!("ratewell_redis_call_microseconds_total", limiter())
            .absolute(self.call_time().as_micros() as u64);
        let bounds =
            self.latencies().map(|(bound, calls)| (bound.as_secs_f64().to_string(), calls));
        for (bound, calls) in bounds.chain([("+Inf".to_owned(), self.calls())]) {
            let labels = [limiter(), vec![Label::new("le", bound)]].concat();
            counter!("ratewell_redis_call_seconds_bucket", labels).absolute(calls);
        }
    }
}
