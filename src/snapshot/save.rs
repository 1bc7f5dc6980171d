//! Writing a compiled policy out while requests go on.

use super::failed;
use super::frames::Writer;
use super::values::{self, Heading, OVERRIDES, USAGE};
use crate::algorithm::Now;
use crate::decide::{CompiledPolicy, Site};
use crate::error::Error;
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

fn tables(compiled: &CompiledPolicy) -> Vec<Table<'_>> {
    let terms = compiled.terms();
    let limits = || compiled.limits.iter().map(|meter| (meter, &terms.limits[meter.index]));
    let sites = limits()
        .filter(|(_, spec)| spec.shape.kind() != Kind::Concurrency)
        .map(|(meter, spec)| (Heading::of(USAGE, spec), &meter.site));
    let sites = sites.chain([(Heading::of_assignments(), &compiled.assignments)]);
    let sites: Vec<(Heading, &Site)> =
        sites.filter_map(|(heading, site)| Some((heading, site.as_ref()?))).collect();

    let usage = compiled.stores().into_iter().map(|(subject, store)| {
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

pub(super) fn save(compiled: &CompiledPolicy, output: &mut dyn Write) -> Result<(), Error> {
    write(compiled, output).map_err(|error| failed("write", &error))
}

fn write(compiled: &CompiledPolicy, output: &mut dyn Write) -> io::Result<()> {
    let (terms, now) = (compiled.terms(), compiled.shared.timer.now());
    let mut writer = Writer::new(output)?;
    writer.number(now.wall);

    let concealing = compiled
        .stores()
        .into_iter()
        .filter(|(_, store)| store.conceals())
        .filter_map(|(subject, _)| subject);
    let concealing: Vec<Name> = concealing.collect();
    let concealed = terms
        .subjects
        .iter()
        .filter(|&&subject| compiled.is_secret(subject) || concealing.contains(&subject));
    for names in [concealed.collect::<Vec<_>>(), terms.plans.iter().collect()] {
        writer.number(names.len() as u64);
        names.iter().for_each(|name| writer.text(name.text()));
    }

    let tables = tables(compiled);
    writer.number(tables.len() as u64);
    tables.iter().try_for_each(|table| write_table(compiled, table, now, &mut writer))?;
    writer.finish()
}

fn write_table(
    compiled: &CompiledPolicy,
    table: &Table<'_>,
    now: Now,
    writer: &mut Writer<'_>,
) -> io::Result<()> {
    writer.text(table.subject.map_or("", Name::text));
    writer.number(table.columns.len() as u64);
    table.columns.iter().for_each(|(heading, _)| heading.write(writer));

    // A plan that a reload has removed is saved as the first, which is what it now stands for.
    let number_of =
        |plan: NameId| compiled.plan_of(Some(crate::decide::Plan(plan))).unwrap_or(0) as u64 + 1;
    let mut values = Vec::with_capacity(table.columns.len());
    for (key, record) in table.store.iter() {
        // A record that is gone had nothing to remember.
        let export = |column| {
            table.store.export(column, record, now, &compiled.shared.timer).unwrap_or(None)
        };
        values.clear();
        values.extend(table.columns.iter().map(|(_, column)| export(column)));
        if values.iter().any(Option::is_some) {
            values::write_key(writer, Some(compiled.shown(table.subject, key)));
            values.iter().for_each(|value| values::write_value(writer, value.as_ref(), number_of));
            writer.spill()?;
        }
    }
    values::write_key(writer, None);
    Ok(())
}
