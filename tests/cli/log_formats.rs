//! Each server's access log, as it writes it.

use crate::{column, replay, rows};
use serde_json::json;

const POLICY: &str = r#"
    limits.day = { kind = "calendar", period = "day", max = 9, per = ["ip", "user"] }
    buckets = { default = [], orders = ["day"] }
    routes = [{ match = "POST /orders", bucket = "orders" }]
"#;

const COMBINED: &str = r#"192.0.2.1 - ann [10/Mar/2026:16:59:50 -0700] "POST /orders?k=a%20b+c HTTP/1.1" 201 512 "https://shop.example/" "Mozilla/5.0 (\"X11\")" "198.51.100.7, 10.0.0.1""#;
const CADDY: &str = r#"{"level":"info","ts":1773187190.0,"logger":"http.log.access.log0","msg":"handled request","request":{"remote_ip":"10.0.0.1","remote_port":"4711","client_ip":"192.0.2.1","proto":"HTTP/2.0","method":"POST","host":"shop.example","uri":"/orders?k=a\u0026b=1","headers":{"X-Api-Key":["sk-1"],"User-Agent":["curl/8"],"Authorization":["REDACTED"]},"tls":{"resumed":false,"version":772}},"bytes_read":3,"user_id":"ann","duration":0.0021,"size":512,"status":201,"resp_headers":{"Server":["Caddy"]}}"#;
const TRAEFIK: &str = r#"{"ClientAddr":"10.0.0.1:4711","ClientHost":"192.0.2.1","ClientPort":"4711","ClientUsername":"ann","DownstreamContentSize":512,"DownstreamStatus":201,"Duration":2100000,"OriginStatus":201,"RequestHost":"shop.example","RequestMethod":"POST","RequestPath":"/orders?k=a","RouterName":"shop@docker","StartLocal":"2026-03-11T00:59:50+01:00","StartUTC":"2026-03-10T23:59:50Z","level":"info","msg":"","request_X-Api-Key":"sk-1","time":"2026-03-11T00:59:51+01:00"}"#;

/// Each line is ann's order from 192.0.2.1, ten seconds before midnight UTC.
#[track_caller]
fn assert_is_the_order(line: &str) {
    let answers = replay(POLICY, line, &["--json"]).answers();
    assert_eq!(answers[0]["limits"]["day"]["reset_ns"], 10_000_000_000_u64, "{line}");
    assert_eq!(rows(&replay(POLICY, line, &[]).output()), ["0 1 ip 192.0.2.1, user ann"], "{line}");
}

fn until<'a>(line: &'a str, end: &str) -> &'a str {
    &line[..line.find(end).unwrap() + end.len()]
}

#[test]
fn apache_and_nginx() {
    for line in [
        COMBINED,
        until(COMBINED, " 512"),
        &format!("shop.example:443 {COMBINED}"),
        &format!("web-1  | {COMBINED}"),
        &format!("Mar 10 23:59:50 web nginx[7]: {COMBINED}"),
        &COMBINED.replace(" - ", " identd "),
        &COMBINED.replace("16:59:50 -0700", "23:59:50.000 +0000"),
        &COMBINED.replace("10/Mar/2026:16:59:50 -0700", "11/Mar/2026:05:44:50 +0545"),
        &COMBINED.replace("10/Mar/2026:16:59:50 -0700", "2026-03-10T23:59:50+00:00"),
        &COMBINED.replace(" HTTP/1.1", ""),
        &COMBINED.replace("/orders", "http://shop.example/orders"),
        &COMBINED.replace("?k=", r#"?\" 200 \x22="#),
        &COMBINED.replace("ann", r"\x61nn"),
        &COMBINED.replace("192.0.2.1", "::ffff:192.0.2.1"),
        &COMBINED.replace("192.0.2.1", "203.0.113.9, 192.0.2.1"),
        // Traefik's has no status for a request that it answered itself.
        &format!(r#"{} - - "-" "-" 7 "shop@docker" "-" 2ms"#, until(COMBINED, "1.1\"")),
    ] {
        assert_is_the_order(line);
    }
}

#[test]
fn caddy() {
    for time in [
        "1773187190.0",
        "1773187190",
        "1773187190000.0",
        "1773187190000000000",
        r#""2026-03-10T23:59:50.000Z""#,
        r#""2026-03-11T00:59:50.000+0100""#,
        r#""2026/03/10 23:59:50""#,
        r#""2026/03/10 23:59:50.000""#,
        r#""10/Mar/2026:23:59:50 +0000""#,
    ] {
        assert_is_the_order(&CADDY.replace("1773187190.0", time));
    }
    let older = CADDY.replace("client_ip", "other").replace("10.0.0.1", "192.0.2.1");
    assert_is_the_order(&older);
    assert_is_the_order(
        &older.replace(r#"remote_ip":"192.0.2.1"#, r#"remote_addr":"192.0.2.1:80"#),
    );
    // Its other loggers write to the same stream, and repeat a request that failed.
    let start = r#"{"level":"info","ts":1773187100.5,"msg":"serving initial configuration"}"#;
    let error = CADDY.replace("http.log.access", "http.log.error");
    assert_is_the_order(&format!("{start}\n{error}\n{CADDY}"));
}

#[test]
fn traefik() {
    assert_is_the_order(TRAEFIK);
    assert_is_the_order(&TRAEFIK.replace("StartUTC", "Dropped"));
    assert_is_the_order(&TRAEFIK.replace("192.0.2.1", "203.0.113.9, 192.0.2.1"));
}

#[test]
fn a_line_that_is_cut_short_after_its_status_counts() {
    for (line, needed) in [(COMBINED, " 201"), (CADDY, ":201"), (TRAEFIK, "+01:00\"")] {
        let needed = until(line, needed).len();
        let log: String = (1..=line.len()).map(|len| format!("{}\n", &line[..len])).collect();
        let answers = replay(POLICY, format!("{line}\n{log}"), &["--json"]).answers();
        assert_eq!(
            column(&answers, "line"),
            json!([1].into_iter().chain(needed + 1..=line.len() + 1).collect::<Vec<_>>())
        );
    }
}

#[test]
fn an_option_says_which_field_gives_a_subject() {
    let policy = "limits.a = { kind = 'stock', max = 9 }";
    let vhost = format!("shop.example:443 {COMBINED}");
    for (line, field, value) in [
        (COMBINED, "ip", "192.0.2.1"),
        (COMBINED, "user", "ann"),
        (COMBINED, "method", "POST"),
        (COMBINED, "path", "/orders"),
        (COMBINED, "query.k", "a b c"),
        (COMBINED, "referer", "https://shop.example/"),
        (COMBINED, "User-Agent", r#"Mozilla/5.0 (\"X11\")"#),
        (COMBINED, "x-forwarded-for", "10.0.0.1"),
        (COMBINED, "7", "512"),
        (&vhost, "host", "shop.example:443"),
        (CADDY, "host", "shop.example"),
        (CADDY, "query.k", "a"),
        (CADDY, "header.x-api-key", "sk-1"),
        (CADDY, "user-agent", "curl/8"),
        (CADDY, "request.tls.version", "772"),
        (TRAEFIK, "header.X-API-Key", "sk-1"),
        (TRAEFIK, "RouterName", "shop@docker"),
        (TRAEFIK, "bytes", "512"),
    ] {
        let summary = replay(policy, line, &["--subject", &format!("key={field}")]).output();
        assert_eq!(rows(&summary), [format!("0 1 key {value}")], "{field}");
    }
    for field in ["header.authorization", "request.nothing", "3"] {
        let summary = replay(policy, CADDY, &["--subject", &format!("key={field}")]).output();
        assert!(summary.contains(&format!("no line has a value for `--subject key={field}`")));
    }
    assert!(replay(policy, CADDY, &[]).output().contains("no field gives `key`; name one"));
    replay(policy, CADDY, &["--subject", "key"]).assert_refused("write a name, `=` and a field");
}

#[test]
fn options_give_costs_a_plan_and_proxies() {
    let policy = "plans = ['free', 'pro']
        limits.a = { kind = 'stock', per = 'ip', unit = 'egress', max = { free = 1, pro = 999 } }";
    let options = "--cost egress=bytes --plan pro --subject ip=x-forwarded-for --trust 10.0.0.0/8";
    let options: Vec<&str> = options.split(' ').collect();
    let direct = COMBINED.replace("198.51.100.7, 10.0.0.1", "-");
    let summary = replay(policy, format!("{COMBINED}\n{direct}"), &options).output();
    assert_eq!(rows(&summary), ["0 512 ip 192.0.2.1", "0 512 ip 198.51.100.7"]);
    replay(policy, COMBINED, &["--plan", "por"]).assert_refused("did you mean `pro`?");
    replay(policy, COMBINED, &["--trust", "lan"]).assert_refused("must be an address");
}
