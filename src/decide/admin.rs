//! What an application changes besides charging: stock, resets, plans, anchors, overrides and pauses.

use super::compiled::{CompiledLimit, CompiledPolicy, Location};
use super::in_force::Account;
use super::signal::Change;
use crate::algorithm::assignment::Assignment;
use crate::algorithm::count::Count;
use crate::algorithm::overrides::Override;
use crate::algorithm::{Now, anchor, closing};
use crate::bounds::{MAX_COUNT, MAX_TIME};
use crate::clock::unix_nanos;
use crate::error::Error;
use crate::key::KeyBuf;
use crate::limit::Kind;
use crate::name::{self, NameId};
use crate::store::Full;
use std::time::{Duration, SystemTime};

fn no_memory(_: Full) -> Error {
    Error::setting("there is no memory for another key")
}

impl CompiledPolicy {
    /// The limit with this name, if it keeps state.
    pub(crate) fn stateful(&self, limit: &str) -> Result<(&CompiledLimit, &Location), Error> {
        let found = &self.limits[self.terms().limit(limit)?];
        let location = found.location.as_ref().ok_or_else(|| {
            Error::setting(format!("`{limit}` is a size limit, which keeps nothing for a key"))
        })?;
        Ok((found, location))
    }

    /// The stock limit with this name, if it can hold `held`.
    pub(crate) fn stock(&self, limit: &str, held: u64) -> Result<&CompiledLimit, Error> {
        let (found, _) = self.stateful(limit)?;
        match self.spec(found).shape.kind() {
            Kind::Stock if held <= MAX_COUNT => Ok(found),
            Kind::Stock => Err(Error::setting(format!(
                "the stock held is {held}; it must be 0 to {MAX_COUNT}"
            ))),
            kind => Err(Error::setting(format!(
                "`{limit}` is a {kind} limit; only stock is released or set"
            ))),
        }
    }

    /// Has `edit` change a key's part of a limit, and tells those who wait.
    fn change<T: Default>(
        &self,
        limit: &CompiledLimit,
        key: KeyBuf,
        edit: impl FnOnce(&Location, &KeyBuf) -> T,
    ) -> T {
        let (spec, Some(location)) = (self.spec(limit), &limit.location) else {
            return T::default();
        };
        let key = self.stored(spec.subject, &location.store, key);
        let edited = edit(location, &key);
        self.shared.signal.send(Change::Admin(spec.name.id(), &key));
        edited
    }

    /// Like `change`, for an edit that may store a key.
    fn store(
        &self,
        limit: &CompiledLimit,
        key: KeyBuf,
        edit: impl FnOnce(&Location, &KeyBuf) -> Result<(), Full>,
    ) -> Result<(), Error> {
        self.change(limit, key, |location, key| edit(location, key).err())
            .map_or(Ok(()), |full| Err(no_memory(full)))
    }

    /// Steps a key's word. `stores` says whether a key with no record needs one for it.
    fn update(
        &self,
        location: &Location,
        key: &KeyBuf,
        stores: bool,
        step: impl Fn(u128) -> u128,
    ) -> Result<(), Full> {
        let (store, word) = (&location.store, location.column().first);
        if stores {
            return store.write(key, &self.shared.timer, |record| Ok(record.update(word, &step)?));
        }
        while store.find(key).is_some_and(|record| record.update(word, &step).is_err()) {}
        Ok(())
    }

    /// `held` is what `step` sets the stock to, or 0 if it only lowers it.
    fn update_stock(
        &self,
        limit: &str,
        key: KeyBuf,
        held: u64,
        step: impl Fn(Count) -> u128,
    ) -> Result<(), Error> {
        let (limit, mut stored) = (self.stock(limit, held)?, key);
        self.store(limit, key, |location, key| {
            stored = *key;
            self.update(location, key, held > 0, |word| step(Count::of(word)))
        })?;
        if self.shared.options.alerts.is_some() {
            let subject = self.spec(limit).subject.map(|subject| subject.id());
            self.review(
                limit,
                self.account_for(subject, &stored, self.shared.timer.now()),
                &stored,
            );
        }
        Ok(())
    }

    /// What is stored for a key of `subject`, in its stored form, if plans are assigned to that.
    pub(crate) fn account_for(&self, subject: Option<NameId>, key: &KeyBuf, now: Now) -> Account {
        let is_customer = subject == Some(self.terms().plans_by.id());
        if is_customer { self.account_of(key, now.wall) } else { Account::default() }
    }

    pub(crate) fn release(&self, limit: &str, key: KeyBuf, amount: u64) -> Result<(), Error> {
        self.update_stock(limit, key, 0, |count| count.minus(amount))
    }

    pub(crate) fn set_stock(&self, limit: &str, key: KeyBuf, held: u64) -> Result<(), Error> {
        self.update_stock(limit, key, held, |count| count.holding(held).word())
    }

    /// Forgets a key's usage, and ends its lockout or pause.
    pub(crate) fn reset(&self, limit: &CompiledLimit, key: KeyBuf) {
        self.change(limit, key, |Location { store, index }, key| {
            store.reset(*index, key);
            store.open(*index, key);
        });
    }

    pub(crate) fn reset_key(&self, subject: NameId, key: KeyBuf) {
        let key = self.stored_for(subject, key);
        self.limits_of(subject).for_each(|limit| self.reset(limit, key));
    }

    /// Sets a key's own max and when that ends, or with `None` removes it.
    pub(crate) fn set_override(
        &self,
        limit: &str,
        key: KeyBuf,
        own: Option<(u64, Option<SystemTime>)>,
    ) -> Result<(), Error> {
        let own =
            own.map(|(max, until)| Override { max, until: until.map_or(MAX_TIME, unix_nanos) });
        let (limit, _) = self.stateful(limit)?;
        own.map_or(Ok(()), |own| self.spec(limit).check_max(own.max))?;
        self.store(limit, key, |Location { store, index }, key| {
            store.set_override(*index, key, own, &self.shared.timer)
        })
    }

    /// Closes a limit to a key for at least `length` from now.
    pub(crate) fn pause(
        &self,
        limit: &CompiledLimit,
        key: KeyBuf,
        length: Duration,
    ) -> Result<(), Error> {
        let (timer, length) = (&self.shared.timer, length.as_nanos().min(MAX_TIME.into()) as u64);
        self.store(limit, key, |Location { store, index }, key| {
            let now = timer.now().elapsed;
            store.close(*index, key, timer, |word| closing::extended(word, now, length))
        })
    }

    /// Closes a limit to a key, in its stored form, for its lockout, unless it is closed already.
    #[cold]
    pub(super) fn lock_out(
        &self,
        limit: &CompiledLimit,
        key: &KeyBuf,
        Now { elapsed: now, .. }: Now,
    ) {
        let (Some(Location { store, index }), Some(length)) =
            (&limit.location, self.spec(limit).lockout)
        else {
            return;
        };
        let close = |word| {
            if closing::left(word, now) > 0 { word } else { closing::extended(word, now, length) }
        };
        // With no memory for it, the limit's own rule still denies.
        _ = store.close(*index, key, &self.shared.timer, close);
    }

    /// Steps a word that is kept for the keys of the `plans_by` subject.
    fn update_account(
        &self,
        location: &Option<Location>,
        key: KeyBuf,
        stores: bool,
        step: impl Fn(u128) -> u128,
    ) -> Result<(), Error> {
        let Some(location) = location else { return Ok(()) };
        let key = self.stored(Some(self.terms().plans_by), &location.store, key);
        self.update(location, &key, stores, step).map_err(no_memory)?;
        self.shared.signal.send(Change::Account(&key));
        Ok(())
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
        let wall = self.shared.timer.now().wall;
        self.update_account(&self.assignments, key, plan.is_some(), |word| {
            plan.map(|(plan, from)| Assignment::of(word).then(plan, from, wall))
                .unwrap_or_default()
                .replacing(word)
        })
    }

    /// Stores a billing anchor, in seconds since the Unix epoch, or with `None` removes it.
    pub(crate) fn set_anchor(&self, key: KeyBuf, at: Option<u64>) -> Result<(), Error> {
        self.update_account(&self.anchors, key, at.is_some(), |word| anchor::set(word, at))
    }
}
