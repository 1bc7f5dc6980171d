//! When Redis, the network or a server fails.

use crate::servers::Server;
use crate::{SECOND, YEAR, engine, options, patient, request, until, used};
use ratewell::redis::{Options, Outage};
use ratewell::{Limit, Reason};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[tokio::test]
async fn each_outage_gives_its_answer_and_all_recover_with_their_usage() {
    let mut server = Server::with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut engines = Vec::new();
    for (outage, admits) in [(Outage::Deny, 0), (Outage::Admit, 20), (Outage::LocalShare(4), 10)] {
        let options = options(&server).prefix(&admits.to_string()).timeout(SECOND).outage(outage);
        let engine = engine(&[Limit::gcra(1, YEAR).burst(40)], options).await;
        drop(engine.check(request(&engine, "a")).await.unwrap());
        engines.push((engine, admits));
    }
    server.kill();
    for (engine, admits) in &engines {
        let mut reasons = Vec::new();
        for _ in 0..20 {
            reasons.extend(
                engine.check(request(engine, "a")).await.err().map(|denied| denied.reason()),
            );
        }
        assert_eq!((20 - reasons.len(), engine.stats().unavailable()), (*admits, 20));
        assert_eq!(reasons.contains(&Reason::Unavailable), *admits == 0);
    }
    // It comes back with its data, and without its scripts.
    server.start();
    for (engine, _) in &engines {
        until("Redis decides again", async || {
            let before = engine.stats().unavailable();
            engine.check(request(engine, "a")).await.is_ok()
                && engine.stats().unavailable() == before
        })
        .await;
        assert_eq!(used(engine, "a").await, [2]);
    }
}

#[tokio::test]
async fn a_slow_redis_times_out() {
    let server = Server::new();
    let engine = engine(&[Limit::daily(9)], options(&server).timeout(SECOND / 20)).await;
    server.ask("CLIENT PAUSE 60000 WRITE");
    assert_eq!(
        engine.check(request(&engine, "a")).await.unwrap_err().reason(),
        Reason::Unavailable
    );
    server.ask("CLIENT UNPAUSE");
    until("it recovers", async || engine.check(request(&engine, "b")).await.is_ok()).await;
}

/// Passes bytes on, but closes the connection in place of the next reply once `drops` is set.
async fn flaky_proxy(port: u16, drops: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut redis = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            let ((mut from_client, mut to_client), (mut from_redis, mut to_redis)) =
                (client.split(), redis.split());
            let replies = async {
                let mut buffer = [0; 4_096];
                while let Ok(len @ 1..) = from_redis.read(&mut buffer).await
                    && !drops.swap(false, SeqCst)
                    && to_client.write_all(&buffer[..len]).await.is_ok()
                {}
            };
            tokio::select! {
                () = replies => {}
                _ = tokio::io::copy(&mut from_client, &mut to_redis) => {}
            }
        }
    });
    url
}

#[tokio::test]
async fn a_call_that_is_sent_again_counts_once() {
    let (server, drops) = (Server::new(), Arc::new(AtomicBool::new(false)));
    let engine = engine(
        &[Limit::stock(9)],
        patient(Options::new(&flaky_proxy(server.port, Arc::clone(&drops)).await)),
    )
    .await;
    drop(engine.check(request(&engine, "a")).await.unwrap());
    engine.set_stock("stock", "a", 5).await.unwrap();

    let calls = server.script_calls();
    drops.store(true, SeqCst);
    let grant = engine.check(request(&engine, "a")).await.unwrap();
    assert_eq!((server.script_calls(), used(&engine, "a").await), (calls + 2, vec![6]));
    drops.store(true, SeqCst);
    grant.refund().await.unwrap();
    assert_eq!((drops.load(SeqCst), used(&engine, "a").await), (false, vec![5]));
}

#[tokio::test]
async fn a_permit_lasts_while_its_holder_lives_and_returns_when_it_is_killed() {
    const URL: &str = "RATEWELL_TEST_HOLD_A_PERMIT";
    let (limits, lease) = ([Limit::concurrent(1)], 2 * SECOND);
    if let Ok(url) = std::env::var(URL) {
        let engine = engine(&limits, patient(Options::new(&url)).permit_lease(lease)).await;
        let _grant = engine.check(request(&engine, "a")).await.unwrap();
        println!("holding");
        return tokio::time::sleep(120 * SECOND).await;
    }
    let server = Server::new();
    let mut holder = Command::new(std::env::current_exe().unwrap());
    holder
        .args(["a_permit_lasts_while", "--nocapture"])
        .env(URL, server.url())
        .stdout(Stdio::piped());
    let mut holder = holder.spawn().unwrap();
    let mut lines = BufReader::new(holder.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with("holding")));

    let engine = engine(&limits, options(&server)).await;
    tokio::time::sleep(2 * lease).await;
    let while_alive = engine.peek(request(&engine, "a")).await.map_err(|denied| denied.reason());
    holder.kill().and_then(|()| holder.wait()).unwrap();
    assert_eq!(while_alive, Err(Reason::WhenFreed));
    until("the lease ends", async || engine.peek(request(&engine, "a")).await.is_ok()).await;
}

#[tokio::test]
async fn a_caller_who_hangs_up_leaks_no_permit() {
    let server = Server::new();
    let engine = engine(
        &[Limit::concurrent(1), Limit::stock(9)],
        options(&server).permit_lease(3_600 * SECOND),
    )
    .await;
    let mut check = Box::pin(engine.check(request(&engine, "a")));
    assert!(futures_util::future::poll_immediate(&mut check).await.is_none());
    drop(check);
    until("it is charged, and the permit is back", async || used(&engine, "a").await == [0, 1])
        .await;
}

#[tokio::test]
async fn a_request_that_times_out_and_then_runs_strands_no_permit() {
    let server = Server::new();
    let options = options(&server).timeout(SECOND).permit_lease(3_600 * SECOND);
    let engine = engine(&[Limit::concurrent(1), Limit::stock(9)], options).await;
    until("both scripts are loaded", async || match engine.check(request(&engine, "b")).await {
        Ok(grant) => grant.finish().await.is_ok(),
        Err(_) => false,
    })
    .await;
    server.ask("CLIENT PAUSE 60000 WRITE");
    assert_eq!(
        engine.check(request(&engine, "a")).await.unwrap_err().reason(),
        Reason::Unavailable
    );
    server.ask("CLIENT UNPAUSE");
    until("it is charged, and the permit is back", async || {
        let usage = engine.usage_for(request(&engine, "a")).await;
        usage.is_ok_and(|usage| [usage[0].used(), usage[1].used()] == [0, 1])
    })
    .await;
}

#[tokio::test]
async fn an_ending_that_is_given_up_still_happens() {
    let server = Server::new();
    let options = options(&server).permit_lease(3_600 * SECOND);
    let engine = engine(&[Limit::concurrent(1), Limit::stock(9)], options).await;
    let mut refund = Box::pin(engine.check(request(&engine, "a")).await.unwrap().refund());
    assert!(futures_util::future::poll_immediate(&mut refund).await.is_none());
    drop(refund);
    until("both are back", async || used(&engine, "a").await == [0, 0]).await;
}

#[tokio::test]
async fn it_recovers_from_a_handshake_that_was_refused() {
    let server = Server::new();
    server.ask("ACL SETUSER app on >secret ~* +@all");
    let url = server.url().replace("//", "//app:secret@");
    let engine = engine(&[Limit::stock(9)], Options::new(&url).timeout(SECOND)).await;
    server.ask("ACL DELUSER app");
    until("the handshake is refused", async || {
        let usage = engine.usage_for(request(&engine, "a")).await;
        usage.is_err_and(|error| error.to_string().contains("WRONGPASS"))
    })
    .await;
    server.ask("ACL SETUSER app on >secret ~* +@all");
    until("it recovers", async || engine.check(request(&engine, "a")).await.is_ok()).await;
}

#[tokio::test]
async fn one_slot_s_failure_is_no_outage_for_the_others() {
    let nodes = Server::cluster();
    let options = patient(Options::cluster(nodes.iter().map(Server::url)));
    let engine = engine(&[Limit::concurrent(9)], options).await;
    // A key of the wrong type fails its script, on whichever node has it.
    for node in &nodes {
        node.ask("SET ratewell:1:{key:3:bad}:concurrency:concurrency 0");
    }
    let denied = engine.check(request(&engine, "bad")).await.unwrap_err();
    assert_eq!(denied.reason(), Reason::Unavailable);
    assert!(engine.check(request(&engine, "good")).await.is_ok());
}
