//! Clients behind proxies. Here the peer is always 127.0.0.1.

use super::{Server, engine, request};
use ratewell::http::{ClientAddress, RateLimitLayer};

fn once_each(client: ClientAddress) -> RateLimitLayer {
    RateLimitLayer::new(engine(r#"limits.one = { kind = "calendar", period = "day", max = 1 }"#))
        .key(client)
}

fn trusting(proxy: &str) -> ClientAddress {
    ClientAddress::new().trust([proxy]).unwrap()
}

async fn statuses<const N: usize>(
    layer: RateLimitLayer,
    name: &str,
    values: [&str; N],
) -> Vec<u16> {
    let (server, mut statuses) = (Server::start(layer), Vec::new());
    for value in values {
        statuses.push(server.status(request("GET /", &[(name, value)])).await);
    }
    statuses
}

#[tokio::test]
async fn a_single_header_counts_only_from_a_trusted_proxy() {
    let visitors = ["203.0.113.7", "203.0.113.8", "203.0.113.7"];
    for name in ["CF-Connecting-IP", "X-Real-IP"] {
        let layer = |proxy| once_each(trusting(proxy).header(name).unwrap());
        assert_eq!(statuses(layer("127.0.0.1"), name, visitors).await, [200, 200, 429]);
        assert_eq!(statuses(layer("192.0.2.1"), name, visitors).await, [200, 429, 429]);
    }
}

#[tokio::test]
async fn two_proxies_of_unknown_address_are_passed() {
    let lines = [
        "192.0.2.66, 203.0.113.7, 198.51.100.20",
        "192.0.2.67, 203.0.113.7, 198.51.100.21",
        "192.0.2.66, 203.0.113.8, 198.51.100.20",
    ];
    let layer = once_each(ClientAddress::new().trust_hops(2));
    assert_eq!(statuses(layer, "x-forwarded-for", lines).await, [200, 429, 200]);
}

#[tokio::test]
async fn hops_start_only_at_a_trusted_peer_once_any_is_named() {
    let nobody = |client: ClientAddress| client.trust([""; 0]).unwrap();
    for client in [
        ClientAddress::new().trust_unix_socket().trust_hops(2),
        ClientAddress::new().trust_hops(2).trust_unix_socket(),
        nobody(ClientAddress::new()).trust_hops(2),
        nobody(ClientAddress::new().trust_hops(2)),
    ] {
        let lines = ["203.0.113.7, 198.51.100.20", "203.0.113.8, 198.51.100.20"];
        assert_eq!(statuses(once_each(client), "x-forwarded-for", lines).await, [200, 429]);
    }
}

#[tokio::test]
async fn a_final_comma_hides_no_client() {
    let lines = ["for=192.0.2.43,", "for=192.0.2.44,", "for=192.0.2.43"];
    let layer = once_each(trusting("127.0.0.1").forwarded());
    assert_eq!(statuses(layer, "forwarded", lines).await, [200, 200, 429]);
}

#[tokio::test]
async fn an_exempt_network_cannot_be_claimed() {
    let layer = |proxy| {
        let exempt = ["10.0.0.0/8", "2001:db8::1", "127.0.0.0/8"];
        once_each(trusting(proxy))
            .exempt_networks(trusting(proxy), &exempt[..2 + usize::from(proxy == "127.0.0.1")])
            .unwrap()
    };
    for (proxy, line, second) in [
        ("127.0.0.1", "10.1.2.3", 200),
        ("127.0.0.1", "2001:db8::1", 200),
        ("127.0.0.1", "2001:db8::2", 429),
        ("127.0.0.1", "10.1.2.3, 203.0.113.7", 429),
        ("127.0.0.1", "unknown", 429),
        ("192.0.2.1", "10.1.2.3", 429),
    ] {
        assert_eq!(
            statuses(layer(proxy), "x-forwarded-for", [line; 2]).await,
            [200, second],
            "{line}"
        );
    }
    let error = layer("127.0.0.1").exempt_networks(ClientAddress::new(), ["office"]).unwrap_err();
    assert!(error.to_string().contains(r#"exempt network "office""#));
}

#[tokio::test]
async fn an_exempt_request_s_handler_still_has_a_grant() {
    let layer = once_each(ClientAddress::new()).share_grants();
    let server = Server::start(layer.exempt_networks(ClientAddress::new(), ["127.0.0.1"]).unwrap());
    let response = server.send(request("GET /settle", &[])).await;
    assert_eq!(response.status(), 200);
    assert!(!response.headers().contains_key("ratelimit"));
}

#[cfg(unix)]
#[tokio::test]
async fn a_unix_socket_is_believed_only_if_asked() {
    let folder = tempfile::tempdir().unwrap();
    for (name, client, statuses) in [
        ("trusted", ClientAddress::new().trust_unix_socket(), [200, 200, 429]),
        ("counted", ClientAddress::new().trust_unix_socket().trust_hops(2), [200; 3]),
        ("untrusted", ClientAddress::new(), [500; 3]),
    ] {
        let path = folder.path().join(name);
        let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
        crate::framework::serve_unix(listener, once_each(client));
        for (line, status) in
            ["203.0.113.7", "203.0.113.8", "192.0.2.1, 203.0.113.7"].into_iter().zip(statuses)
        {
            let stream = tokio::net::UnixStream::connect(&path).await.unwrap();
            let response =
                super::exchange(stream, request("GET /", &[("x-forwarded-for", line)])).await;
            assert_eq!(response.unwrap().status(), status);
        }
    }
}
