//! Drawing keys and timing decisions, the same way for every contestant.

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

/// Which keys are asked for, by how many threads, and what the answer must be.
#[derive(Clone)]
pub(crate) struct Load {
    pub(crate) keys: usize,
    pub(crate) threads: usize,
    pub(crate) admits: bool,
    /// Draws to pick from, where keys are not equally likely.
    pub(crate) skew: Option<Arc<[u32]>>,
}

/// A limiter under a load.
pub(crate) struct Contestant {
    pub(crate) name: &'static str,
    /// Has each thread make this many decisions, and returns the time that it all took.
    pub(crate) run: Box<dyn Fn(u64) -> Duration>,
    /// How many decisions that must be, where each run starts from a new limiter.
    #[allow(dead_code, reason = "only scripts/compare has such rows")]
    pub(crate) count: Option<u64>,
}

/// Key numbers at random. Each run goes on from the last, so none finds its keys in the cache.
pub(crate) struct Draws<'a> {
    state: u64,
    load: &'a Load,
}

impl Draws<'_> {
    #[inline(always)]
    pub(crate) fn next(&mut self) -> usize {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let below = |count: usize| (((self.state >> 32) * count as u64) >> 32) as usize;
        self.load
            .skew
            .as_ref()
            .map_or_else(|| below(self.load.keys), |draws| draws[below(draws.len())] as usize)
    }
}

impl Load {
    pub(crate) fn of(keys: usize, threads: usize) -> Self {
        Self { keys, threads, admits: true, skew: None }
    }

    pub(crate) fn draws(&self, seed: u64) -> Draws<'_> {
        Draws { state: number(seed as usize), load: self }
    }

    /// Stores every key, then decides on one at a time.
    pub(crate) fn on(
        &self,
        name: &'static str,
        decide: impl Fn(usize) -> bool + Sync + 'static,
    ) -> Contestant {
        (0..self.keys).for_each(|key| _ = decide(key));
        self.looping(name, move |draws, count| {
            (0..count).map(|_| u64::from(decide(draws.next()))).sum()
        })
    }

    /// `decide` makes so many decisions, and returns how many it admitted.
    pub(crate) fn looping(
        &self,
        name: &'static str,
        decide: impl Fn(&mut Draws<'_>, u64) -> u64 + Sync + 'static,
    ) -> Contestant {
        let (load, runs) = (self.clone(), std::cell::Cell::new(0));
        let run = move |count: u64| {
            let seed = runs.replace(runs.get() + load.threads as u64);
            time_threads(load.threads, |thread| {
                let admitted = decide(&mut load.draws(seed + thread as u64), count);
                assert_eq!(admitted, if load.admits { count } else { 0 }, "admitted by {name}");
            })
        };
        Contestant { name, run: Box::new(run), count: None }
    }
}

/// Starts so many threads at once, and times them from the first start to the last end.
pub(crate) fn time_threads(threads: usize, work: impl Fn(usize) + Sync) -> Duration {
    let ready = Barrier::new(threads);
    let timed = |thread: usize| {
        ready.wait();
        let start = Instant::now();
        work(thread);
        (start, Instant::now())
    };
    let (starts, ends): (Vec<_>, Vec<_>) = std::thread::scope(|scope| {
        let others: Vec<_> =
            (1..threads).map(|thread| scope.spawn(move || timed(thread))).collect();
        let first = timed(0);
        others.into_iter().map(|thread| thread.join().unwrap()).chain([first]).unzip()
    });
    *ends.iter().max().unwrap() - *starts.iter().min().unwrap()
}

/// Makes the whole result exist in memory, and says whether it admits.
#[inline(always)]
pub(crate) fn admits<T, E>(result: Result<T, E>) -> bool {
    black_box(&result).is_ok()
}

/// The integer key with this number.
#[inline(always)]
pub(crate) fn number(key: usize) -> u64 {
    (key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// So many keys of 32 bytes.
pub(crate) fn texts(count: usize) -> Arc<[String]> {
    (0..count).map(|key| format!("sk_live_{key:08x}{:016x}", number(key))).collect()
}
