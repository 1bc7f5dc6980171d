//! The Redis engine beside Limitador's Redis storage, and leased mode beside the in-process engine.
//!
//! It starts its own redis-server on loopback, and the contestants take turns.

#[expect(dead_code, reason = "the tests need more of it")]
#[path = "../../../tests/redis/servers.rs"]
mod servers;

use limitador::storage::redis::AsyncRedisStorage;
use ratewell::{Limit, Policy, Request, redis};
use servers::Server;
use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

const ROUNDS: usize = 9;
const KEYS: usize = 1_000;
const PLENTY: u64 = 1 << 40;

type Failure = Box<dyn std::error::Error>;

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Nanoseconds for each of `count` decisions, with `callers` in flight.
async fn timed(count: usize, callers: usize, decide: &impl AsyncFn(usize) -> bool) -> f64 {
    let start = Instant::now();
    let caller = async |first| {
        for turn in (first..count).step_by(callers) {
            assert!(decide(turn).await);
        }
    };
    futures_util::future::join_all((0..callers).map(caller)).await;
    start.elapsed().as_nanos() as f64 / count as f64
}

fn three_limits() -> Result<Policy, ratewell::Error> {
    let limits = [
        Limit::fixed(PLENTY, Duration::from_secs(60)),
        Limit::daily(PLENTY),
        Limit::monthly(PLENTY),
    ];
    limits.into_iter().fold(Policy::builder(), |policy, limit| policy.limit(limit)).build()
}

async fn exact(server: &Server) -> Result<(), Failure> {
    let keys: Vec<String> = (0..KEYS).map(|key| format!("sk_live_{key:024}")).collect();
    let engine =
        redis::Engine::connect(three_limits()?, redis::Options::new(&server.url())).await?;
    let (bucket, subject) = (engine.bucket("default")?, engine.subject("key")?);
    let ours = async |turn: usize| {
        engine.check(Request::new(bucket).subject(subject, &keys[turn % KEYS])).await.is_ok()
    };

    let peer = limitador::AsyncRateLimiter::new_with_storage(Box::new(
        AsyncRedisStorage::new(&server.url()).await?,
    ));
    for seconds in [60, 86_400, 30 * 86_400] {
        peer.add_limit(limitador::limit::Limit::new(
            "api",
            PLENTY,
            seconds,
            [],
            ["key".try_into()?],
        ));
    }
    let namespace = "api".into();
    let theirs = async |turn: usize| {
        let context = HashMap::from([("key".to_owned(), keys[turn % KEYS].clone())]).into();
        peer.check_rate_limited_and_update(&namespace, &context, 1)
            .await
            .is_ok_and(|result| !result.limited)
    };

    println!("| exact mode, three limits | ratewell | Limitador | ratio |\n|---|--:|--:|--:|");
    for callers in [1, 64] {
        let mut samples = [(); 2].map(|()| Vec::new());
        for _ in 0..ROUNDS {
            samples[0].push(timed(2 * KEYS, callers, &ours).await);
            samples[1].push(timed(2 * KEYS, callers, &theirs).await);
        }
        let [ours, theirs] = samples.map(|samples| median(samples) / 1e3);
        println!("| {callers} in flight | {ours:.1} µs | {theirs:.1} µs | {:.2}x |", theirs / ours);
    }
    Ok(())
}

async fn leased(server: &Server) -> Result<(), Failure> {
    const COUNT: usize = 500_000;
    let options = redis::Options::new(&server.url())
        .prefix("leased")
        .leased("fixed")
        .leased("daily")
        .leased("monthly");
    let (engine, local) = (
        redis::Engine::connect(three_limits()?, options).await?,
        ratewell::Engine::new(three_limits()?),
    );
    let (bucket, subject, key) =
        (engine.bucket("default")?, engine.subject("key")?, format!("sk_live_{:024}", 0));
    let request = || Request::new(bucket).subject(subject, black_box(&key));

    let (calls, mut samples) = (server.script_calls(), [(); 2].map(|()| Vec::new()));
    for _ in 0..ROUNDS {
        samples[0].push(
            timed(COUNT, 1, &async |_| black_box(&engine.check(request()).await).is_ok()).await,
        );
        samples[1]
            .push(timed(COUNT, 1, &async |_| black_box(&local.check(request())).is_ok()).await);
    }
    let ([leased, local], calls) = (samples.map(median), server.script_calls() - calls);
    println!(
        "| leased mode, three limits | leased | in the process | over it | decisions for each call |\n|---|--:|--:|--:|--:|"
    );
    println!(
        "| one busy key | {leased:.0} ns | {local:.0} ns | {:.2}x | {} |",
        leased / local,
        (ROUNDS * COUNT) as u64 / calls
    );
    Ok(())
}

/// What the layer does for each response: a check, a reading of its usage, and the end of the grant.
fn leased_on_threads(server: &Server) -> Result<(), Failure> {
    const COUNT: usize = 200_000;
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let options = redis::Options::new(&server.url()).prefix("threads");
    let options = options.leased("fixed").leased("daily").leased("monthly");
    let engine = runtime.block_on(redis::Engine::connect(three_limits()?, options))?;
    let (bucket, subject) = (engine.bucket("default")?, engine.subject("key")?);
    let on_threads = |threads: usize| {
        let work = |key: usize| {
            let respond = async |_| {
                let grant = engine.check(Request::new(bucket).subject(subject, key as u64)).await;
                grant.is_ok_and(|grant| black_box(grant.usage()).len() == 3)
            };
            runtime.handle().block_on(timed(COUNT, 1, &respond))
        };
        std::thread::scope(|scope| {
            let running: Vec<_> = (0..threads).map(|key| scope.spawn(move || work(key))).collect();
            running.into_iter().map(|thread| thread.join().unwrap()).fold(0.0, f64::max)
        })
    };
    let (one, two) = (0..ROUNDS).map(|_| (on_threads(1), on_threads(2))).unzip();
    println!("| leased, with its usage read | 1 thread | 2 threads |\n|---|--:|--:|");
    println!("| a key for each thread | {:.0} ns | {:.0} ns |", median(one), median(two));
    Ok(())
}

fn main() -> Result<(), Failure> {
    let server = Server::new();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        exact(&server).await?;
        println!();
        leased(&server).await
    })?;
    println!();
    leased_on_threads(&server)
}
