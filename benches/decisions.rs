//! ratewell beside governor, under criterion. `scripts/compare` runs the same rows interleaved.

mod support;

use criterion::Criterion;
use std::cell::LazyCell;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for row in support::rows::targeted() {
        let target = row.target.unwrap_or_default();
        let mut group = criterion.benchmark_group(format!("{} (target {target}x)", row.name));
        // A million keys take a while to store, so a row that is filtered out stores none.
        let contestants = LazyCell::new(&row.contestants);
        for name in ["ratewell", "governor", "governor, ahash"]
            .into_iter()
            .take(if row.name == "no key" { 2 } else { 3 })
        {
            group.bench_function(name, |bencher| {
                let contestant =
                    contestants.iter().find(|contestant| contestant.name == name).unwrap();
                bencher.iter_custom(&contestant.run);
            });
        }
        group.finish();
    }
    criterion.final_summary();
}
