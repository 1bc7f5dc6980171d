//! Limits that are taken from Redis in blocks, and spent in this process.
//!
//! A block is an ordinary charge, so whatever is spent here was within the limit there. Spending,
//! refunding and reading take no lock. Fetching does, so that one request fetches for all.

use super::block::Block;
use super::client::{Client, Origin};
use super::job::{Answer, Budget, Job, Part};
use super::reading::{Reading, Receipt};
use super::rows::{Change, Mode};
use super::transport::Reply;
use crate::algorithm::{Now, Refusal};
use crate::decide::{Account, Charge, CompiledPolicy};
use crate::error::Error;
use crate::name::NameId;
use crate::policy::{Policy, Shape, Spec};
use crate::report::Usage;
use crate::status::Gauge;
use parking_lot::Mutex;
use smallvec::SmallVec;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const MILLISECOND: u64 = 1_000_000;
/// A block can be spent for this long, and is then returned.
pub(super) const BLOCK_LIFE: u64 = 1_000 * MILLISECOND;
/// Blocks double while one lasts less than this, and halve once one lasts twice as long. A limit
/// that is used up is left alone for as long.
const BLOCK_TIME: u64 = 200 * MILLISECOND;
const MAX_BLOCK: u64 = 1 << 40;

/// For each limit that has a cost, in order, what its block gave.
pub(super) type Receipts = SmallVec<[Receipt; 3]>;

pub(super) struct Leases {
    limits: Vec<NameId>,
    blocks: papaya::HashMap<Budget, Block, ahash::RandomState>,
    fetches: Mutex<HashMap<Budget, Arc<Fetch>, ahash::RandomState>>,
}

#[derive(Default)]
struct Fetch {
    turn: tokio::sync::Mutex<()>,
    /// The costs of the requests that wait for a block. A hint, so it is relaxed.
    demand: AtomicU64,
}

/// What came of trying to pay for a request here.
pub(super) enum Paid {
    Yes { runs_low: bool },
    Short,
    NotLeased,
}

/// Runs when it is dropped.
struct Finally<Action: FnMut()>(Action);

impl<Action: FnMut()> Drop for Finally<Action> {
    fn drop(&mut self) {
        self.0();
    }
}

/// A block that is fetched ahead is no request, so it must not start a lockout.
fn is_leasable(spec: &Spec) -> bool {
    matches!(
        spec.shape,
        Shape::Gcra { .. } | Shape::Calendar { .. } | Shape::Fixed { boost: None, .. }
    ) && !spec.shadow
        && spec.lockout.is_none()
}

impl Leases {
    pub(super) fn new(policy: &Policy, limits: &[String]) -> Result<Self, Error> {
        let id = |limit: &String| match &policy.0.limits[policy.0.limit(limit)?] {
            spec if is_leasable(spec) => Ok(spec.name.id()),
            _ => Err(Error::setting(format!(
                "`{limit}` cannot be leased; only an enforced gcra, calendar or fixed limit without a boost or a lockout can"
            ))),
        };
        let limits = limits.iter().map(id).collect::<Result<_, _>>()?;
        Ok(Self { limits, blocks: papaya::HashMap::default(), fetches: Mutex::default() })
    }

    /// Takes the costs of every limit from their blocks, or none.
    #[inline]
    pub(super) fn pay(
        &self,
        client: &Client,
        compiled: &Arc<CompiledPolicy>,
        charge: &Charge,
        receipts: &mut Receipts,
    ) -> Paid {
        let (bucket, terms) = (&compiled.buckets[charge.bucket], compiled.terms());
        let specs = terms.buckets[charge.bucket].limits.iter().map(|&limit| &terms.limits[limit]);
        let mut steps = bucket.steps.iter().zip(specs).filter(|(step, _)| charge.cost_of(step) > 0);
        let is_leased =
            |(_, spec): (_, &Spec)| self.limits.contains(&spec.name.id()) && is_leasable(spec);
        if self.limits.is_empty() || charge.is_ambiguous || !steps.clone().all(is_leased) {
            return Paid::NotLeased;
        }
        let (blocks, wall, mut runs_low) =
            (self.blocks.pin(), compiled.shared.timer.now().wall, false);
        let paid = steps.try_for_each(|(step, spec)| {
            let block = blocks.get(&(spec.name.id(), *charge.key_of(step)?))?;
            runs_low |= block.take(charge.cost_of(step), wall)?;
            receipts.push(block.receipt(charge.cost_of(step)));
            Some(())
        });
        if paid.is_some() {
            return Paid::Yes { runs_low };
        }
        self.put_back_all(client, &Job::of(compiled, charge), receipts);
        Paid::Short
    }

    fn put_back_all(&self, client: &Client, job: &Job, receipts: &mut Receipts) {
        for (part, receipt) in job.parts.iter().zip(receipts.drain(..)) {
            if receipt.added > 0
                && !self.put_back(part.budget(&job.compiled), &receipt, receipt.added)
            {
                let origin = Origin { compiled: &job.compiled, account: job.account, grant: "" };
                client.owe(origin, part, Change::Refund(receipt, receipt.added));
            }
        }
    }

    /// Returns units to the budget's block, if that is of the same window. Says whether it did.
    pub(super) fn put_back(&self, budget: Budget, receipt: &Receipt, units: u64) -> bool {
        let blocks = self.blocks.pin();
        // A rate has no window. Its charge may have drained by the time that its block has ended.
        let is_same = |block: &&Block| {
            let last = &block.reading.receipt;
            last.is_beside(receipt)
                && (receipt.till > 0 || last.at.saturating_sub(receipt.at) < BLOCK_LIFE)
        };
        // A block is retired only once it is out of the map, so the next look finds another or
        // none.
        std::iter::from_fn(|| blocks.get(&budget).filter(is_same)).any(|block| block.add(units))
    }

    /// Where the keys of a request that blocks have paid for stand. The layer asks for each
    /// response.
    pub(super) fn usage(&self, compiled: &CompiledPolicy, charge: &Charge) -> Usage {
        let (blocks, now) = (self.blocks.pin(), compiled.shared.timer.now());
        let (steps, mut plan) =
            (&compiled.buckets[charge.bucket].steps, charge.named_plan.unwrap_or(0));
        let mut statuses = Vec::with_capacity(steps.len());
        statuses.extend(steps.iter().filter(|step| charge.cost_of(step) > 0).filter_map(|step| {
            let block = blocks.get(&(step.name.id(), *charge.key_of(step)?))?;
            plan = block.account.plan.min(compiled.terms().plans.len() - 1);
            let wall = block.reading.receipt.at + now.elapsed.saturating_sub(block.fetched_at);
            Some(compiled.status(
                &step.limit,
                block.gauge_at(now.elapsed, now.wall)?,
                0,
                Now { wall, ..now },
            ))
        }));
        Usage {
            policy: compiled.policy.clone(),
            bucket: Some(charge.bucket),
            plan,
            statuses,
            shadowed: 0,
        }
    }

    /// The last readings of a job's limits, less what is still unspent here.
    pub(super) fn answer(&self, job: &Job) -> Answer {
        let (blocks, now) = (self.blocks.pin(), job.compiled.shared.timer.now());
        let mut answer = job.unanswered();
        for block in job.parts.iter().map_while(|part| blocks.get(&part.budget(&job.compiled))) {
            let plan = block.account.plan.min(job.compiled.terms().plans.len() - 1);
            answer.account = Account { plan, ..block.account };
            answer.readings.push(block.reading_at(now.elapsed, now.wall));
        }
        answer
    }

    /// Like `pay`, but fetches what is lacking. If a limit refuses, the answer says so.
    pub(super) async fn pay_fetching(
        &self,
        client: &Arc<Client>,
        job: &Job,
    ) -> Result<(Answer, Receipts), Error> {
        let taken = Mutex::new(Receipts::new());
        let _unless_kept = Finally(|| self.put_back_all(client, job, &mut taken.lock()));
        let mut refusals = Vec::new();
        for part in &job.parts {
            match self.take_fetching(client, job, part).await? {
                Ok(receipt) => taken.lock().push(receipt),
                Err(refused) => {
                    refusals.push((taken.lock().len(), refused));
                    taken.lock().push(Receipt::default());
                }
            }
        }
        if refusals.is_empty() {
            return Ok((self.answer(job), std::mem::take(&mut taken.lock())));
        }
        self.put_back_all(client, job, &mut taken.lock());
        let mut answer = self.answer(job);
        answer.readings.resize_with(job.parts.len(), Reading::default);
        refusals.into_iter().for_each(|(place, refused)| answer.readings[place] = refused);
        Ok((answer, Receipts::new()))
    }

    /// The receipt of the part's cost, or the reading that refuses it.
    async fn take_fetching(
        &self,
        client: &Arc<Client>,
        job: &Job,
        part: &Part,
    ) -> Result<Result<Receipt, Reading>, Error> {
        let (budget, plans) = (part.budget(&job.compiled), &part.spec(&job.compiled).allowances);
        // Nobody should fetch for a cost that no plan admits.
        let is_possible = plans.iter().any(|plan| part.cost <= plan.burst.unwrap_or(plan.max));
        let demand = if is_possible { part.cost.min(MAX_BLOCK) } else { 0 };
        let fetch = self.fetch_of(budget);
        fetch.demand.fetch_add(demand, Relaxed);
        let _demanding = Finally(|| _ = fetch.demand.fetch_sub(demand, Relaxed));
        let _turn = fetch.turn.lock().await;
        // Each round fetches what is lacking, and another follows only if others took it meanwhile.
        let mut lacking = 0;
        loop {
            let now = job.compiled.shared.timer.now();
            let mut unspent = 0;
            if let Some(block) = self.blocks.pin().get(&budget) {
                if block.take(part.cost, now.wall).is_some() {
                    return Ok(Ok(block.receipt(part.cost)));
                }
                let is_same = Arc::ptr_eq(&block.job.compiled, &job.compiled)
                    && (block.job.account, block.job.lookup) == (job.account, job.lookup)
                    && client.changes.is_current(block.version, job, budget);
                if let Some(refusal) =
                    block.refusal_of(part.cost, now.elapsed, now.wall).filter(|_| is_same)
                {
                    let mut reading = block.reading_at(now.elapsed, now.wall);
                    reading.refusal = Some(refusal);
                    return Ok(Err(reading));
                }
                // After a first round that was not enough, the whole cost is fetched and kept
                // apart.
                unspent = if lacking == 0 { block.units(now.wall) } else { 0 };
            }
            lacking = part.cost.saturating_sub(unspent).max(1);
            let own = if lacking == part.cost { lacking } else { 0 };
            let reading = self
                .fetch(
                    client,
                    job,
                    Part { cost: lacking, ..*part },
                    fetch.demand.load(Relaxed),
                    own,
                )
                .await?;
            match reading.refusal {
                Some(_) => return Ok(Err(reading)),
                None if own > 0 => return Ok(Ok(Receipt { added: own, ..reading.receipt })),
                None => {}
            }
        }
    }

    /// Fetches the next block of each of the job's limits that runs low.
    pub(super) async fn fetch_ahead(&self, client: &Arc<Client>, job: &Job) {
        for part in &job.parts {
            let budget = part.budget(&job.compiled);
            let fetch = self.fetch_of(budget);
            let _turn = fetch.turn.lock().await;
            let now = job.compiled.shared.timer.now();
            let is_low = |block: &Block| {
                now.wall < block.ends_at && block.units(now.wall) < block.low && !block.is_last
            };
            if self.blocks.pin().get(&budget).is_some_and(is_low) {
                // If this fails, the request that finds the block empty tries again.
                _ = self.fetch(client, job, Part { cost: 1, ..*part }, 0, 0).await;
            }
        }
    }

    fn fetch_of(&self, budget: Budget) -> Arc<Fetch> {
        Arc::clone(self.fetches.lock().entry(budget).or_default())
    }

    /// Takes at least the part's cost from Redis, and `demand` if there is that much. All but `own`
    /// go into a new block. The caller holds the budget's turn.
    async fn fetch(
        &self,
        client: &Arc<Client>,
        job: &Job,
        part: Part,
        demand: u64,
        own: u64,
    ) -> Result<Reading, Error> {
        let (budget, spec) = (part.budget(&job.compiled), part.spec(&job.compiled));
        let (asked, version) = (job.compiled.shared.timer.now(), client.changes.version());
        let (size, was_used_up) = self.blocks.pin().get(&budget).map_or((0, false), |last| {
            let size = match asked.elapsed.saturating_sub(last.fetched_at) / BLOCK_TIME {
                0 => last.size.saturating_mul(2),
                1 => last.size,
                _ => last.size / 2,
            };
            (size.min(MAX_BLOCK), last.is_last)
        });
        // A rate that is used up would be fetched a few units at a time, as they drain.
        let is_rate = matches!(spec.shape, Shape::Gcra { .. });
        let urgent = if is_rate && was_used_up { demand.max(size) } else { demand }.min(MAX_BLOCK);
        let mut job = job.clone();
        job.parts = vec![part];
        let Answer { account, mut readings } =
            client.decide(&job, Mode::Lease { block: size, urgent }, "").await?;
        let reading = readings.remove(0);

        let got = if reading.is_charged { reading.cost } else { 0 };
        let Gauge { max, used, reset } = reading.gauge.expect("a leased limit keeps state");
        let reset = reset.unwrap_or(0);
        let mut block = Block::new(job, account, reading.clone(), version);
        // Counted from the asking, the window can only end sooner here than there.
        block.ends_at = asked.wall + if is_rate { BLOCK_LIFE } else { BLOCK_LIFE.min(reset) };
        block.fetched_at = asked.elapsed;
        block.is_last =
            reading.refusal != Some(Refusal::Never) && max.saturating_sub(used) < part.cost;
        block.low = got / 4;
        block.size = if block.is_last {
            got.max(size).max(urgent)
        } else if got == 0 {
            size / 2
        } else {
            got
        };
        // A rate is asked again before its level has drained, or some of it would go unused.
        let useful = if !block.is_last {
            0
        } else if is_rate {
            reset / 2
        } else {
            reset
        };
        let quiet = match reading.refusal {
            Some(Refusal::After(wait)) if reading.closed_for > 0 || max < part.cost => wait,
            Some(Refusal::After(wait)) => wait.max(useful),
            Some(Refusal::Never | Refusal::WhenFreed) => BLOCK_TIME,
            None => useful,
        };
        block.quiet_until = asked.elapsed + quiet.min(BLOCK_TIME);
        block.add(got.saturating_sub(own));
        self.install(client, budget, block, asked.wall);
        Ok(reading)
    }

    /// The new block takes over what is left of the old, if that can still be spent in its window.
    fn install(&self, client: &Client, budget: Budget, mut block: Block, wall: u64) {
        let blocks = self.blocks.pin();
        let old = blocks.get(&budget).filter(|old| {
            wall < old.ends_at
                && old.reading.receipt.is_beside(&block.reading.receipt)
                && block.reading.closed_for == 0
        });
        if let Some(old) = old.filter(|_| !block.reading.is_charged) {
            block.ends_at = old.ends_at;
        }
        let (continues, receipt) = (old.is_some(), block.reading.receipt);
        if let Some(old) = blocks.insert(budget, block) {
            let left = old.retire();
            if !(continues && self.put_back(budget, &receipt, left)) {
                old.refund(client, left);
            }
        }
    }

    /// Gives Redis back what is left of a budget's block.
    pub(super) fn give_up(&self, client: &Client, budget: Budget) -> Option<Reply> {
        let blocks = self.blocks.pin();
        blocks.remove(&budget).and_then(|block| block.refund(client, block.retire()))
    }

    /// Gives back the blocks that were fetched before the elapsed time.
    pub(super) async fn give_up_older(&self, client: &Client, elapsed: u64) {
        let is_due = |block: &Block| block.fetched_at <= elapsed;
        let due: Vec<Budget> = self
            .blocks
            .pin()
            .iter()
            .filter(|(_, block)| is_due(block))
            .map(|(&budget, _)| budget)
            .collect();
        // A few at a time, so that no request finds many ahead of it.
        for budgets in due.chunks(64) {
            let is_still_due =
                |budget: &&Budget| self.blocks.pin().get(*budget).is_some_and(is_due);
            let replies = budgets
                .iter()
                .filter(is_still_due)
                .filter_map(|&budget| self.give_up(client, budget));
            _ = client.confirm(replies.collect::<Vec<_>>()).await;
        }
        self.fetches.lock().retain(|_, fetch| Arc::strong_count(fetch) > 1);
    }

    /// Gives back every block, those that are being fetched too.
    pub(super) async fn give_up_all(&self, client: &Client) -> Result<(), Error> {
        let mut budgets: Vec<Budget> = self.fetches.lock().keys().copied().collect();
        budgets.extend(self.blocks.pin().keys());
        let mut replies = Vec::new();
        for budget in budgets {
            let fetch = self.fetch_of(budget);
            let _turn = fetch.turn.lock().await;
            replies.extend(self.give_up(client, budget));
        }
        client.confirm(replies).await
    }
}
