//! The guarantees of `Limiter` and `Engine` that random scenarios on one thread cannot show.

mod accounts;
mod allocation;
mod calendar;
mod clocks;
mod grants;
mod keys;
mod memory;
mod real_clock;
mod reload;
mod seeing;
mod settings;
mod threads;

use ratewell::{Engine, Limit, Limiter, ManualClock, Options, Policy};
use std::sync::Barrier;
use std::time::Duration;

const NANOSECOND: Duration = Duration::from_nanos(1);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);
const DAY: Duration = Duration::from_secs(86_400);

/// The clock stands at the start of a day, a week and a month.
fn limiter_with(
    limits: impl IntoIterator<Item = Limit>,
    options: Options,
) -> (Limiter, ManualClock) {
    let clock = ManualClock::default();
    (Limiter::with_options(limits, options.clock(&clock)).unwrap(), clock)
}

fn limiter(limits: impl IntoIterator<Item = Limit>) -> (Limiter, ManualClock) {
    limiter_with(limits, Options::new())
}

fn engine_with(policy: Policy, options: Options) -> (Engine, ManualClock) {
    let clock = ManualClock::default();
    (Engine::with_options(policy, options.clock(&clock)).unwrap(), clock)
}

fn engine(policy: Policy) -> (Engine, ManualClock) {
    engine_with(policy, Options::new())
}

/// Every limit on the plans `free` and `pro`, in one bucket.
fn policy(limits: impl IntoIterator<Item = Limit>) -> Policy {
    let builder = Policy::builder().plans(["free", "pro"]);
    limits.into_iter().fold(builder, |builder, limit| builder.limit(limit)).build().unwrap()
}

/// A request to the default bucket.
fn request<'k>(engine: &Engine, key: impl Into<ratewell::Key<'k>>) -> ratewell::Request<'k> {
    ratewell::Request::new(engine.bucket("default").unwrap())
        .subject(engine.subject("key").unwrap(), key)
}

/// A limit of each kind that time refills, each admitting an even `max` at the start of a day.
fn timed_kinds(max: u64) -> [Limit; 6] {
    [
        Limit::gcra(max, MINUTE),
        Limit::sliding_log(max, MINUTE),
        Limit::sliding_counter(max, MINUTE),
        Limit::fixed(max, MINUTE),
        Limit::fixed(max / 2, MINUTE).boost(10 * SECOND, 2),
        Limit::daily(max),
    ]
}

/// Those, and the kinds that count what is held.
fn counting_kinds(max: u64) -> Vec<Limit> {
    timed_kinds(max).into_iter().chain([Limit::concurrent(max), Limit::stock(max)]).collect()
}

/// How many of a run of requests pass at one instant.
fn drain(limiter: &Limiter, key: &str) -> usize {
    (0..10_000).take_while(|_| limiter.check(key).is_ok()).count()
}

/// Starts `work` on `count` threads at once, and gives each its number.
fn race<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let spawn = |thread| {
            scope.spawn(move || {
                start.wait();
                work(thread)
            })
        };
        let threads: Vec<_> = (0..count).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
