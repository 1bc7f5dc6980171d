//! Decisions resume within 3 s of a new primary being ready, under traffic.

use crate::proxy::Proxy;
use crate::servers::Server;
use crate::{SECOND, engine, patient, policy, reason, request, soon, until, used};
use futures_util::future::join_all;
use ratewell::redis::{Engine, Options};
use ratewell::{Limit, Reason};
use tokio::task::JoinSet;

const KEYS: [&str; 12] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

fn limits() -> [Limit; 2] {
    [Limit::stock(1_000_000), Limit::concurrent(1_000)]
}

/// Each key is checked a hundred times a second, until this is dropped.
fn traffic(engine: &Engine) -> JoinSet<()> {
    let caller = |key| {
        let engine = engine.clone();
        async move {
            loop {
                drop(engine.check(request(&engine, key)).await);
                tokio::time::sleep(SECOND / 100).await;
            }
        }
    };
    KEYS.into_iter().map(caller).collect()
}

async fn all_pass(engine: &Engine) -> bool {
    join_all(KEYS.map(|key| reason(engine, key))).await.iter().all(Option::is_none)
}

/// Sets a stock that only Redis knows, and waits until a replica has it.
async fn mark(engine: &Engine, key: &str, replica: &Server) {
    until("it is marked", async || engine.set_stock("stock", key, 77).await.is_ok()).await;
    until("the replica has it", async || {
        replica.keys().iter().any(|name| name.contains(&format!(":{key}}}:stock")))
    })
    .await;
}

/// A key that is not among `KEYS`, in the slots of the cluster's node at `place`.
fn key_on(node: &Server, place: usize) -> String {
    let is_there = |key: &String| slot_of(node, key) * 3 / 16_384 == place;
    (10..99).map(|number| format!("k{number}")).find(is_there).unwrap()
}

fn slot_of(node: &Server, key: &str) -> usize {
    node.line(&format!("CLUSTER KEYSLOT key:{}:{key}", key.len())).parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn cluster_a_primary_goes_silent_returns_takes_over_and_its_successor_is_killed() {
    let mut nodes: [Server; 4] = Server::cluster_of(&[
        "--cluster-node-timeout",
        "1500",
        "--cluster-replica-validity-factor",
        "0",
    ]);
    // The only node that it is told of is the one that goes silent.
    let engine = engine(&limits(), Options::cluster([nodes[0].url()]).timeout(SECOND / 2)).await;
    let (_traffic, marked, elsewhere) =
        (traffic(&engine), key_on(&nodes[0], 0), key_on(&nodes[0], 1));
    mark(&engine, &marked, &nodes[3]).await;
    let is_ready = |primary: &Server, others: &[Server]| {
        let port = format!(":{}\n", primary.port);
        primary.is_primary()
            && others.iter().chain([primary]).all(|node| {
                node.ask("CLUSTER INFO").contains("cluster_state:ok")
                    && node
                        .ask("CLUSTER SLOTS")
                        .contains(&format!(":5460\n*4\n$9\n127.0.0.1\n{port}"))
            })
    };

    nodes[0].signal("STOP");
    assert_eq!(reason(&engine, &marked).await, Some(Reason::Unavailable));
    until("the other shards go on", async || reason(&engine, &elsewhere).await.is_none()).await;
    until("the replica is promoted", async || is_ready(&nodes[3], &nodes[1..3])).await;
    soon("every shard decides", async || all_pass(&engine).await).await;
    assert_eq!(used(&engine, &marked).await, [77, 0]);

    nodes[0].signal("CONT");
    until("it is a replica", async || nodes[0].ask("INFO replication").contains("link_status:up"))
        .await;
    until("it has taken over", async || {
        nodes[0].ask("CLUSTER FAILOVER");
        tokio::time::sleep(SECOND / 2).await;
        is_ready(&nodes[0], &nodes[1..])
    })
    .await;
    soon("every shard decides", async || all_pass(&engine).await).await;

    until("it is a replica", async || nodes[3].ask("INFO replication").contains("link_status:up"))
        .await;
    nodes[0].kill();
    until("the replica is promoted", async || is_ready(&nodes[3], &nodes[1..3])).await;
    soon("every shard decides", async || all_pass(&engine).await).await;
    assert_eq!(used(&engine, &marked).await, [77, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn cluster_a_slot_moves_and_no_request_counts_twice_or_is_lost() {
    let nodes = Server::cluster();
    // It starts before it knows the cluster, and past a node that is gone.
    let urls = [Server::new().url(), nodes[2].url()];
    let engine = Engine::connect_lazy(policy(&limits()), patient(Options::cluster(urls))).unwrap();
    assert!(all_pass(&engine).await);
    let key = key_on(&nodes[0], 0);
    let (slot, [from, to]) =
        (slot_of(&nodes[0], &key), [0, 1].map(|node| nodes[node].line("CLUSTER MYID")));
    assert_eq!(reason(&engine, &key).await, None);

    nodes[1].ask(&format!("CLUSTER SETSLOT {slot} IMPORTING {from}"));
    nodes[0].ask(&format!("CLUSTER SETSLOT {slot} MIGRATING {to}"));
    let (reasons, ()) = tokio::join!(join_all((0..50).map(|_| reason(&engine, &key))), async {
        assert!(all_pass(&engine).await);
        let names: Vec<_> =
            nodes[0].keys().into_iter().filter(|name| name.contains(&key)).collect();
        nodes[0].ask(&format!(
            "MIGRATE 127.0.0.1 {} '' 0 5000 KEYS {}",
            nodes[1].port,
            names.join(" ")
        ));
        tokio::time::sleep(SECOND / 10).await;
        for node in [1, 0, 2] {
            assert_eq!(nodes[node].line(&format!("CLUSTER SETSLOT {slot} NODE {to}")), "+OK");
        }
    });
    assert_eq!((reasons, used(&engine, &key).await), (vec![None; 50], vec![51, 0]));
}

/// The primaries are reached over TLS and with only the documented rights, and the Sentinels without.
#[cfg(feature = "redis-tls")]
#[tokio::test(flavor = "multi_thread")]
async fn sentinel_a_primary_goes_silent_returns_and_its_successor_is_killed() {
    let (authority, mut servers) = (crate::tls::Authority::new(), [Server::new(), Server::new()]);
    let ports = servers.each_ref().map(|server| authority.secure(server));
    for server in &servers {
        assert_eq!(server.line(crate::connecting::documented_acl()), "+OK");
        assert_eq!(server.line("CONFIG SET tls-replication yes"), "+OK");
    }
    servers[1].ask(&format!("REPLICAOF 127.0.0.1 {}", ports[0]));
    servers[1].await_sync();
    let settings = authority.settings(crate::servers::free_port()) + "\ntls-replication yes";
    let (sentinel, silent) = (Server::sentinel(ports[0], &settings), Server::new());
    sentinel.ask("SENTINEL DEBUG info-period 200 publish-period 100");
    silent.signal("STOP");
    let options = Options::sentinel("rediss://app:secret@main", [silent.url(), sentinel.url()]);
    let engine = engine(&limits(), authority.trusted_by(options).timeout(SECOND / 2)).await;
    let _traffic = traffic(&engine);
    mark(&engine, "marked", &servers[1]).await;
    let is_named = |primary: &Server, port: u16| {
        let port = format!("\nport\n$5\n{port}\n");
        primary.is_primary() && sentinel.ask("SENTINEL MASTERS").contains(&port)
    };
    let has_replica =
        async || sentinel.ask("SENTINEL REPLICAS main").contains("master-link-status\n$2\nok");

    until("Sentinel knows the replica", has_replica).await;
    servers[0].signal("STOP");
    until("the replica is promoted", async || is_named(&servers[1], ports[1])).await;
    soon("it decides", async || all_pass(&engine).await).await;
    assert_eq!(used(&engine, "marked").await, [77, 0]);

    servers[0].signal("CONT");
    until("Sentinel knows the replica", has_replica).await;
    servers[1].kill();
    until("the replica is promoted", async || is_named(&servers[0], ports[0])).await;
    soon("it decides", async || all_pass(&engine).await).await;
    assert_eq!(used(&engine, "marked").await, [77, 0]);
}

#[tokio::test]
async fn sentinel_is_followed_though_the_old_primary_goes_on_answering() {
    let servers = [Server::new(), Server::new()];
    let sentinel = Server::sentinel(servers[0].port, "");
    let engine =
        engine(&limits(), patient(Options::sentinel("redis://main", [sentinel.url()]))).await;
    sentinel.ask(&format!(
        "SENTINEL REMOVE main\r\nSENTINEL MONITOR main 127.0.0.1 {} 1",
        servers[1].port
    ));
    soon("it has moved", async || all_pass(&engine).await && !servers[1].keys().is_empty()).await;
}

#[tokio::test]
async fn a_stable_address_is_followed_after_a_demotion_by_reads_alone() {
    let old = Server::new();
    let (new, proxy) = (Server::replica_of(&old, &[]), Proxy::to(&old).await);
    let engine = engine(&limits(), patient(Options::new(&proxy.url))).await;
    mark(&engine, "marked", &new).await;
    new.ask("REPLICAOF NO ONE");
    old.ask(&format!("REPLICAOF 127.0.0.1 {}", new.port));
    proxy.move_to(&new);
    assert_eq!(used(&engine, "marked").await, [77, 0]);
    assert!(new.script_calls() > 0 && engine.health().last_error().unwrap().contains("READONLY"));
}

/// A long timeout must not make it wait longer for a primary that will never answer.
#[tokio::test(flavor = "multi_thread")]
async fn a_stable_address_is_followed_when_its_primary_goes_silent() {
    for timeout in [SECOND / 4, 60 * SECOND] {
        let (old, new) = (Server::new(), Server::new());
        let proxy = Proxy::to(&old).await;
        let engine = engine(&limits(), Options::new(&proxy.url).timeout(timeout)).await;
        let _traffic = traffic(&engine);
        old.signal("STOP");
        tokio::time::sleep(SECOND * 3 / 2).await;
        proxy.move_to(&new);
        soon("it decides", async || all_pass(&engine).await).await;
    }
}
