//! The naive model's scenarios, on one node and across the slots of a cluster.

use crate::harness::drivers::{NAMES, in_units, with_request};
use crate::harness::scenario::{Ask, Change, Ending, KeyId, Name, instant, key};
use crate::harness::{Driver, SETUP_BYTES, STEP_BYTES, Scope, play};
use crate::servers::Server;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};
use ratewell::redis::{Engine, Grant, Options};
use ratewell::{Denied, Error, Usage};
use std::cell::Cell;
use std::time::Duration;
use tokio::runtime::Runtime;

struct OnRedis<'a>(Engine, &'a Runtime);

impl Driver for OnRedis<'_> {
    type Grant = Grant;

    fn check(&mut self, ask: &Ask) -> Result<Grant, Denied> {
        with_request(ask, |request| self.1.block_on(self.0.check(request)))
    }

    fn peek(&mut self, ask: &Ask) -> Result<(), Denied> {
        with_request(ask, |request| self.1.block_on(self.0.peek(request)))
    }

    fn end(&mut self, grant: Grant, ending: Ending) -> Result<(), Error> {
        self.1.block_on(async {
            match ending {
                Ending::Dropped => grant.finish().await,
                Ending::Success => grant.succeed().await,
                Ending::Failure => grant.fail().await,
                Ending::Refund => grant.refund().await,
                Ending::Settle(unit, cost) => grant.settle_units([(NAMES.unit(unit)?, cost)]).await,
            }
        })
    }

    fn charge_more(&mut self, grant: &mut Grant, costs: &[(Name, u64)]) -> Result<(), Denied> {
        self.1.block_on(grant.charge_units(in_units(costs)))
    }

    fn change(&mut self, change: &Change) -> Result<(), Error> {
        let engine = &self.0;
        self.1.block_on(async {
            match *change {
                Change::Release { limit, key: id, amount } => {
                    engine.release(limit, &key(id), amount).await
                }
                Change::SetStock { limit, key: id, held } => {
                    engine.set_stock(limit, &key(id), held).await
                }
                Change::Reset { limit, key: id } => engine.reset(limit, &key(id)).await,
                Change::ResetKey { subject, key: id } => {
                    engine.reset_key(NAMES.subject(subject)?, &key(id)).await
                }
                Change::Assign { key: id, plan, from: None } => {
                    engine.assign(&key(id), NAMES.plan(plan)?).await
                }
                Change::Assign { key: id, plan, from: Some(from) } => {
                    engine.assign_from(&key(id), NAMES.plan(plan)?, instant(from)).await
                }
                Change::Unassign { key: id } => engine.unassign(&key(id)).await,
                Change::Override { limit, key: id, max, until } => {
                    engine.set_override(limit, &key(id), max, until.map(instant)).await
                }
                Change::RemoveOverride { limit, key: id } => {
                    engine.remove_override(limit, &key(id)).await
                }
                Change::Pause { limit, key: id, length } => {
                    engine.pause(limit, &key(id), Duration::from_nanos(length)).await
                }
                Change::Anchor { key: id, at: Some(at) } => {
                    engine.set_anchor(&key(id), instant(at)).await
                }
                Change::Anchor { key: id, at: None } => engine.remove_anchor(&key(id)).await,
                Change::PauseKey { .. } | Change::Reload(_) => unreachable!("not in the scope"),
            }
        })
    }

    fn usage(&mut self, subject: Name, id: KeyId) -> Usage {
        self.1.block_on(self.0.usage(NAMES.subject(subject).unwrap(), &key(id))).unwrap()
    }

    fn usage_of_grant(&mut self, grant: &Grant) -> Usage {
        grant.usage()
    }

    fn usage_for(&mut self, ask: &Ask) -> Option<Usage> {
        Some(with_request(ask, |request| self.1.block_on(self.0.usage_for(request))).unwrap())
    }
}

fn agrees(options: Options, cases: u32, seed: u64) {
    // Redis has no cap and one clock, and keeps a removed limit's keys until they expire.
    let scope =
        Scope { caps: false, wall_steps: false, reloads: false, restarts: false, ..Scope::ENGINE };
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        max_shrink_iters: 100,
        ..Config::default()
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let scenario = (
        any::<[u64; SETUP_BYTES / 8]>().no_shrink(),
        vec(any::<[u64; STEP_BYTES / 8]>().no_shrink(), 0..100),
    );
    let (played, reached) = (Cell::new(0), Cell::new(0));
    let result = TestRunner::new(config).run(&scenario, |(setup, steps)| {
        let bytes: Vec<u8> =
            setup.iter().chain(steps.as_flattened()).flat_map(|word| word.to_le_bytes()).collect();
        let options = crate::patient(options.clone())
            .permit_lease(3_600 * crate::SECOND)
            .prefix(&played.replace(played.get() + 1).to_string());
        let seen = play(&bytes, scope, |setup, clock| {
            OnRedis(
                runtime
                    .block_on(Engine::connect(setup.terms.policy(), options.clock(clock)))
                    .unwrap(),
                &runtime,
            )
        });
        reached.set(reached.get() + seen.map_err(TestCaseError::fail)?.len());
        Ok(())
    });
    if let Err(TestError::Fail(failure, _) | TestError::Abort(failure)) = result {
        panic!("{failure}");
    }
    assert!(reached.get() > cases as usize);
}

#[test]
fn one_node_agrees_with_the_model() {
    let server = Server::new();
    agrees(Options::new(&server.url()), 400, 1);
}

#[test]
fn a_cluster_agrees_with_the_model() {
    let nodes = Server::cluster();
    agrees(Options::cluster(nodes.iter().map(Server::url)), 100, 2);
}
