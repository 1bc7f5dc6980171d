//! Units taken from Redis in blocks, and spent in this process.
//!
//! A block is an ordinary charge, so whatever is spent here was within the limit there. Each key's
//! purse is a record in a lock-free store: the units left, and the level at which to fetch more.

use super::call::Part;
use super::exact::{Answer, Job};
use super::node::Node;
use super::reply::Reading;
use crate::algorithm::Rule;
use crate::algorithm::window::{Schedule, Tally};
use crate::decide::{Charge, CompiledPolicy, Step};
use crate::error::Error;
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::policy::{Policy, Shape};
use crate::store::{Format, Record, Stop, Store};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

const MILLISECOND: u64 = 1_000_000;
/// A purse lasts this long after its last block, and is then returned.
const HOLD: u64 = 1_000 * MILLISECOND;
/// Blocks double while one lasts less than this, and halve once one lasts twice as long.
const BLOCK_TIME: u64 = 200 * MILLISECOND;
const MAX_BLOCK: u64 = 1 << 40;
const UNITS: usize = 0;
const LOW_WATER: usize = 1;

pub(super) struct Leases {
    /// A `Tally` in each word, whose end is a millisecond of this process's wall clock.
    purses: Vec<(NameId, Store)>,
    accounts: Mutex<HashMap<(NameId, KeyBuf), Account>>,
}

/// What is known of a purse besides its units.
#[derive(Default)]
struct Account {
    /// Held while a block is fetched, so that one request fetches for all.
    fetching: Arc<tokio::sync::Mutex<()>>,
    block: u64,
    /// The elapsed time of the last block.
    fetched_at: u64,
    /// The wall time at which the purse was last started afresh.
    started_at: u64,
    last: Option<(Arc<CompiledPolicy>, usize, Part, Reading)>,
}

/// What came of trying to pay for a request here.
pub(super) enum Paid {
    Yes { runs_low: bool },
    Short,
    NotLeased,
}

fn is_leasable(shape: &Shape) -> bool {
    matches!(shape, Shape::Gcra { .. } | Shape::Calendar { .. } | Shape::Fixed { boost: None, .. })
}

/// When the window of a reading ends, or 0 for a rate.
fn window_end(reading: &Reading) -> u64 {
    reading
        .gauge
        .and_then(|gauge| gauge.reset)
        .filter(|_| matches!(reading.rule, Rule::Window { .. }))
        .map_or(0, |left| reading.wall + left)
}

impl Leases {
    pub(super) fn new(policy: &Policy, limits: &[String]) -> Result<Self, Error> {
        let purse = |limit: &String| match &policy.0.limits[policy.0.limit(limit)?] {
            spec if is_leasable(&spec.shape) && !spec.shadow => Ok((
                spec.name.id(),
                Store::new([Format::WindowPair(Schedule::every(MILLISECOND))], usize::MAX, false),
            )),
            _ => Err(Error::setting(format!(
                "`{limit}` cannot be leased; only an enforced gcra, calendar or fixed limit without a boost can"
            ))),
        };
        Ok(Self {
            purses: limits.iter().map(purse).collect::<Result<_, _>>()?,
            accounts: Mutex::default(),
        })
    }

    #[inline]
    fn purses_of(&self, limit: NameId) -> Option<&Store> {
        self.purses.iter().find(|(name, _)| *name == limit).map(|(_, store)| store)
    }

    /// Takes the costs of every step from their purses, or none. It takes no lock.
    #[inline]
    pub(super) fn pay(&self, compiled: &CompiledPolicy, charge: &Charge, wall: u64) -> Paid {
        let program = &compiled.buckets[charge.bucket];
        let steps = || program.steps.iter().filter(|step| charge.cost_of(step) > 0);
        let purse = |step: &Step| Some((self.purses_of(step.name.id())?, charge.key_of(step)?));
        let is_leased = |step: &Step| {
            !step.shadow
                && matches!(step.limit.rules[0].rule, Rule::Gcra(_) | Rule::Window { .. })
                && purse(step).is_some()
        };
        if self.purses.is_empty() || charge.is_ambiguous || !steps().all(is_leased) {
            return Paid::NotLeased;
        }
        let mut runs_low = false;
        for (paid, step) in steps().enumerate() {
            match purse(step)
                .and_then(|(store, key)| Self::take(store, key, charge.cost_of(step), wall))
            {
                Some(low) => runs_low |= low,
                None => {
                    steps().take(paid).for_each(|step| {
                        self.put_back(step, charge.key_of(step), charge.cost_of(step), wall)
                    });
                    return Paid::Short;
                }
            }
        }
        Paid::Yes { runs_low }
    }

    /// Says whether this took the purse below its low water.
    #[inline]
    fn take(store: &Store, key: &KeyBuf, cost: u64, wall: u64) -> Option<bool> {
        let (record, mut left) = (store.find(key)?, None);
        let taken = record.update(UNITS, |word| {
            let tally = Tally::of(word);
            left = tally.count.checked_sub(cost).filter(|_| wall < tally.end * MILLISECOND);
            left.map_or(word, |count| Tally { count, ..tally }.word())
        });
        let (left, low) =
            (taken.ok().and(left)?, record.load(LOW_WATER).map_or(0, |word| Tally::of(word).count));
        Some(left < low && left + cost >= low)
    }

    /// Returns units that were taken at the wall time `taken_at`, unless the purse has been started
    /// afresh since, as for a later window.
    pub(super) fn put_back(&self, step: &Step, key: Option<&KeyBuf>, units: u64, taken_at: u64) {
        let (Some(store), Some(&key)) = (self.purses_of(step.name.id()), key) else { return };
        // The lock keeps the purse from being started afresh meanwhile.
        let accounts = self.accounts.lock();
        let is_same = accounts
            .get(&(step.name.id(), key))
            .is_some_and(|account| account.started_at <= taken_at);
        _ = store
            .find(&key)
            .filter(|_| is_same)
            .map(|record| record.update(UNITS, |word| Tally::of(word).plus(units).0));
    }

    /// Empties a purse.
    fn drain(&self, limit: NameId, key: &KeyBuf) -> u64 {
        let mut left = 0;
        let empty = |word| {
            left = Tally::of(word).count;
            Tally::of(word).minus(u64::MAX)
        };
        self.purses_of(limit)
            .and_then(|store| store.find(key)?.update(UNITS, empty).ok())
            .map_or(0, |()| left)
    }

    fn units(&self, limit: NameId, key: &KeyBuf, wall: u64) -> (u64, u64) {
        let words = self
            .purses_of(limit)
            .and_then(|store| store.find(key))
            .and_then(|record| Some([record.load(UNITS).ok()?, record.load(LOW_WATER).ok()?]));
        let [units, low] = words.unwrap_or_default().map(Tally::of);
        (if wall < units.end * MILLISECOND { units.count } else { 0 }, low.count)
    }

    /// The last readings of a job's limits, less what is still in this server's purses.
    pub(super) fn answer(&self, job: &Job) -> Answer {
        let (accounts, now) = (self.accounts.lock(), job.compiled.shared.timer.now());
        let mut answer = job.unanswered();
        for part in &job.parts {
            let name @ (limit, key) = name_of(job, part);
            let Some((_, plan, _, mut reading)) =
                accounts.get(&name).and_then(|account| account.last.clone())
            else {
                break;
            };
            let passed = now.elapsed.saturating_sub(accounts[&name].fetched_at);
            if let Some(gauge) = &mut reading.gauge {
                gauge.used = gauge.used.saturating_sub(self.units(limit, &key, now.wall).0);
                gauge.reset = gauge.reset.map(|reset| reset.saturating_sub(passed));
            }
            reading.wall += passed;
            answer.plan = plan.min(job.compiled.terms().plans.len() - 1);
            answer.readings.push(reading);
        }
        answer
    }
}

fn name_of(job: &Job, part: &Part) -> (NameId, KeyBuf) {
    (
        job.compiled.terms().limits[part.limit].name.id(),
        part.owner.map_or(KeyBuf::NOTHING, |owner| owner.1),
    )
}

impl Node {
    /// Fetches a block for each of the job's purses that cannot pay for it, or with `ahead` that is
    /// low. Says whether each now has been given enough. If not, Redis decides the request itself.
    pub(super) async fn refill(&self, job: &Job, ahead: bool) -> Result<bool, Error> {
        for part in &job.parts {
            let name @ (limit, key) = name_of(job, part);
            let fetching =
                Arc::clone(&self.leases.accounts.lock().entry(name).or_default().fetching);
            let _fetching = fetching.lock().await;
            let asked = job.compiled.shared.timer.now();
            let (units, low) = self.leases.units(limit, &key, asked.wall);
            if units >= if ahead { low } else { part.cost } {
                continue;
            }
            self.may_try()?;
            let block = self.leases.accounts.lock().get(&name).map_or(0, |account| {
                match asked.elapsed.saturating_sub(account.fetched_at) {
                    lasted if lasted < BLOCK_TIME => account.block.saturating_mul(2),
                    lasted if lasted < 2 * BLOCK_TIME => account.block,
                    _ => account.block / 2,
                }
            });
            let part = Part {
                cost: (part.cost.saturating_sub(units)).max(1),
                more: format!(r#","block":{}"#, block.min(MAX_BLOCK)),
                ..part.clone()
            };
            let block_job = Job::new(Arc::clone(&job.compiled), None, job.plan, vec![part.clone()]);
            let Answer { plan, mut readings } = self.decide(&block_job, Some("")).await?;
            let Some(reading) =
                readings.pop().filter(|reading| reading.charged && reading.cost <= MAX_BLOCK)
            else {
                return Ok(false);
            };

            // Counted from the asking, the window can only end sooner here than there.
            let left = Some(window_end(&reading))
                .filter(|&end| end != 0)
                .map_or(HOLD, |end| HOLD.min(end - reading.wall));
            let mut accounts = self.leases.accounts.lock();
            let account = accounts.entry(name).or_default();
            let continues = account
                .last
                .as_ref()
                .is_some_and(|(.., last)| window_end(last) == window_end(&reading));
            let end = (asked.wall + left) / MILLISECOND;
            let fill = |record: Record<'_>| {
                record.update(LOW_WATER, |word| {
                    Tally::of(word).reopened(end, asked.era).plus(reading.cost / 4).0
                })?;
                let kept = |word| if continues { Tally::of(word).count } else { 0 };
                Ok::<_, Stop>(record.update(UNITS, |word| {
                    Tally { count: kept(word), ..Tally::of(word).reopened(end, asked.era) }
                        .plus(reading.cost)
                        .0
                })?)
            };
            if self
                .leases
                .purses_of(limit)
                .is_none_or(|store| store.write(&key, &job.compiled.shared.timer, fill).is_err())
            {
                return Ok(false);
            }
            if !continues {
                account.started_at = job.compiled.shared.timer.now().wall;
            }
            (account.block, account.fetched_at) = (reading.cost, asked.elapsed);
            account.last = Some((Arc::clone(&job.compiled), plan, part, reading));
        }
        Ok(true)
    }

    /// Gives Redis back what is left in the purses that have had no block for a while.
    pub(super) async fn return_leases(self: Arc<Self>) {
        let now = self.local.compiled().shared.timer.now().elapsed;
        // A return that fails leaves the units spent, which is the safe side.
        drop(self.return_leases_before(now.saturating_sub(HOLD)).await);
    }

    pub(super) async fn return_leases_before(&self, fetched_before: u64) -> Result<(), Error> {
        let is_due = |account: &Account| {
            account.fetched_at <= fetched_before && Arc::strong_count(&account.fetching) == 1
        };
        let mut returns = Vec::new();
        self.leases.accounts.lock().retain(|(limit, key), account| {
            if is_due(account) {
                returns
                    .extend(account.last.take().map(|last| (last, self.leases.drain(*limit, key))));
            }
            !is_due(account)
        });
        for ((compiled, plan, part, reading), left) in
            returns.into_iter().filter(|(_, left)| *left > 0)
        {
            let parts: Vec<Part> = part
                .refunding(&reading, left)
                .map(|refund| refund.with("block"))
                .into_iter()
                .collect();
            self.change(&compiled, plan, &parts, "").await?;
        }
        Ok(())
    }
}
