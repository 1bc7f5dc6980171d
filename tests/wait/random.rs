//! Random traffic on overlapping limits. After each event, whoever still waits has a reason to.

use crate::executor::Tasks;
use crate::{HOUR, TICK};
use ratewell::{Engine, Limit, ManualClock, Options, Policy, Request, Status, Wait};
use std::collections::BTreeMap;

fn policy(permits: u64) -> Policy {
    Policy::builder()
        .plans(["free", "pro"])
        .limit(Limit::gcra(2, 3 * TICK).max_for("pro", 4).named("own-rate"))
        .limit(Limit::concurrent(1).max_for("pro", 2).named("own-permits"))
        .limit(Limit::gcra(3, 2 * TICK).per("global").named("all-rate"))
        .limit(Limit::concurrent(permits).per("global").named("all-permits"))
        .bucket("default", ["own-rate", "all-rate"])
        .bucket("slow", ["own-permits", "all-permits"])
        .bucket("both", ["all-permits", "all-rate", "own-rate", "own-permits"])
        .bucket("open", ["all-rate", "all-permits"])
        .build()
        .unwrap()
}

#[test]
fn nobody_waits_unless_it_is_refused_or_is_behind_one_who_is() {
    for seed in 0..16_u64 {
        let mut state = seed;
        let mut below = |bound: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % bound
        };
        let clock = ManualClock::default();
        let engine = Engine::with_options(policy(2), Options::new().clock(&clock)).unwrap();
        let buckets = ["default", "slow", "both", "open"].map(|name| engine.bucket(name).unwrap());
        let plans = ["free", "pro"].map(|name| engine.plan(name).unwrap());
        let (subject, unit) = (engine.subject("key").unwrap(), engine.unit("requests").unwrap());
        let (mut tasks, mut waiting, mut held) = (Tasks::default(), BTreeMap::new(), Vec::new());
        let mut tickets = 0..;

        for event in 0..300 {
            let (key, soon) = (below(4), clock.now() + below(4) as u32 * TICK);
            let own = ["own-rate", "own-permits"][below(2)];
            match below(20) {
                0..7 => {
                    let cost = 1 + below(2) as u64;
                    let request =
                        Request::new(buckets[below(4)]).subject(subject, key).cost(unit, cost);
                    let wait = Wait::up_to([HOUR, 5 * TICK][below(2)]);
                    tasks.spawn(engine.wait(request.clone(), wait));
                    waiting.insert(tickets.next().unwrap(), (request, key, cost));
                }
                7..11 if !held.is_empty() => drop(held.swap_remove(below(held.len()))),
                11 if !waiting.is_empty() => {
                    let task = *waiting.keys().nth(below(waiting.len())).unwrap();
                    tasks.cancel(task);
                    waiting.remove(&task);
                }
                12 => engine.assign_from(key, plans[below(2)], soon).unwrap(),
                13 => engine.set_override(own, key, below(4) as u64, Some(soon)).unwrap(),
                14 => engine.pause(own, key, TICK).unwrap(),
                15 if below(3) == 0 => engine.reload(policy(1 + below(3) as u64)),
                _ => clock.advance(TICK * below(4) as u32 / 2),
            }
            // Some events come before the tasks have run.
            if below(4) == 0 {
                continue;
            }
            for (task, answer) in tasks.run() {
                waiting.remove(&task);
                held.extend(answer);
            }

            let mut blocked = Vec::new();
            for (task, (request, key, cost)) in &waiting {
                let usage = engine.usage_for(request);
                let queue = |limit: &Status| {
                    (limit.name(), limit.name().starts_with("own").then_some(*key))
                };
                let is_behind = usage.iter().any(|limit| blocked.contains(&queue(limit)));
                assert!(
                    is_behind || engine.peek(request).is_err(),
                    "seed {seed}, event {event}: task {task} waits for nothing"
                );
                let units = |limit: &Status| if limit.name().ends_with("rate") { *cost } else { 1 };
                let short = usage.iter().filter(|limit| limit.remaining() < Some(units(limit)));
                blocked.extend(short.map(queue));
            }
        }
    }
}
