//! Makes decisions of one workload, for callgrind to count.
//!
//! usage: instructions WORKLOAD DECISIONS. Only the function `measured` is to be counted.

use ratewell::{Engine, Limit, Limiter, Policy, Request};
use ratewell_compare::{Customers, Page, Setup};
use std::hint::black_box;
use std::time::Duration;

const KEYS: usize = 1_000;
const PLENTY: u64 = 1 << 40;
const HOUR: Duration = Duration::from_secs(3_600);

#[inline(never)]
fn measured<T, E>(decisions: usize, decide: impl Fn(usize) -> Result<T, E>) -> usize {
    (0..decisions).filter(|&decision| black_box(&decide(decision)).is_ok()).count()
}

fn run<T, E>(decisions: usize, admits: bool, decide: impl Fn(usize) -> Result<T, E>) {
    (0..KEYS).for_each(|key| drop(decide(key)));
    assert_eq!(
        measured(decisions, |decision| decide(decision % KEYS)),
        if admits { decisions } else { 0 }
    );
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, workload, decisions] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: instructions WORKLOAD DECISIONS".into());
    };
    let decisions = decisions.parse()?;
    let rate = Limit::gcra(1, HOUR).burst(1 << 20);
    let three = [rate.clone(), Limit::daily(PLENTY), Limit::monthly(PLENTY)];
    let texts: Vec<String> = (0..KEYS).map(|key| format!("{key:032}")).collect();
    let on_numbers = |limits: &[Limit], admits| {
        let limiter = Limiter::new(limits.to_vec())?;
        run(decisions, admits, |key| limiter.check(key));
        Ok::<_, ratewell::Error>(())
    };
    match workload.as_str() {
        "no-key" => {
            let limiter = Limiter::new([rate])?;
            run(decisions, true, |_| limiter.check(()));
        }
        "text-key" => {
            let limiter = Limiter::new([rate])?;
            run(decisions, true, |key| limiter.check(&texts[key]));
        }
        "integer-key" => on_numbers(&[rate], true)?,
        "three-limits" => on_numbers(&three, true)?,
        "denied" => on_numbers(&[Limit::gcra(1, HOUR)], false)?,
        "denied-by-a-quota" => on_numbers(&[rate, Limit::daily(1)], false)?,
        "denied-by-stock" => on_numbers(&[Limit::stock(1)], false)?,
        "permit" => on_numbers(&[Limit::concurrent(1)], true)?,
        "sliding-counter" => on_numbers(&[Limit::sliding_counter(PLENTY, HOUR)], true)?,
        "sliding-log" => on_numbers(&[Limit::sliding_log(1_000_000, HOUR)], true)?,
        "engine" => {
            let policy =
                three.into_iter().fold(Policy::builder(), |policy, limit| policy.limit(limit));
            let engine = Engine::new(policy.build()?);
            let (bucket, subject) = (engine.bucket("default")?, engine.subject("key")?);
            run(decisions, true, |key| {
                engine.check(Request::new(bucket).subject(subject, &texts[key]))
            });
        }
        "two-subjects" => {
            let limits = [rate.per("ip"), Limit::monthly(PLENTY).unit("tokens")];
            let policy =
                limits.into_iter().fold(Policy::builder(), |policy, limit| policy.limit(limit));
            let engine = Engine::new(policy.build()?);
            let (subject, ip) = (engine.subject("key")?, engine.subject("ip")?);
            let (bucket, tokens) = (engine.bucket("default")?, engine.unit("tokens")?);
            run(decisions, true, |key| {
                engine.check(
                    Request::new(bucket)
                        .subject(subject, &texts[key])
                        .subject(ip, key)
                        .cost(tokens, 9),
                )
            });
        }
        "batch-of-64" => {
            let limiter = Limiter::new([rate])?;
            run(decisions, true, |first| {
                let mut refused = None;
                limiter.check_batch((first..first + 64).map(|key| (key, 1)), |_, answer| {
                    refused = refused.or(black_box(&answer).as_ref().err().copied())
                });
                refused.map_or(Ok(()), Err)
            });
        }
        "new-key" => {
            let limiter = Limiter::new([rate])?;
            assert_eq!(measured(decisions, |key| limiter.check(key)), decisions);
        }
        "by-route" => {
            let decide = Page::Payments.engine(&Customers::new(KEYS), Setup::ByRoute)?;
            run(decisions, true, |key| decide(key).then_some(()).ok_or(()));
        }
        name => {
            let page = Page::ALL.into_iter().find(|page| page.name() == name);
            let page = page.ok_or_else(|| format!("unknown workload {name}"))?;
            let decide = page.engine(&Customers::new(KEYS), Setup::Stopped)?;
            run(decisions, true, |key| decide(key).then_some(()).ok_or(()));
        }
    }
    Ok(())
}
