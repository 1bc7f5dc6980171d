//! Runs ratewell and its peers interleaved in one process, and prints Markdown tables.
//!
//! usage: compare [--chart FILE] [WORD...]. With words, only the rows or sections that name one.

mod chart;
mod cold;
mod memory;
mod peers;
mod race;
#[path = "../../../../benches/support/mod.rs"]
mod support;
mod workloads;

use race::Outcome;
use support::rows::Row;

fn main() -> std::io::Result<()> {
    let mut words: Vec<String> = std::env::args().skip(1).collect();
    let chart =
        (words.len() >= 2 && words[0] == "--chart").then(|| words.drain(..2).next_back()).flatten();
    let wanted = |name: &str| words.is_empty() || words.iter().any(|word| name.contains(word));

    let sections: [(&str, Vec<Row>); 4] = [
        ("Targets", support::rows::targeted()),
        ("Other loads", workloads::other_loads()),
        ("Kinds", workloads::kinds()),
        ("Engine and peers", workloads::engine_and_peers()),
    ];
    for (title, rows) in sections {
        let rows = rows.iter().filter(|row| wanted(title) || wanted(row.name));
        let outcomes: Vec<Outcome> = rows.map(race::run).collect();
        race::print(title, &outcomes);
        if let (Some(path), "Targets") = (&chart, title) {
            std::fs::write(path, chart::svg(&outcomes))?;
        }
    }
    let reports: [(&str, fn()); 3] =
        [("Latency", cold::latency), ("Growth", cold::growth), ("Memory", memory::report)];
    for (title, report) in reports.into_iter().filter(|(title, _)| wanted(title)) {
        println!("### {title}\n");
        report();
        println!();
    }
    Ok(())
}
