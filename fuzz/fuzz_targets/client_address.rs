//! Any bytes as the lines of `X-Forwarded-For` and `Forwarded` that reach a trusted proxy.

#![no_main]

use http::{HeaderMap, HeaderValue};
use libfuzzer_sys::fuzz_target;
use ratewell::http::ClientAddress;
use std::net::{IpAddr, Ipv4Addr};

const PROXY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 7));

fuzz_target!(|bytes: &[u8]| {
    let reader = ClientAddress::new().trust(["192.0.2.1", "10.0.0.0/8", "fd00::/8"]).unwrap();
    let forwarded = reader.clone().forwarded();
    probe(&reader, "x-forwarded-for", bytes, "203.0.113.7:5001, 10.0.0.1", "unknown");
    probe(&forwarded, "forwarded", bytes, "for=\"203.0.113.7:5001\", for=10.0.0.1", "for=_hidden");
});

/// `good` and `bad` are what proxies might append to the client's text.
fn probe(reader: &ClientAddress, name: &'static str, sent: &[u8], good: &str, bad: &str) {
    let resolve = |peer, appended: &[&str]| {
        let mut headers = HeaderMap::new();
        for line in [sent, appended.concat().as_bytes()].concat().split(|&byte| byte == b'\n') {
            let line: Vec<u8> = line.iter().copied().filter(|b| !b.is_ascii_control()).collect();
            headers.append(name, HeaderValue::from_bytes(&line).unwrap());
        }
        reader.resolve(peer, &headers)
    };

    if let IpAddr::V6(group) = resolve(PROXY, &[]) {
        assert_eq!(group.to_bits() as u64, 0);
    }
    assert_eq!(resolve(CLIENT, &[]), CLIENT);
    for separator in [",", "\n"] {
        assert_eq!(resolve(PROXY, &[separator, good]), CLIENT);
        assert_eq!(resolve(PROXY, &[separator, bad]), PROXY);
    }
}
