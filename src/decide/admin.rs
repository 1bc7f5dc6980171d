//! What an application changes besides charging: stock, resets, plans and overrides.

use super::{CompiledLimit, CompiledPolicy, Site};
use crate::algorithm::assignment::Assignment;
use crate::algorithm::count::Count;
use crate::algorithm::overrides::Override;
use crate::bounds::MAX_COUNT;
use crate::error::Error;
use crate::key::KeyBuf;
use crate::limit::Kind;
use crate::name::{self, NameId};
use crate::store::{Format, Store};
use crate::sync::Relaxed;

impl CompiledPolicy {
    /// The limit with this name, if it keeps state.
    pub(crate) fn stateful(&self, limit: &str) -> Result<(&CompiledLimit, &Site), Error> {
        let meter = &self.limits[self.terms().limit(limit)?];
        let site = meter.site.as_ref().ok_or_else(|| {
            Error::setting(format!("`{limit}` is a size limit, which keeps nothing for a key"))
        })?;
        Ok((meter, site))
    }

    /// The stored form of a key of this limit. A global limit has one count, whatever the key.
    pub(crate) fn key_in(&self, meter: &CompiledLimit, site: &Site, key: KeyBuf) -> KeyBuf {
        if self.spec(meter).subject.is_some() {
            site.store.stored_form(key)
        } else {
            KeyBuf::NOTHING
        }
    }

    /// Steps one word of a key. `stores` says whether a key with no record needs one for it.
    fn edit(
        &self,
        store: &Store,
        key: &KeyBuf,
        word: usize,
        stores: bool,
        step: impl Fn(u128) -> u128,
    ) -> Result<(), Error> {
        if stores {
            let written =
                store.write(key, &self.shared.timer, |record| Ok(record.update(word, &step)?));
            return written.map_err(|_| Error::setting("there is no memory for another key"));
        }
        while store.find(key).is_some_and(|record| record.update(word, &step).is_err()) {}
        Ok(())
    }

    /// The stock limit with this name, if it can hold `held`.
    pub(crate) fn stock(&self, limit: &str, held: u64) -> Result<(&CompiledLimit, &Site), Error> {
        let (meter, site) = self.stateful(limit)?;
        match self.spec(meter).shape.kind() {
            Kind::Stock if held <= MAX_COUNT => Ok((meter, site)),
            Kind::Stock => Err(Error::setting(format!(
                "the stock held is {held}; it must be 0 to {MAX_COUNT}"
            ))),
            kind => Err(Error::setting(format!(
                "`{limit}` is a {kind} limit; only stock is released or set"
            ))),
        }
    }

    /// `held` is what `step` sets the stock to, or 0 if it only lowers it.
    fn edit_stock(
        &self,
        limit: &str,
        key: KeyBuf,
        held: u64,
        step: impl Fn(Count) -> u128,
    ) -> Result<(), Error> {
        let (meter, site) = self.stock(limit, held)?;
        let (spec, stores) = (self.spec(meter), held > 0);
        let key = self.key_in(meter, site, key);
        self.edit(&site.store, &key, site.column().first, stores, |word| step(Count::of(word)))?;
        self.shared.signal.freed(Some(&key));
        if self.shared.options.alerts.is_some() {
            let now = self.shared.timer.now();
            self.review(
                meter,
                self.plan_of_key(spec.subject.map(|subject| subject.id()), &key, now.wall),
                &key,
                now,
            );
        }
        Ok(())
    }

    pub(crate) fn release(&self, limit: &str, key: KeyBuf, amount: u64) -> Result<(), Error> {
        self.edit_stock(limit, key, 0, |count| count.minus(amount))
    }

    pub(crate) fn set_stock(&self, limit: &str, key: KeyBuf, held: u64) -> Result<(), Error> {
        self.edit_stock(limit, key, held, |count| count.holding(held).word())
    }

    fn reset_meter(&self, meter: &CompiledLimit, site: &Site, key: KeyBuf) {
        let key = self.key_in(meter, site, key);
        site.store.reset(site.column(), &key);
        self.shared.signal.freed(Some(&key));
    }

    pub(crate) fn reset(&self, limit: &str, key: KeyBuf) -> Result<(), Error> {
        self.stateful(limit).map(|(meter, site)| self.reset_meter(meter, site, key))
    }

    pub(crate) fn reset_key(&self, subject: NameId, key: KeyBuf) {
        for meter in self.meters_of(subject) {
            meter.site.iter().for_each(|site| self.reset_meter(meter, site, key));
        }
    }

    /// Assigns a plan from a wall time, or with `None` removes the key's assignment.
    pub(crate) fn assign(&self, key: KeyBuf, plan: Option<(NameId, u64)>) -> Result<(), Error> {
        if let Some((plan, _)) = plan.filter(|&(plan, _)| self.plan_ids.get(plan).is_none()) {
            return Err(name::unknown(
                "plan",
                plan.text(),
                self.terms().plans.iter().map(|plan| plan.text()),
            ));
        }
        let Some(site) = &self.assignments else { return Ok(()) };
        let (key, wall) = (site.store.stored_form(key), self.shared.timer.now().wall);
        self.edit(&site.store, &key, site.column().first, plan.is_some(), |word| {
            plan.map(|(plan, from)| Assignment::of(word).then(plan, from, wall))
                .unwrap_or_default()
                .replacing(word)
        })?;
        self.shared.signal.freed(None);
        Ok(())
    }

    /// The store of a limit's overrides. Its keys come in the form of the limit's own store.
    pub(crate) fn overrides_of<'m>(&self, meter: &'m CompiledLimit) -> &'m Store {
        self.shared.overridden.store(true, Relaxed);
        meter.overrides.get_or_init(|| Box::new(Store::new([Format::Override], usize::MAX, false)))
    }

    /// Sets a key's own max, or with `None` removes it.
    pub(crate) fn set_override(
        &self,
        limit: &str,
        key: KeyBuf,
        own: Option<Override>,
    ) -> Result<(), Error> {
        let (meter, site) = self.stateful(limit)?;
        own.map_or(Ok(()), |own| self.spec(meter).check_max(own.max))?;
        if own.is_some() || meter.overrides.get().is_some() {
            let key = self.key_in(meter, site, key);
            self.edit(self.overrides_of(meter), &key, 0, own.is_some(), |word| {
                own.unwrap_or_default().replacing(word)
            })?;
            self.shared.signal.freed(Some(&key));
        }
        Ok(())
    }
}
