//! What an application sets for single keys, in Redis.

use super::client::Origin;
use super::engine::Engine;
use super::job::Part;
use super::keys::Owner;
use super::rows::Change;
use super::transport::{Reply, Row};
use crate::bounds::MAX_TIME;
use crate::clock::{unix_nanos, unix_seconds};
use crate::decide::{Account, CompiledPolicy, Plan, Subject};
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use std::time::{Duration, SystemTime};

/// Plans, anchors, overrides, pauses and stock of single keys, as on [`crate::Engine`]. Each is one
/// call to Redis, and fails as its namesake does, or if Redis does not answer in time. One that was
/// sent and not answered may still take effect.
impl Engine {
    fn queue(&self, compiled: &CompiledPolicy, part: &Part, change: Change) -> Reply {
        let (shared, wall) = (&self.shared, compiled.shared.timer.now().wall);
        // What this server has leased was taken on the old terms.
        shared.leases.give_up(&shared.client, part.budget(compiled));
        if let Some(share) = &shared.local_share {
            share.update(&shared.local, compiled, part, wall, |copied| match change {
                Change::Override(own_max) => copied.own_max = own_max,
                Change::Pause(length) => {
                    copied.closed_until = copied.closed_until.max(wall + length)
                }
                Change::Reset => copied.closed_until = 0,
                _ => {}
            });
        }
        let origin = Origin { compiled, account: Account::default(), grant: "" };
        shared.client.change(origin, part, change)
    }

    async fn edit(&self, limit: &str, key: KeyBuf, change: Change) -> Result<(), Error> {
        let compiled = self.shared.compiled();
        compiled.stateful(limit)?;
        let index = compiled.terms().limit(limit)?;
        let spec = &compiled.terms().limits[index];
        match change {
            Change::Override(Some((max, _))) => spec.check_max(max)?,
            Change::Release(_) => _ = compiled.stock(limit, 0)?,
            Change::SetStock(held) => _ = compiled.stock(limit, held)?,
            _ => {}
        }
        let part =
            Part { limit: index, owner: Some(Owner::new(&compiled, spec.subject, key)), cost: 0 };
        self.shared.client.confirm([self.queue(&compiled, &part, change)]).await
    }

    /// `row` is given the prefix of the keys.
    async fn edit_customer(
        &self,
        key: KeyBuf,
        row: impl FnOnce(&str, Owner) -> Row,
    ) -> Result<(), Error> {
        let (client, compiled) = (&self.shared.client, self.shared.compiled());
        let customer = Owner::new(&compiled, Some(compiled.terms().plans_by), key);
        client
            .confirm([client.change_customer(customer, row(&client.options().prefix, customer))])
            .await
    }

    /// See [`crate::Engine::assign`].
    pub async fn assign<'k>(&self, key: impl Into<Key<'k>>, plan: Plan) -> Result<(), Error> {
        self.assign_from(key, plan, SystemTime::UNIX_EPOCH).await
    }

    /// See [`crate::Engine::assign_from`].
    pub async fn assign_from<'k>(
        &self,
        key: impl Into<Key<'k>>,
        plan: Plan,
        from: SystemTime,
    ) -> Result<(), Error> {
        let (plan, from) = (plan.0.text(), unix_nanos(from));
        self.plan(plan)?;
        self.edit_customer(KeyBuf::new(key), |prefix, customer| {
            Row::assigning(prefix, customer, plan, from)
        })
        .await
    }

    /// See [`crate::Engine::unassign`].
    pub async fn unassign<'k>(&self, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.edit_customer(KeyBuf::new(key), |prefix, customer| {
            Row::storing(prefix, customer, "#plan", None)
        })
        .await
    }

    /// See [`crate::Engine::set_anchor`].
    pub async fn set_anchor<'k>(
        &self,
        key: impl Into<Key<'k>>,
        anchor: SystemTime,
    ) -> Result<(), Error> {
        self.store_anchor(KeyBuf::new(key), Some(unix_seconds(anchor))).await
    }

    /// See [`crate::Engine::remove_anchor`].
    pub async fn remove_anchor<'k>(&self, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.store_anchor(KeyBuf::new(key), None).await
    }

    async fn store_anchor(&self, key: KeyBuf, anchor: Option<u64>) -> Result<(), Error> {
        self.edit_customer(key, |prefix, customer| {
            Row::storing(prefix, customer, "#anchor", anchor)
        })
        .await
    }

    /// See [`crate::Engine::set_override`].
    pub async fn set_override<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error> {
        let change = Change::Override(Some((max, until.map_or(MAX_TIME, unix_nanos))));
        self.edit(limit, KeyBuf::new(key), change).await
    }

    /// See [`crate::Engine::remove_override`].
    pub async fn remove_override<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
    ) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), Change::Override(None)).await
    }

    /// See [`crate::Engine::pause`].
    pub async fn pause<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        duration: Duration,
    ) -> Result<(), Error> {
        let length = duration.as_nanos().min(MAX_TIME.into()) as u64;
        self.edit(limit, KeyBuf::new(key), Change::Pause(length)).await
    }

    /// See [`crate::Engine::release`].
    pub async fn release<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        amount: u64,
    ) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), Change::Release(amount)).await
    }

    /// See [`crate::Engine::set_stock`].
    pub async fn set_stock<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        held: u64,
    ) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), Change::SetStock(held)).await
    }

    /// See [`crate::Engine::reset`].
    pub async fn reset<'k>(&self, limit: &str, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), Change::Reset).await
    }

    /// See [`crate::Engine::reset_key`].
    pub async fn reset_key<'k>(
        &self,
        subject: Subject,
        key: impl Into<Key<'k>>,
    ) -> Result<(), Error> {
        let job = self.job_of_key(None, subject, KeyBuf::new(key));
        let replies: Vec<_> =
            job.parts.iter().map(|part| self.queue(&job.compiled, part, Change::Reset)).collect();
        self.shared.client.confirm(replies).await
    }
}
