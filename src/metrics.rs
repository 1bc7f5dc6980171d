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
