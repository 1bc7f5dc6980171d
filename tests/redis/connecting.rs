//! What `connect` proves, and what an operator sees when Redis refuses later.

use crate::servers::Server;
use crate::{
    SECOND, YEAR, engine, options, patient, policy, reason, recording, request, soon, until, used,
};
use ratewell::redis::{Engine, Options, Outage};
use ratewell::{ErrorKind, Limit, Reason};
use std::sync::{Arc, Mutex};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

pub(crate) async fn refusal(options: Options) -> String {
    let options = patient(options).outage(Outage::Admit);
    let error = Engine::connect(policy(&[Limit::stock(3)]), options).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Redis);
    error.to_string()
}

fn url_as(server: &Server, login: &str) -> String {
    server.url().replace("//", &format!("//{login}@"))
}

/// The command in the manual that makes the user `app`, with the password `secret`.
pub(crate) fn documented_acl() -> &'static str {
    let mut lines = include_str!("../../docs/redis.md").lines();
    lines.find(|line| line.starts_with("ACL SETUSER")).unwrap()
}

#[tokio::test]
async fn connect_names_what_is_wrong() {
    let (server, locked) = (Server::new(), Server::with(&["--requirepass", "hunter2"]));
    let (replica, sentinel) = (Server::replica_of(&server, &[]), Server::sentinel(server.port, ""));
    let (full, node) = (
        Server::with(&["--maxmemory", "1"]),
        Server::with(&[
            "--cluster-enabled",
            "yes",
            "--cluster-port",
            &crate::servers::free_port().to_string(),
        ]),
    );
    for (user, rights) in
        [("a", "~* +@all -time"), ("b", "~* +@all -evalsha"), ("c", "~other:* +@all")]
    {
        server.ask(&format!("ACL SETUSER {user} on >hunter2 {rights}"));
    }
    for (options, words) in [
        (Options::new(&locked.url()), "needs a password"),
        (Options::new(&url_as(&locked, ":hunter3")), "WRONGPASS"),
        (Options::new(&url_as(&server, "a:hunter2")), "lacks the right `+time`"),
        (Options::new(&url_as(&server, "b:hunter2")), "'evalsha'"),
        (Options::new(&url_as(&server, "c:hunter2")), "`~ratewell:*`"),
        (Options::new(&replica.url()), "is a replica"),
        (Options::new(&sentinel.url()), "use `Options::sentinel`"),
        (Options::new(&node.url()), "use `Options::cluster`"),
        (Options::new(&full.url()), "out of memory"),
        (Options::cluster([server.url()]), "not in a Cluster"),
        (Options::cluster([node.url()]), "no slots"),
        (Options::cluster([locked.url()]), "needs a password"),
        (Options::sentinel("redis://main", [server.url()]), "not point to a sentinel"),
        (Options::sentinel("redis://other", [sentinel.url()]), "the primary `other`"),
    ] {
        let error = refusal(options).await;
        assert!(
            error.contains(words) && error.contains("127.0.0.1") && !error.contains("hunter"),
            "{error}"
        );
    }
}

/// No old Redis is at hand, so this server only says that it is one.
#[tokio::test]
async fn connect_names_a_version_that_is_too_old() {
    let hello = "*4\r\n$7\r\nversion\r\n$6\r\n6.2.14\r\n$4\r\nmode\r\n$10\r\nstandalone\r\n";
    for (hello, version) in [(hello, "6.2.14"), ("-ERR unknown command\r\n", "5.0.7")] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        tokio::spawn(async move {
            let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
            let mut lines = BufReader::new(reader).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                let reply = match line.as_str() {
                    "HELLO" => hello,
                    "INFO" => "$21\r\nredis_version:5.0.7\r\n\r\n",
                    "CLIENT" => "+OK\r\n",
                    _ => "",
                };
                writer.write_all(reply.as_bytes()).await.unwrap();
            }
        });
        let error = refusal(Options::new(&url)).await;
        assert!(error.contains(&format!("{version}, is too old")), "{error}");
    }
}

#[tokio::test]
async fn the_documented_rights_are_enough() {
    let (single, nodes) = (Server::new(), Server::cluster());
    let sentinel = Server::sentinel(single.port, "");
    for server in nodes.iter().chain([&single]) {
        assert_eq!(server.line(documented_acl()), "+OK");
    }
    let limits =
        [Limit::sliding_log(3, YEAR), Limit::concurrent(2), Limit::daily(9), Limit::stock(9)];
    for options in [
        Options::new(&url_as(&single, "app:secret")),
        Options::sentinel("redis://app:secret@main/1", [sentinel.url()]),
        Options::cluster([url_as(&nodes[0], "app:secret")]),
    ] {
        let engine = engine(&limits, patient(options).permit_lease(SECOND)).await;
        let mut grant = engine.check(request(&engine, "a")).await.unwrap();
        grant.charge(2).await.unwrap();
        assert!(reason(&engine, "a").await.is_some());
        tokio::time::sleep(SECOND / 2).await;
        grant.settle(2).await.unwrap();
        engine.check(request(&engine, "a")).await.unwrap().refund().await.unwrap();
        assert_eq!(used(&engine, "a").await, [2, 0, 2, 2]);
        engine.reset_key(engine.subject("key").unwrap(), "a").await.unwrap();
    }
    for server in nodes.iter().chain([&single]) {
        let denied = server.ask("ACL LOG");
        assert_eq!(
            denied.matches("object").count(),
            denied.matches("\nclient|setinfo").count(),
            "{denied}"
        );
    }
}

#[tokio::test]
async fn a_later_refusal_reaches_the_operator_and_ends_when_it_is_mended() {
    let (server, other) = (Server::new(), Server::new());
    let (causes, options) = recording(options(&server).timeout(SECOND));
    let engine = engine(&[Limit::concurrent(9), Limit::stock(99)], options).await;
    server.ask("ACL SETUSER admin on >admin ~* +@all");
    let demote = format!("REPLICAOF 127.0.0.1 {}", other.port);
    for (spoil, mend, word) in [
        (
            "CONFIG SET requirepass x\r\nCLIENT KILL TYPE normal",
            "ACL SETUSER default nopass",
            "NOAUTH",
        ),
        ("ACL SETUSER default -evalsha", "ACL SETUSER default +evalsha", "NOPERM"),
        ("ACL SETUSER default -time", "ACL SETUSER default +time", "`+time`"),
        ("ACL SETUSER default -zcount", "ACL SETUSER default +zcount", "`+zcount`"),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "OOM"),
        (&demote, "REPLICAOF NO ONE", "READONLY"),
    ] {
        server.ask(&format!("AUTH admin admin\r\n{spoil}"));
        assert_eq!(reason(&engine, "a").await, Some(Reason::Unavailable), "{word}");
        until(word, async || {
            let (health, usage) = (engine.health(), engine.usage_for(request(&engine, "a")).await);
            !health.is_available()
                && health.last_error().unwrap().contains(word)
                && usage.unwrap_err().to_string().contains(word)
        })
        .await;
        assert!(causes.lock().unwrap().iter().any(|cause| cause.contains(word)));
        server.ask(&format!("AUTH admin admin\r\n{mend}"));
        soon("it decides again", async || reason(&engine, "b").await.is_none()).await;
        assert_eq!(used(&engine, "a").await, [0, 0], "nothing was written under {word}");
    }
    assert_eq!(engine.health().errors(), causes.lock().unwrap().len() as u64);
}

#[tokio::test]
async fn an_idle_engine_notices_an_outage_and_exports_it_though_its_callback_panics() {
    let server = Server::new();
    let options = options(&server).timeout(SECOND).on_error(|_| panic!("as this test wants"));
    let engine = engine(&[Limit::stock(9)], options).await;
    let exported = || {
        let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, || engine.health().export("api"));
        recorder.handle().render()
    };
    assert_eq!([reason(&engine, "a").await, reason(&engine, "b").await], [None; 2]);
    for line in [
        r#"ratewell_redis_up{limiter="api"} 1"#,
        r#"ratewell_redis_calls_total{limiter="api"} 2"#,
        r#"ratewell_redis_errors_total{limiter="api"} 0"#,
        r#"ratewell_redis_call_seconds_bucket{limiter="api",le="1"} 2"#,
    ] {
        assert!(exported().contains(line), "{}", exported());
    }
    server.signal("STOP");
    until("it notices", async || engine.health().errors() > 0).await;
    assert!(engine.health().last_error().unwrap().contains("no answer"));
    assert!(exported().contains(r#"ratewell_redis_up{limiter="api"} 0"#));
    server.signal("CONT");
    soon("it is back", async || engine.health().is_available()).await;
}

#[tokio::test]
async fn credentials_rotate_on_open_connections_and_new_ones() {
    let server = Server::new();
    let current = Arc::new(Mutex::new(Err("the vault is sealed")));
    let fetched = Arc::clone(&current);
    let options = options(&server).credentials(SECOND / 10, move || {
        let name = *fetched.lock().unwrap();
        async move { name.map(|name: &str| (name.to_owned(), format!("{name}-secret"))) }
    });
    assert!(refusal(options.clone()).await.contains("the vault is sealed"));

    let rotate_to = |name| {
        server.ask(&format!("ACL SETUSER {name} on >{name}-secret ~* +@all"));
        *current.lock().unwrap() = Ok(name);
    };
    rotate_to("first");
    let engine = engine(&[Limit::stock(9)], options).await;
    rotate_to("second");
    // The new login is tried on a connection of its own first, so its presence proves nothing.
    until("it has logged in again", async || {
        let clients = server.ask("CLIENT LIST");
        clients.contains("user=second") && !clients.contains("user=first")
    })
    .await;
    server.ask("ACL DELUSER first");
    assert_eq!((reason(&engine, "a").await, engine.health().errors()), (None, 0));

    rotate_to("third");
    server.ask("ACL DELUSER second");
    soon("it decides as the third", async || reason(&engine, "a").await.is_none()).await;
    assert_eq!(used(&engine, "a").await, [2]);
}

#[tokio::test]
async fn a_refresh_that_fails_is_reported_and_the_connection_goes_on() {
    let server = Server::new();
    server.ask("ACL SETUSER app on >secret ~* +@all");
    let current = Arc::new(Mutex::new(Ok("secret")));
    let fetched = Arc::clone(&current);
    let (causes, options) = recording(options(&server).credentials(SECOND / 10, move || {
        let password: Result<&str, &str> = *fetched.lock().unwrap();
        async move { password.map(|password| ("app".to_owned(), password.to_owned())) }
    }));
    let engine = engine(&[Limit::stock(9)], options).await;
    for (next, words) in
        [(Err("the vault is sealed"), "the vault is sealed"), (Ok("hunter2"), "refused the user")]
    {
        *current.lock().unwrap() = next;
        soon(words, async || causes.lock().unwrap().iter().any(|cause| cause.contains(words)))
            .await;
        assert!(engine.health().last_error().unwrap().contains(words));
        assert_eq!(reason(&engine, "a").await, None);
    }
    assert!(!causes.lock().unwrap().concat().contains("hunter"));
}

#[tokio::test]
async fn a_sentinel_s_own_password_goes_in_its_url() {
    let server = Server::new();
    let sentinel = Server::sentinel(server.port, "requirepass hunter2");
    let error = refusal(Options::sentinel("redis://main", [sentinel.url()])).await;
    assert!(error.contains("needs a password"), "{error}");
    let options = Options::sentinel("redis://main", [url_as(&sentinel, ":hunter2")]);
    assert_eq!(reason(&engine(&[Limit::stock(9)], patient(options)).await, "a").await, None);
}
