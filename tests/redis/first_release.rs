//! Servers of the first release beside today's, on one Redis.
//!
//! `first-release/` has that release's scripts as they were, and the calls that its engine made for
//! the key `a` under `policy.toml`, recorded on a manual clock.

use crate::servers::Server;
use crate::{SECOND, options, reason, request, used};
use ratewell::redis::Engine;
use ratewell::{ManualClock, Policy};
use std::str::FromStr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

const COMMON: &str = concat!(
    include_str!("first-release/wide.lua"),
    include_str!("first-release/call.lua"),
    include_str!("first-release/kinds.lua"),
    include_str!("first-release/requests.lua"),
);

struct Deploy {
    server: Server,
    clock: ManualClock,
    new: Engine,
    calls: AtomicU32,
}

impl Deploy {
    async fn start() -> Self {
        let (server, clock) = (Server::new(), ManualClock::default());
        let policy = Policy::from_str(include_str!("first-release/policy.toml")).unwrap();
        let options = options(&server).clock(&clock).permit_lease(3_600 * SECOND);
        Self {
            new: Engine::connect(policy, options).await.unwrap(),
            server,
            clock,
            calls: 0.into(),
        }
    }

    /// Makes a recorded call at the clock's time. Gives the numbers of each line of the reply.
    fn old(&self, name: &str) -> Vec<Vec<i128>> {
        let mut calls =
            include_str!("first-release/calls.txt").lines().map(|line| line.split(' ').collect());
        let call: Vec<&str> = calls.find(|call: &Vec<&str>| call[0] == name).unwrap();
        let script = COMMON.to_owned()
            + match call[1] {
                "decide" => include_str!("first-release/decide.lua"),
                _ => include_str!("first-release/change.lua"),
            };
        let (id, now) = (
            self.calls.fetch_add(1, Relaxed),
            self.clock.now().duration_since(UNIX_EPOCH).unwrap(),
        );
        let argument = call[3..]
            .join(" ")
            .replace(r#""now":[1704067200,"#, &format!(r#""now":[{},"#, now.as_secs()));
        // The recorded refund is of the first call's grant.
        let argument = argument
            .replace(r#"-0","#, &format!(r#"-{}","#, if name == "refund" { 0 } else { id }));
        let (once, keys) = (format!("ratewell:1:{{key:1:a}}:#once:{id}"), call[2].split(','));
        let count = (1 + keys.clone().count()).to_string();
        let words: Vec<&str> =
            ["EVAL", &script, &count, &once].into_iter().chain(keys).chain([&*argument]).collect();
        let words: Vec<String> =
            words.iter().map(|word| format!("${}\r\n{word}", word.len())).collect();
        let reply = self.server.ask(&format!("*{}\r\n{}", words.len(), words.join("\r\n")));
        assert!(reply.starts_with('$'), "{reply}");
        let numbers =
            |line: &str| line.split_whitespace().map(|number| number.parse().unwrap()).collect();
        reply.lines().skip(1).take_while(|&line| line != ";").map(numbers).collect()
    }

    fn old_admits(&self) -> bool {
        self.old("check")[1..].iter().all(|limit| limit[0] == 1)
    }

    /// What the first release reads of the log, the three windows, the permits and the stock.
    fn old_counts(&self) -> [i128; 6] {
        let reply = self.old("usage");
        [(2, 6), (3, 8), (4, 8), (5, 8), (7, 6), (8, 6)].map(|(line, place)| reply[line][place])
    }
}

#[tokio::test]
async fn keys_that_the_first_release_wrote_still_read() {
    let deploy = Deploy::start().await;
    for _ in 0..3 {
        deploy.clock.advance(SECOND);
        assert!(deploy.old_admits());
    }
    for change in ["assign", "override", "release"] {
        deploy.old(change);
    }
    let usage = deploy.new.usage_for(request(&deploy.new, "a")).await.unwrap();
    let read: Vec<_> = usage.iter().map(|status| (status.used(), status.max().unwrap())).collect();
    assert_eq!(read, [(3, 8), (3, 9), (3, 9), (3, 9), (3, 7), (1, 1), (3, 9), (2, 9)]);
    assert_eq!(usage.plan(), "pro");
    deploy.old("reset");
    assert_eq!(used(&deploy.new, "a").await, [0; 8]);
}

#[tokio::test]
async fn old_and_new_servers_share_each_budget() {
    let deploy = Deploy::start().await;
    let Deploy { new, clock, .. } = &deploy;
    assert!(deploy.old_admits());
    assert!(reason(new, "a").await.is_some(), "the interval holds across releases");
    let mut grants = Vec::new();
    for turn in 1..6 {
        clock.advance(SECOND);
        match turn % 2 {
            0 => assert!(deploy.old_admits()),
            _ => grants.push(new.check(request(new, "a")).await.unwrap()),
        }
    }
    clock.advance(SECOND);
    assert!(!deploy.old_admits() && reason(new, "a").await.is_some());
    assert_eq!((deploy.old_counts(), used(new, "a").await), ([6; 6], vec![6, 6, 6, 6, 6, 0, 6, 6]));

    deploy.old("refund");
    grants.pop().unwrap().refund().await.unwrap();
    assert_eq!((deploy.old_counts(), used(new, "a").await), ([4; 6], vec![4, 4, 4, 4, 4, 0, 4, 4]));

    // The first release reads what today's sets, and is not upset by what it does not know.
    new.assign("a", new.plan("pro").unwrap()).await.unwrap();
    new.set_override("daily", "a", 5, None).await.unwrap();
    new.set_anchor("a", clock.now()).await.unwrap();
    new.pause("rate", "a", SECOND).await.unwrap();
    let reply = deploy.old("check");
    assert_eq!((reply[0][2], reply[1][1], reply[5][1]), (2, 8, 5));
    clock.advance(SECOND);
    assert_eq!(new.check(request(new, "a")).await.unwrap_err().limit(), Some("daily"));

    new.reset_key(new.subject("key").unwrap(), "a").await.unwrap();
    assert!(deploy.old_admits());
    grants.pop().unwrap().refund().await.unwrap();
    assert_eq!(deploy.old_counts(), [1; 6], "a refund from before the reset is void");
}
