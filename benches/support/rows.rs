//! ratewell beside governor, on the workloads that have a target.

use super::load::{Contestant, Load, admits, number, texts};
use governor::{Quota, RateLimiter};
use ratewell::{Limit, Limiter};
use std::hash::Hash;
use std::time::Duration;

/// A workload. Its first contestant is ratewell.
pub(crate) struct Row {
    pub(crate) name: String,
    /// The figure that it must reach. Beside governor, that is how many times faster it must be.
    pub(crate) target: Option<f64>,
    pub(crate) contestants: Box<dyn Fn() -> Vec<Contestant>>,
}

impl Row {
    pub(crate) fn new(
        name: impl Into<String>,
        target: Option<f64>,
        contestants: impl Fn() -> Vec<Contestant> + 'static,
    ) -> Self {
        Self { name: name.into(), target, contestants: Box::new(contestants) }
    }
}

/// One unit every `interval`, and `burst` at once.
#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) interval: Duration,
    pub(crate) burst: u32,
}

impl Rate {
    /// A rate that gives the load its answer. With many keys it is slow, so that each key has usage
    /// to remember and no contestant may drop it.
    pub(crate) fn of(load: &Load) -> Self {
        match (load.admits, load.keys) {
            (true, 1) => Self { interval: Duration::from_nanos(1), burst: 1_000_000_000 },
            (true, _) => Self { interval: Duration::from_secs(60), burst: 100_000_000 },
            (false, _) => Self { interval: Duration::from_secs(3_600), burst: 1 },
        }
    }

    pub(crate) fn limit(self) -> Limit {
        let window = self.interval.max(Duration::from_secs(1));
        Limit::gcra(window.div_duration_f64(self.interval).round() as u64, window)
            .burst(self.burst.into())
    }

    pub(crate) fn quota(self) -> Quota {
        Quota::with_period(self.interval).unwrap().allow_burst(self.burst.try_into().unwrap())
    }
}

/// The rate alone, or with a daily and a monthly quota.
pub(crate) fn limits(load: &Load, count: usize) -> impl Iterator<Item = Limit> + use<> {
    [Rate::of(load).limit(), Limit::daily(1 << 40), Limit::monthly(1 << 45)].into_iter().take(count)
}

/// ratewell with `LIMITS` limits, and as many governors with each hasher. `lend` runs a decision
/// on the key with a number.
fn keyed<const LIMITS: usize, K>(load: &Load, lend: impl Lend<K>) -> Vec<Contestant>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    for<'k> &'k K: Into<ratewell::Key<'k>>,
{
    let (limiter, quota) = (Limiter::new(limits(load, LIMITS)).unwrap(), Rate::of(load).quota());
    let default: [_; LIMITS] = std::array::from_fn(|_| RateLimiter::keyed(quota));
    let tuned: [_; LIMITS] =
        std::array::from_fn(|_| RateLimiter::dashmap_with_hasher(quota, ahash::RandomState::new()));
    let [first, second, third] = [lend.clone(), lend.clone(), lend];
    vec![
        load.on("ratewell", move |key| first.lend(key, |key| admits(limiter.check(key)))),
        load.on("governor", move |key| {
            second.lend(key, |key| default.iter().all(|one| admits(one.check_key(key))))
        }),
        load.on("governor, ahash", move |key| {
            third.lend(key, |key| tuned.iter().all(|one| admits(one.check_key(key))))
        }),
    ]
}

trait Lend<K>: Clone + Sync + 'static {
    fn lend(&self, key: usize, decide: impl FnOnce(&K) -> bool) -> bool;
}

impl Lend<u64> for () {
    #[inline(always)]
    fn lend(&self, key: usize, decide: impl FnOnce(&u64) -> bool) -> bool {
        decide(&number(key))
    }
}

impl Lend<String> for std::sync::Arc<[String]> {
    #[inline(always)]
    fn lend(&self, key: usize, decide: impl FnOnce(&String) -> bool) -> bool {
        decide(&self[key])
    }
}

pub(crate) fn on_numbers<const LIMITS: usize>(load: &Load) -> Vec<Contestant> {
    keyed::<LIMITS, u64>(load, ())
}

pub(crate) fn on_texts<const LIMITS: usize>(load: &Load) -> Vec<Contestant> {
    keyed::<LIMITS, String>(load, texts(load.keys))
}

pub(crate) fn keyless(load: &Load) -> Vec<Contestant> {
    let limiter = Limiter::new(limits(load, 1)).unwrap();
    let governor = RateLimiter::direct(Rate::of(load).quota());
    vec![
        load.on("ratewell", move |_| admits(limiter.check(()))),
        load.on("governor", move |_| admits(governor.check())),
    ]
}

fn batched(load: &Load) -> Vec<Contestant> {
    let limiter = Limiter::new(limits(load, 1)).unwrap();
    (0..load.keys).for_each(|key| drop(limiter.check(number(key))));
    let mut contestants = on_numbers::<1>(load);
    contestants[0] = load.looping("ratewell", move |draws, count| {
        let mut admitted = 0;
        for first in (0..count).step_by(64) {
            let keys = (first..count.min(first + 64)).map(|_| (number(draws.next()), 1));
            limiter.check_batch(keys, |_, result| admitted += u64::from(admits(result)));
        }
        admitted
    });
    contestants
}

pub(crate) fn targeted() -> Vec<Row> {
    let row = |name, target, keys, threads, contestants: fn(&Load) -> Vec<Contestant>| {
        Row::new(name, Some(target), move || contestants(&Load::of(keys, threads)))
    };
    vec![
        Row::new("denied, 10k u64 keys", Some(0.95), || {
            on_numbers::<1>(&Load { admits: false, ..Load::of(10_000, 1) })
        }),
        row("no key", 0.9, 1, 1, keyless),
        row("10k u64 keys", 1.0, 10_000, 1, on_numbers::<1>),
        row("10k 32-byte keys", 1.3, 10_000, 1, on_texts::<1>),
        row("one hot key, 2 threads", 1.8, 1, 2, on_numbers::<1>),
        row("1M u64 keys, 2 threads", 1.6, 1_000_000, 2, on_numbers::<1>),
        row("1M 32-byte keys", 1.4, 1_000_000, 1, on_texts::<1>),
        row("three limits, 10k u64 keys", 2.0, 10_000, 1, on_numbers::<3>),
        row("three limits, 1M u64 keys, 2 threads", 2.5, 1_000_000, 2, on_numbers::<3>),
        row("batches of 64, 1M u64 keys", 2.0, 1_000_000, 1, batched),
    ]
}
