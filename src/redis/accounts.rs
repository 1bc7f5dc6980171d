//! What an application sets for single keys, in Redis.

use super::Engine;
use super::call::{Lower, OnPlan, Order, Owner, Part, Time, max_for_script};
use super::connection::CHANGE;
use crate::bounds::MAX_TIME;
use crate::clock::unix_nanos;
use crate::decide::{CompiledPolicy, Plan, Subject};
use crate::error::Error;
use crate::key::{Key, KeyBuf};
use std::sync::Arc;
use std::time::SystemTime;

/// Plans, overrides and stock of single keys, as on [`crate::Engine`]. Each is one call to Redis,
/// and fails as its namesake does, or if Redis does not answer.
impl Engine {
    fn compiled(&self) -> Arc<CompiledPolicy> {
        Arc::clone(&self.node.local.compiled())
    }

    /// `more` is checked against the compiled policy, and gives further fields for the script.
    async fn edit(
        &self,
        limit: &str,
        key: KeyBuf,
        change: &str,
        cost: u64,
        more: impl FnOnce(&CompiledPolicy, usize) -> Result<String, Error>,
    ) -> Result<(), Error> {
        let compiled = self.compiled();
        let limit = compiled.stateful(limit)?.0.index;
        let owner = Some(Owner::new(&compiled, compiled.terms().limits[limit].subject, key));
        let mut part = Part { limit, owner, cost, more: String::new() }.changing(change, cost);
        part.more += &more(&compiled, limit)?;
        self.node.change(&compiled, 0, &[part], "").await
    }

    async fn edit_assignment(&self, key: KeyBuf, plan: Option<(Plan, u64)>) -> Result<(), Error> {
        let compiled = self.compiled();
        let name = plan.map_or(Ok("."), |(plan, _)| {
            compiled.policy.plan_named(plan.0.text()).map(|_| plan.0.text())
        })?;
        let fields = format!(
            r#""assign":"{}","from":[{}],"#,
            Lower(name),
            Time(plan.map_or(0, |(_, from)| from))
        );
        let owner = Owner::new(&compiled, Some(compiled.terms().plans_by), key);
        let assigned = self
            .node
            .run(
                &CHANGE,
                &compiled,
                OnPlan::AssignedTo(owner),
                &[],
                Order { grant: "", fields: &fields },
            )
            .await;
        self.node.denials.forget_all();
        assigned.map(drop)
    }

    /// See [`crate::Engine::assign`].
    pub async fn assign<'k>(&self, key: impl Into<Key<'k>>, plan: Plan) -> Result<(), Error> {
        self.edit_assignment(KeyBuf::new(key), Some((plan, 0))).await
    }

    /// See [`crate::Engine::assign_from`].
    pub async fn assign_from<'k>(
        &self,
        key: impl Into<Key<'k>>,
        plan: Plan,
        from: SystemTime,
    ) -> Result<(), Error> {
        self.edit_assignment(KeyBuf::new(key), Some((plan, unix_nanos(from)))).await
    }

    /// See [`crate::Engine::unassign`].
    pub async fn unassign<'k>(&self, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.edit_assignment(KeyBuf::new(key), None).await
    }

    /// See [`crate::Engine::set_override`].
    pub async fn set_override<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        max: u64,
        until: Option<SystemTime>,
    ) -> Result<(), Error> {
        let fields = format!(
            r#","own":{},"till":[{}]"#,
            max_for_script(max),
            Time(until.map_or(MAX_TIME, unix_nanos))
        );
        self.edit(limit, KeyBuf::new(key), "override", 0, |compiled, limit| {
            compiled.terms().limits[limit].check_max(max).map(|()| fields)
        })
        .await
    }

    /// See [`crate::Engine::remove_override`].
    pub async fn remove_override<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
    ) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), "override", 0, |_, _| Ok(String::new())).await
    }

    /// See [`crate::Engine::release`].
    pub async fn release<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        amount: u64,
    ) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), "release", amount, |compiled, _| {
            compiled.stock(limit, 0).map(|_| String::new())
        })
        .await
    }

    /// See [`crate::Engine::set_stock`].
    pub async fn set_stock<'k>(
        &self,
        limit: &str,
        key: impl Into<Key<'k>>,
        held: u64,
    ) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), "set", held, |compiled, _| {
            compiled.stock(limit, held).map(|_| String::new())
        })
        .await
    }

    /// See [`crate::Engine::reset`].
    pub async fn reset<'k>(&self, limit: &str, key: impl Into<Key<'k>>) -> Result<(), Error> {
        self.edit(limit, KeyBuf::new(key), "reset", 0, |_, _| Ok(String::new())).await
    }

    /// See [`crate::Engine::reset_key`].
    pub async fn reset_key<'k>(
        &self,
        subject: Subject,
        key: impl Into<Key<'k>>,
    ) -> Result<(), Error> {
        let job = self.job_of_key(None, subject, KeyBuf::new(key));
        let parts: Vec<Part> = job.parts.iter().map(|part| part.changing("reset", 0)).collect();
        self.node.change(&job.compiled, 0, &parts, "").await
    }
}
