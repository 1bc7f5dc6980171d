//! Writing an engine's or a limiter's keys out while requests go on.

use super::failed;
use super::frames::Writer;
use super::values::{self, ANCHORS, ASSIGNMENTS, CLOSINGS, Heading, OVERRIDES, USAGE};
use crate::algorithm::Now;
use crate::decide::CompiledPolicy;
use crate::error::Error;
use crate::limit::Kind;
use crate::name::{Name, NameId};
use crate::store::{Column, Store};
use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Arc;

/// A store, and those of its columns that are saved.
struct Table<'a> {
    subject: Option<Name>,
    store: &'a Store,
    columns: Vec<(Heading, &'a Column)>,
}

fn tables(compiled: &CompiledPolicy) -> Vec<Table<'_>> {
    let stores = compiled.stores().into_iter();
    let mut tables: Vec<_> =
        stores.map(|(subject, store)| Table { subject, store, columns: Vec::new() }).collect();
    let places: HashMap<_, _> =
        tables.iter().map(|table| std::ptr::from_ref(table.store)).zip(0_usize..).collect();
    for (role, location) in [(ASSIGNMENTS, &compiled.assignments), (ANCHORS, &compiled.anchors)] {
        if let Some(location) = location {
            tables[places[&Arc::as_ptr(&location.store)]]
                .columns
                .push((Heading::of_customers(role), location.column()));
        }
    }
    for limit in &compiled.limits {
        let (spec, Some(location)) = (compiled.spec(limit), &limit.location) else { continue };
        let usage = (spec.shape.kind() != Kind::Concurrency).then_some((USAGE, location.column()));
        let lockouts =
            location.store.lockout_column(location.index).map(|column| (CLOSINGS, column));
        let headed = |(role, column)| (Heading::of(role, spec), column);
        tables[places[&Arc::as_ptr(&location.store)]]
            .columns
            .extend(usage.into_iter().chain(lockouts).map(headed));
        if let Some(store) = location.store.exception_table(location.index) {
            let columns =
                [OVERRIDES, CLOSINGS].into_iter().zip(store.columns()).map(headed).collect();
            tables.push(Table { subject: spec.subject, store, columns });
        }
    }
    tables.retain(|table| !table.columns.is_empty());
    tables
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
    // A plan that a reload has removed is listed too, since a later policy may have it again.
    let plans: Vec<NameId> = compiled.shared.plans.lock().iter().copied().collect();
    for names in [concealed.map(|subject| subject.id()).collect(), plans.clone()] {
        writer.number(names.len() as u64);
        names.iter().for_each(|name| writer.text(name.text()));
    }

    let tables = tables(compiled);
    writer.number(tables.len() as u64);
    tables.iter().try_for_each(|table| write_table(compiled, table, &plans, now, &mut writer))?;
    writer.finish()
}

fn write_table(
    compiled: &CompiledPolicy,
    table: &Table<'_>,
    plans: &[NameId],
    now: Now,
    writer: &mut Writer<'_>,
) -> io::Result<()> {
    writer.text(table.subject.map_or("", Name::text));
    writer.number(table.columns.len() as u64);
    table.columns.iter().for_each(|(heading, _)| heading.write(writer));

    // A plan that has come with a reload during the save is saved as none.
    let number_of = |plan: NameId| plans.binary_search(&plan).map_or(0, |place| place as u64 + 1);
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
