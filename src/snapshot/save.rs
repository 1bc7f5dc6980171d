//! Writing a ledger out while requests go on.

use super::failed;
use super::frames::Writer;
use super::values::{self, Heading, OVERRIDES, USAGE};
use crate::algorithm::Now;
use crate::error::Error;
use crate::ledger::{Ledger, Site};
use crate::limit::Kind;
use crate::name::{Name, NameId};
use crate::store::{Column, Store};
use std::io::{self, Write};

/// A store, and those of its columns that are saved.
struct Table<'a> {
    subject: Option<Name>,
    store: &'a Store,
    columns: Vec<(Heading, &'a Column)>,
}

fn tables(ledger: &Ledger) -> Vec<Table<'_>> {
    let terms = ledger.terms();
    let limits = || ledger.meters.iter().map(|meter| (meter, &terms.limits[meter.index]));
    let sites = limits()
        .filter(|(_, spec)| spec.shape.kind() != Kind::Concurrency)
        .map(|(meter, spec)| (Heading::of(USAGE, spec), &meter.site));
    let sites = sites.chain([(Heading::of_assignments(), &ledger.assignments)]);
    let sites: Vec<(Heading, &Site)> =
        sites.filter_map(|(heading, site)| Some((heading, site.as_ref()?))).collect();

    let usage = ledger.stores().into_iter().map(|(subject, store)| {
        let here = sites.iter().filter(|(_, site)| std::sync::Arc::ptr_eq(&site.store, store));
        Table {
            subject,
            store,
            columns: here.map(|(heading, site)| (heading.clone(), site.column())).collect(),
        }
    });
    let overrides = limits().filter_map(|(meter, spec)| {
        let store = meter.overrides.get()?;
        Some(Table {
            subject: spec.subject,
            store,
            columns: vec![(Heading::of(OVERRIDES, spec), &store.columns()[0])],
        })
    });
    usage.chain(overrides).filter(|table| !table.columns.is_empty()).collect()
}

pub(super) fn save(ledger: &Ledger, output: &mut dyn Write) -> Result<(), Error> {
    write(ledger, output).map_err(|error| failed("write", &error))
}

fn write(ledger: &Ledger, output: &mut dyn Write) -> io::Result<()> {
    let (terms, now) = (ledger.terms(), ledger.shared.timer.now());
    let mut writer = Writer::new(output)?;
    writer.number(now.wall);

    let concealing = ledger
        .stores()
        .into_iter()
        .filter(|(_, store)| store.conceals())
        .filter_map(|(subject, _)| subject);
    let concealing: Vec<Name> = concealing.collect();
    let concealed = terms
        .subjects
        .iter()
        .filter(|&&subject| ledger.is_secret(subject) || concealing.contains(&subject));
    for names in [concealed.collect::<Vec<_>>(), terms.plans.iter().collect()] {
        writer.number(names.len() as u64);
        names.iter().for_each(|name| writer.text(name.text()));
    }

    let tables = tables(ledger);
    writer.number(tables.len() as u64);
    tables.iter().try_for_each(|table| write_table(ledger, table, now, &mut writer))?;
    writer.finish()
}

fn write_table(
    ledger: &Ledger,
    table: &Table<'_>,
    now: Now,
    writer: &mut Writer<'_>,
) -> io::Result<()> {
    writer.text(table.subject.map_or("", Name::text));
    writer.number(table.columns.len() as u64);
    table.columns.iter().for_each(|(heading, _)| heading.write(writer));

    // A plan that a reload has removed is saved as the first, which is what it now stands for.
    let number_of =
        |plan: NameId| ledger.plan_of(Some(crate::ledger::Plan(plan))).unwrap_or(0) as u64 + 1;
    let mut values = Vec::with_capacity(table.columns.len());
    for (key, record) in table.store.iter() {
        // A record that is gone had nothing to remember.
        let export =
            |column| table.store.export(column, record, now, &ledger.shared.timer).unwrap_or(None);
        values.clear();
        values.extend(table.columns.iter().map(|(_, column)| export(column)));
        if values.iter().any(Option::is_some) {
            values::write_key(writer, Some(ledger.shown(table.subject, key)));
            values.iter().for_each(|value| values::write_value(writer, value.as_ref(), number_of));
            writer.spill()?;
        }
    }
    values::write_key(writer, None);
    Ok(())
}
