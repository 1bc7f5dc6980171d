//! What version 2 adds: anchors, closings, years, tuples and windows from a first request.

use crate::{SECOND, clock_at, saved};
use ratewell::{Engine, ManualClock, Options, Policy, Request};

/// What `used_engine` saved as format version 2. It never changes.
const VERSION_2: &[u8] = include_bytes!("version-2.snapshot");
const DAY: u32 = 86_400;

fn policy() -> Policy {
    include_str!("version-2.toml").parse().unwrap()
}

fn request<'a>(engine: &Engine, user: &'a str, ip: u32) -> Request<'a> {
    Request::new(engine.bucket("default").unwrap())
        .subject(engine.subject("user").unwrap(), user)
        .subject(engine.subject("ip").unwrap(), ip)
}

/// An engine at 100 s. All was done at 10 s.
fn used_engine() -> (Engine, ManualClock) {
    let clock = clock_at(10);
    let engine = Engine::with_options(policy(), Options::new().clock(&clock)).unwrap();
    engine.set_anchor("used", clock.now() + 3 * DAY * SECOND).unwrap();
    engine.set_anchor("unused", clock.now() + 5 * DAY * SECOND).unwrap();
    assert_eq!((0..3).flat_map(|_| engine.check(request(&engine, "used", 1))).count(), 2);
    engine.pause("year", "paused", 600 * SECOND).unwrap();
    clock.advance(90 * SECOND);
    (engine, clock)
}

#[test]
fn version_2_holds_these_figures() {
    let (live, clock) = used_engine();
    assert_eq!(VERSION_2[8], 2);
    for bytes in [VERSION_2, &saved(&live)] {
        let (engine, report) =
            Engine::restore(policy(), Options::new().clock(&clock), bytes).unwrap();
        assert_eq!(report.dropped(), []);
        let usage = |engine: &Engine, user| engine.usage_for(request(engine, user, 1)).to_vec();
        for user in ["used", "unused", "paused"] {
            assert_eq!(usage(&engine, user), usage(&live, user));
        }
        let used: Vec<_> = usage(&engine, "used").iter().map(|status| status.used()).collect();
        assert_eq!(used, [2, 2, 2, 0]);

        let wait = |user, ip| engine.peek(request(&engine, user, ip)).err()?.retry_after();
        assert_eq!(wait("used", 1), Some(810 * SECOND));
        assert_eq!(wait("used", 2), None);
        assert_eq!(wait("paused", 1), Some(510 * SECOND));
        let reset = |user, limit: usize| usage(&engine, user)[limit].reset_after();
        assert_eq!(reset("used", 0), Some((3 * DAY - 90) * SECOND));
        assert_eq!(reset("unused", 0), Some((5 * DAY - 90) * SECOND));
        assert_eq!(reset("used", 2), Some((5 * 3_600 - 90) * SECOND));
    }
}
