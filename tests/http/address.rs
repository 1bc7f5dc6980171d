//! The client address, from header values alone.

use crate::header_map;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use ratewell::http::ClientAddress;

const PROXY: &str = "192.0.2.1";

fn trusting() -> ClientAddress {
    ClientAddress::new().trust([PROXY, "10.0.0.0/8", "fd00::/8"]).unwrap()
}

fn resolve(client: &ClientAddress, peer: &str, name: &'static str, lines: &[&str]) -> String {
    let lines: Vec<_> = lines.iter().map(|&line| (name, line)).collect();
    client.resolve(peer.parse().unwrap(), &header_map(&lines)).to_string()
}

fn by_list(lines: &[&str]) -> String {
    resolve(&trusting(), PROXY, "x-forwarded-for", lines)
}

fn by_forwarded(lines: &[&str]) -> String {
    resolve(&trusting().forwarded(), PROXY, "forwarded", lines)
}

#[test]
fn headers_count_only_from_a_trusted_peer() {
    let forged = &["203.0.113.7"];
    assert_eq!(resolve(&ClientAddress::new(), PROXY, "x-forwarded-for", forged), PROXY);
    assert_eq!(resolve(&trusting(), "192.0.2.2", "x-forwarded-for", forged), "192.0.2.2");
    assert_eq!(by_list(&[]), PROXY);
}

#[test]
fn only_the_chosen_header_is_read() {
    assert_eq!(resolve(&trusting(), PROXY, "forwarded", &["for=203.0.113.7"]), PROXY);
    assert_eq!(resolve(&trusting().forwarded(), PROXY, "x-forwarded-for", &["203.0.113.7"]), PROXY);
}

#[test]
fn what_a_client_prepends_changes_nothing() {
    for n in 0..=255 {
        assert_eq!(by_list(&[&format!("198.51.100.{n}, 203.0.113.7:5001")]), "203.0.113.7");
    }
}

#[test]
fn the_walk_passes_trusted_proxies_over_all_lines() {
    assert_eq!(by_list(&["198.51.100.1", "203.0.113.7,10.0.0.2", "[fd00::1]:80"]), "203.0.113.7");
    assert_eq!(by_list(&["10.0.0.3, 10.0.0.2"]), "10.0.0.3");
    let lines = ["for=198.51.100.1", "proto=https;For=203.0.113.7;by=_edge, for=\"10.0.0.2:1\""];
    assert_eq!(by_forwarded(&lines), "203.0.113.7");
}

#[test]
fn ports_are_dropped() {
    for entry in ["2001:db8::1", "[2001:db8::1]", "[2001:db8::1]:443", "[2001:DB8::1]:_a.1"] {
        assert_eq!(by_list(&[entry]), "2001:db8::");
        assert_eq!(by_forwarded(&[&format!("for=\"{entry}\"")]), "2001:db8::");
    }
}

#[test]
fn a_bad_entry_counts_against_the_proxy_that_wrote_it() {
    let bad_hosts = ["unknown", "_hidden", "203.0.113", "010.0.0.1", "[::1", "[1.2.3.4]", "é"];
    let bad_ports = ["203.0.113.7:", "203.0.113.7:http", "203.0.113.7:1:2", "[::1]80", "fe80::1%1"];
    for bad in bad_hosts.into_iter().chain(bad_ports) {
        assert_eq!(by_list(&[&format!("198.51.100.1, {bad}")]), PROXY, "{bad}");
        assert_eq!(by_list(&["198.51.100.1", bad, "10.0.0.2"]), "10.0.0.2", "{bad}");
        assert_eq!(by_forwarded(&[&format!("for=198.51.100.1, for=\"{bad}\"")]), PROXY, "{bad}");
    }
    for bad in ["proto=https", "for=203.0.113.7;for=203.0.113.8", "for=203.0.113.7\"", "for=\"\""] {
        assert_eq!(by_forwarded(&[&format!("for=198.51.100.1, {bad}")]), PROXY, "{bad}");
    }
}

#[test]
fn empty_entries_mean_nothing() {
    assert_eq!(by_forwarded(&["for=192.0.2.43,"]), "192.0.2.43");
    assert_eq!(by_forwarded(&["for=192.0.2.43;, ,for=10.0.0.2", ""]), "192.0.2.43");
    assert_eq!(by_list(&["192.0.2.43,, 10.0.0.2 ,"]), "192.0.2.43");
}

#[test]
fn a_single_header_holds_one_address() {
    let client = trusting().header("X-Real-IP").unwrap();
    let by = |peer, lines: &[&str]| resolve(&client, peer, "x-real-ip", lines);
    assert_eq!(by(PROXY, &["203.0.113.7"]), "203.0.113.7");
    assert_eq!(by("192.0.2.2", &["203.0.113.7"]), "192.0.2.2");
    for bad in [&[][..], &[""], &["203.0.113.7, 203.0.113.8"], &["203.0.113.7", "203.0.113.8"]] {
        assert_eq!(by(PROXY, bad), PROXY, "{bad:?}");
    }
    assert_eq!(resolve(&client, PROXY, "x-forwarded-for", &["203.0.113.7"]), PROXY);
}

#[test]
fn proxies_can_be_counted() {
    let line = &["192.0.2.66, 203.0.113.7, 198.51.100.20"];
    let by = |client: ClientAddress, peer| resolve(&client, peer, "x-forwarded-for", line);
    for (hops, client) in [(0, PROXY), (1, "198.51.100.20"), (2, "203.0.113.7"), (9, "192.0.2.66")]
    {
        assert_eq!(by(ClientAddress::new().trust_hops(hops), PROXY), client);
    }
    assert_eq!(by(trusting().trust_hops(2), PROXY), "203.0.113.7");
    assert_eq!(by(trusting().trust_hops(2), "192.0.2.2"), "192.0.2.2");
}

#[test]
fn quoted_text_hides_no_entry() {
    let hosts = [r#""a, for=198.51.100.1""#, r#""a\";for=198.51.100.1;b=\"""#, r#""a\\""#];
    for host in hosts {
        assert_eq!(by_forwarded(&[&format!("for=203.0.113.7;host={host}")]), "203.0.113.7");
    }
    assert_eq!(by_forwarded(&["for=198.51.100.1;x=\", for=203.0.113.7"]), "203.0.113.7");
}

#[test]
fn mapped_addresses_are_unmapped_first() {
    let lines = &["::ffff:203.0.113.7, [::ffff:10.0.0.2]:80"];
    assert_eq!(resolve(&trusting(), "::ffff:192.0.2.1", "x-forwarded-for", lines), "203.0.113.7");
    let mapped = ClientAddress::new().trust(["::ffff:192.0.2.0/120"]).unwrap();
    assert_eq!(resolve(&mapped, PROXY, "x-forwarded-for", &["203.0.113.7"]), "203.0.113.7");
}

#[test]
fn ipv6_is_grouped_by_its_prefix() {
    let peer = "2001:db8:1:2ff:3:4:5:6";
    let group = |client: ClientAddress| resolve(&client, peer, "x-forwarded-for", &[]);
    assert_eq!(group(ClientAddress::new()), "2001:db8:1:2ff::");
    for (bits, expected) in [(0, "::"), (56, "2001:db8:1:200::"), (128, peer)] {
        assert_eq!(group(ClientAddress::new().ipv6_prefix(bits).unwrap()), expected);
    }
    // A proxy's neighbours share its group, but not the trust in it.
    let one = ClientAddress::new().trust(["2001:db8::1"]).unwrap();
    assert_eq!(resolve(&one, "2001:db8::2", "x-forwarded-for", &["203.0.113.7"]), "2001:db8::");
}

#[test]
fn bad_settings_are_named() {
    for bad in ["", "proxy.internal", "10.0.0.0/33", "10.0.0.0/", "010.0.0.0/8"] {
        let error = ClientAddress::new().trust([bad]).unwrap_err().to_string();
        assert!(error.contains(&format!("{bad:?}")), "{error}");
    }
    assert!(ClientAddress::new().ipv6_prefix(129).unwrap_err().to_string().contains("0 to 128"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), ..Default::default() })]

    #[test]
    fn no_text_on_the_left_changes_the_client(left in r#"(for=|10\.0\.0\.1|[",;\\ \[\]:=é]){0,12}"#) {
        for (client, name, entry) in [
            (trusting(), "x-forwarded-for", "203.0.113.7:5001"),
            (trusting().forwarded(), "forwarded", "for=\"203.0.113.7:5001\";proto=https"),
        ] {
            let line = format!("{left}, {entry}");
            prop_assert_eq!(resolve(&client, PROXY, name, &[&line]), "203.0.113.7");
        }
    }
}
