//! The rows on the five pricing pages.

use crate::race;
use crate::support::load::Contestant;
use crate::support::rows::Row;
use ratewell_compare::{Customers, Page, Setup};

const CUSTOMERS: usize = 10_000;
const CHECKS_EACH: usize = 100;

/// The page as ratewell runs it in each set-up, or by hand where there is none.
fn contestants(
    page: Page,
    threads: usize,
    setups: &[(&'static str, Option<Setup>)],
) -> Vec<Contestant> {
    let (customers, order) = (Customers::new(CUSTOMERS), race::shuffled(CUSTOMERS, CHECKS_EACH));
    let contestant = |&(name, setup): &(_, Option<Setup>)| {
        let customers = customers.clone();
        race::from_new(name, order.clone(), threads, move || match setup {
            Some(setup) => page.engine(&customers, setup).unwrap(),
            None => page.by_hand(&customers),
        })
    };
    setups.iter().map(contestant).collect()
}

pub(crate) fn beside_hand_written() -> Vec<Row> {
    let rows = |suffix, target, threads| {
        Page::ALL.map(|page| {
            Row::new(format!("{}{suffix}", page.name()), Some(target), move || {
                contestants(page, threads, &[("ratewell", Some(Setup::Plain)), ("by hand", None)])
            })
        })
    };
    rows("", 0.6, 1).into_iter().chain(rows(", 2 threads", 0.8, 2)).collect()
}

pub(crate) fn with_extras() -> Vec<Row> {
    const SETUPS: [(&str, Option<Setup>); 4] = [
        ("plain", Some(Setup::Plain)),
        ("by route", Some(Setup::ByRoute)),
        ("with alerts", Some(Setup::Alerts)),
        ("with an override on another key", Some(Setup::Override)),
    ];
    let row = |page: Page| {
        let name = format!("{}, extras", page.name());
        Row::new(name, Some(40.0), move || contestants(page, 1, &SETUPS))
    };
    Page::ALL.map(row).into()
}
