//! Sixteen threads churn keys through a small table, among reloads, snapshots and clock steps.
//! After each round the books must balance, and over the run memory must stay flat.
//!
//! `cargo run --release --example soak [DECISIONS]`, 100 million by default.

use ratewell::{Engine, Grant, Limit, ManualClock, Options, Policy, Reason, Request};
use std::collections::VecDeque;
use std::error::Error;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

const THREADS: u64 = 16;
const ROUNDS: u64 = 100;
const MAX_KEYS: usize = 256;

/// A round lasts this long on the manual clock, in the middle of an hour.
const ROUND: Duration = Duration::from_secs(1);
const TICKS: u64 = 1_000;
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);

/// Customers are new in each round, and nothing that they use expires within it.
const CUSTOMERS: u64 = 64;
const QUOTA: u64 = 1_000;
const PERMITS: u64 = 3;

/// Visitors have windows that turn over all the time. All but a few regulars come only once.
const REGULARS: u64 = 4;
const PACE: u64 = 20;
const MOMENT: Duration = Duration::from_millis(10);

macro_rules! ensure {
    ($holds:expr, $($complaint:tt)*) => {
        if !$holds {
            return Err(format!($($complaint)*).into());
        }
    };
}

/// Reloads move between the two forms of this policy.
fn policy(is_extended: bool) -> Outcome<Policy> {
    let mut customer = vec![
        ("rate", Limit::gcra(1, 10 * ROUND).burst(QUOTA + 1)),
        ("log", Limit::sliding_log(QUOTA, HOUR)),
        ("counter", Limit::sliding_counter(QUOTA, HOUR)),
        ("fixed", Limit::fixed(QUOTA, HOUR)),
        ("daily", Limit::daily(QUOTA)),
        ("stock", Limit::stock(QUOTA)),
        ("permits", Limit::concurrent(PERMITS)),
    ];
    if is_extended {
        customer.reverse();
        customer.push(("extra", Limit::fixed(Limit::UNLIMITED, MOMENT)));
    }
    let visitor = [
        ("pace-rate", Limit::gcra(PACE, MOMENT)),
        ("pace-log", Limit::sliding_log(PACE, MOMENT)),
        ("pace-counter", Limit::sliding_counter(PACE, MOMENT)),
        ("pace-fixed", Limit::fixed(PACE, MOMENT).boost(MOMENT / 2, 2)),
    ];
    let mut policy = Policy::builder()
        .bucket("default", customer.iter().map(|&(name, _)| name))
        .bucket("visits", visitor.iter().map(|&(name, _)| name));
    for (name, limit) in customer.into_iter().chain(visitor) {
        policy = policy.limit(limit.named(name));
    }
    Ok(policy.build()?)
}

/// What the threads themselves know of one key.
#[derive(Default)]
struct Account {
    kept: AtomicU64,
    permits: AtomicU64,
}

#[derive(Default)]
struct Totals {
    admitted: AtomicU64,
    table_full: AtomicU64,
    reloads: AtomicU64,
    snapshots: AtomicU64,
    steps: AtomicU64,
}

struct Round<'a> {
    number: u64,
    decisions_per_thread: u64,
    engine: &'a Engine,
    clock: &'a ManualClock,
    totals: &'a Totals,
    /// The wall time that steps stay near.
    start: SystemTime,
    /// Customers, then regulars.
    accounts: Vec<Account>,
    decisions: AtomicU64,
}

struct Random(u64);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.0 >> 24) % bound
    }
}

impl Round<'_> {
    fn key(&self, account: u64) -> u64 {
        self.number << 48 | account
    }

    fn work(&self, thread: u64) -> Outcome {
        let engine = self.engine;
        let (key, buckets) =
            (engine.subject("key")?, [engine.bucket("default")?, engine.bucket("visits")?]);
        let mut random = Random(self.number * THREADS + thread);
        let mut held = VecDeque::new();
        for _ in 0..self.decisions_per_thread {
            self.disturb(&mut random)?;
            let account = match random.below(4) {
                0 => CUSTOMERS + random.below(1 << 40),
                1 => CUSTOMERS + random.below(REGULARS),
                _ => random.below(CUSTOMERS),
            };
            let bucket = buckets[usize::from(account >= CUSTOMERS)];
            match engine.check(Request::new(bucket).subject(key, self.key(account))) {
                Ok(grant) => {
                    self.totals.admitted.fetch_add(1, SeqCst);
                    if let Some(books) = self.accounts.get(account as usize) {
                        let out = books.permits.fetch_add(1, SeqCst) + 1;
                        ensure!(account >= CUSTOMERS || out <= PERMITS, "{out} permits are out");
                        held.push_back((grant, books));
                    }
                }
                Err(denied) if denied.reason() == Reason::TableFull => {
                    self.totals.table_full.fetch_add(1, SeqCst);
                }
                Err(_) => {}
            }
            if held.len() as u64 > random.below(4) {
                held.pop_front()
                    .into_iter()
                    .for_each(|(grant, books)| end(grant, books, &mut random));
            }
        }
        held.into_iter().for_each(|(grant, books)| end(grant, books, &mut random));
        Ok(())
    }

    /// Moves the clock on, and now and then does what an operator might.
    fn disturb(&self, random: &mut Random) -> Outcome {
        let per_tick = (self.decisions_per_thread * THREADS).div_ceil(TICKS);
        if !self.decisions.fetch_add(1, SeqCst).is_multiple_of(per_tick) {
            return Ok(());
        }
        self.clock.advance(ROUND / TICKS as u32);
        let total = match random.below(100) {
            0..4 => {
                self.engine.reload(policy(random.below(2) == 0)?);
                &self.totals.reloads
            }
            4..6 => {
                self.clock.set_wall(self.start + Duration::from_millis(random.below(60_000)));
                &self.totals.steps
            }
            6 => {
                let mut snapshot = Vec::new();
                self.engine.save(&mut snapshot)?;
                Engine::restore(policy(false)?, Options::new().clock(self.clock), &*snapshot)?;
                &self.totals.snapshots
            }
            _ => return Ok(()),
        };
        total.fetch_add(1, SeqCst);
        Ok(())
    }

    fn balance_books(&self) -> Outcome {
        self.engine.reload(policy(false)?);
        let subject = self.engine.subject("key")?;
        for (account, books) in (0..).zip(&self.accounts) {
            let (key, kept) = (self.key(account), books.kept.load(SeqCst));
            let windows = (ROUND.as_nanos() / MOMENT.as_nanos()) as u64 + 1;
            let most = if account < CUSTOMERS { QUOTA } else { PACE * windows };
            ensure!(kept <= most, "key {key} kept {kept} grants, over its limit of {most}");
            if account >= CUSTOMERS {
                continue;
            }
            for status in &self.engine.usage(subject, key) {
                let (limit, used) = (status.name(), status.used());
                let expected = match limit {
                    // A refund keeps back what has drained, and the level is rounded up.
                    "rate" => kept..=kept + 1,
                    "log" | "counter" | "fixed" | "daily" | "stock" => kept..=kept,
                    _ => 0..=0,
                };
                ensure!(
                    expected.contains(&used),
                    "key {key} kept {kept}, but `{limit}` has {used}"
                );
            }
            self.engine.release("stock", key, kept)?;
        }
        let stored = self.engine.stats().keys();
        ensure!(stored <= MAX_KEYS, "{stored} keys are stored");
        Ok(())
    }
}

fn end(grant: Grant<'_>, books: &Account, random: &mut Random) {
    books.permits.fetch_sub(1, SeqCst);
    if random.below(4) == 0 {
        books.kept.fetch_add(1, SeqCst);
    } else {
        grant.refund();
    }
}

/// The bytes that the engine says it holds, and those resident where the system tells.
fn memory(engine: &Engine) -> [usize; 2] {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kilobytes = resident.and_then(|text| text.split_whitespace().next()?.parse().ok());
    [engine.stats().memory(), 1_024 * kilobytes.unwrap_or(0)]
}

fn main() -> Outcome {
    let decisions: u64 = match std::env::args().nth(1) {
        Some(text) => text.parse().map_err(|_| format!("{text:?} is not a number of decisions"))?,
        None => 100_000_000,
    };
    let decisions_per_thread = decisions.div_ceil(ROUNDS * THREADS).max(1);
    let clock = ManualClock::default();
    let options = Options::new().clock(&clock).max_keys(MAX_KEYS);
    let (engine, totals) = (Engine::with_options(policy(false)?, options)?, Totals::default());
    let first_start = clock.now() + 30 * MINUTE;
    let mut readings = Vec::new();

    for number in 0..ROUNDS {
        let start = first_start + 24 * HOUR * number as u32;
        clock.advance(start.duration_since(clock.now())?);
        let round = &Round {
            number,
            decisions_per_thread,
            engine: &engine,
            clock: &clock,
            totals: &totals,
            start,
            accounts: (0..CUSTOMERS + REGULARS).map(|_| Account::default()).collect(),
            decisions: AtomicU64::new(0),
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..THREADS).map(|it| scope.spawn(move || round.work(it))).collect();
            threads.into_iter().try_for_each(|thread| thread.join().or(Err("a thread panicked"))?)
        })
        .and_then(|()| round.balance_books())
        .map_err(|error| format!("round {number}: {error}"))?;
        readings.push(memory(&engine));
    }

    let Totals { admitted, table_full, reloads, snapshots, steps } = totals;
    println!(
        "{} decisions: {admitted:?} admitted, {table_full:?} found the table full",
        decisions_per_thread * THREADS * ROUNDS
    );
    println!("{reloads:?} reloads, {snapshots:?} snapshots, {steps:?} clock steps");
    let (first_half, second_half) = readings.split_at(readings.len() / 2);
    for (place, what) in ["engine", "resident"].into_iter().enumerate() {
        let peak = |half: &[[usize; 2]]| half.iter().map(|it| it[place]).max().unwrap_or(0);
        let (early, late) = (peak(first_half), peak(second_half));
        println!("{what} memory: {early} bytes in the first half, {late} in the second");
        ensure!(late <= early + early / 4, "{what} memory keeps growing");
    }
    println!("The books balance, and memory is flat.");
    Ok(())
}
