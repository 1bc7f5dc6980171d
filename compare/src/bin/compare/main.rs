//! Runs ratewell and its peers interleaved in one process, and prints Markdown tables.
//!
//! usage: compare [--list | --chart FILE | WORD...]
//!
//! A word selects the row or table of that name, or else every row whose name holds it.

mod chart;
mod cold;
mod kinds;
mod memory;
mod pages;
#[cfg(feature = "peers")]
mod peers;
mod race;
#[path = "../../../../benches/support/mod.rs"]
mod support;
mod table;
mod workloads;

use chart::Panel;
use support::rows::Row;
use table::Table;

const REPORTS: [(&str, fn()); 3] =
    [("Latency", cold::latency), ("Growth", cold::growth), ("Memory", memory::report)];

struct Section {
    title: &'static str,
    table: Table,
    rows: Vec<Row>,
    /// What the chart calls the peer, if it shows these rows.
    charted: Option<&'static str>,
}

fn sections() -> Vec<Section> {
    let section = |title, table, rows| Section { title, table, rows, charted: None };
    let mut governor = support::rows::targeted();
    governor.insert(0, cold::new_keys());
    vec![
        Section {
            charted: Some("a DashMap written by hand for one pricing page"),
            ..section("Pages", Table::Faster, pages::beside_hand_written())
        },
        section("Extras", Table::Extra, pages::with_extras()),
        section("Kinds", Table::Slower, kinds::admitted()),
        section("Routes", Table::Slower, workloads::routes()),
        Section {
            charted: Some("the faster governor"),
            ..section("Governor", Table::Faster, governor)
        },
        section("Other loads", Table::Faster, workloads::other_loads()),
        section("Denials", Table::Slower, kinds::denied()),
        section("Engine", Table::List, workloads::engines()),
        #[cfg(feature = "peers")]
        section("Peers", Table::List, peers::rows()),
    ]
}

/// The names of all tables and rows.
fn names(sections: &[Section]) -> Vec<&str> {
    let mut names = Vec::new();
    for section in sections {
        names.push(section.title);
        names.extend(section.rows.iter().map(|row| row.name.as_str()));
    }
    names.extend(REPORTS.map(|(title, _)| title));
    names
}

fn select<'a>(names: &[&'a str], word: &str) -> Result<Vec<&'a str>, String> {
    let exact = names.contains(&word);
    let fits = |name: &&str| if exact { *name == word } else { name.contains(word) };
    let selected: Vec<&str> = names.iter().copied().filter(fits).collect();
    match selected.is_empty() {
        true => Err(format!("no row is named `{word}`; --list prints the names")),
        false => Ok(selected),
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (arguments, sections) = (std::env::args().skip(1).collect::<Vec<_>>(), sections());
    let names = names(&sections);
    let (selected, chart) = match &arguments[..] {
        [] => (names, None),
        [flag, path] if flag == "--chart" => (names, Some(path)),
        [flag] if flag == "--list" => {
            println!("{}", names.join("\n"));
            return Ok(());
        }
        words => {
            let selected: Result<Vec<_>, _> =
                words.iter().map(|word| select(&names, word)).collect();
            (selected?.concat(), None)
        }
    };

    let mut panels = Vec::new();
    for Section { title, table, rows, charted } in &sections {
        let wanted = |row: &&Row| selected.contains(title) || selected.contains(&row.name.as_str());
        let outcomes: Vec<_> = rows.iter().filter(wanted).map(race::run).collect();
        if !outcomes.is_empty() {
            println!("### {title}\n");
            table.print(&outcomes);
            println!();
        }
        panels.extend(charted.map(|peer| Panel { peer, outcomes }));
    }
    if let Some(path) = chart {
        std::fs::write(path, chart::svg(&panels))?;
    }
    for (title, report) in REPORTS.into_iter().filter(|(title, _)| selected.contains(title)) {
        println!("### {title}\n");
        report();
        println!();
    }
    Ok(())
}
