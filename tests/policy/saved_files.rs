//! However an editor saved a file, it gives the same policy.

use crate::{PAGES, assert_says, page_text, read};
use ratewell::Policy;

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            all.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            all.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            all.push(text.into_bytes());
        }
    }
    all
}

#[test]
fn marks_encodings_and_line_endings_change_nothing() {
    let beyond_ascii = "[limits.a]\nkind = 'stock'\nmax = 1\nlabel = '''é\n🦀'''".to_owned();
    for text in PAGES.map(page_text).into_iter().chain([beyond_ascii]) {
        let clean = read(&text);
        for bytes in encodings(&text) {
            assert_eq!(Policy::from_bytes(&bytes).unwrap(), clean);
        }
    }
}

#[test]
fn lines_are_counted_alike_in_every_encoding() {
    for bytes in encodings("# é\n\n[limits.a]\nkind = 'none'") {
        assert_eq!(Policy::from_bytes(&bytes).unwrap_err().line(), Some(4));
    }
}

#[test]
fn other_encodings_are_refused_at_the_first_bad_byte() {
    let latin1 = &b"\n\n# caf\xE9\n"[..];
    let cut_short = b"\xFF\xFE\n\0#";
    let lone_surrogate = b"\xFF\xFE\n\0\0\xD8#\0";
    let utf32 = b"\xFF\xFE\0\0#\0\0\0";
    for (bytes, line) in [(latin1, 3), (cut_short, 2), (lone_surrogate, 2), (utf32, 1)] {
        let words = format!("line {line}: this is neither UTF-8 nor UTF-16");
        assert_says(&Policy::from_bytes(bytes).unwrap_err(), &words);
    }
}

#[test]
fn keywords_and_references_ignore_letter_case() {
    let clean = r#"
        plans = ["free", "Pro"]
        secret = ["key"]
        limits.a = { kind = "calendar", period = "day", max = { free = 1, Pro = "unlimited" } }
        limits.b = { like = "a", per = "global", count = "success" }
        buckets.default = ["a", "b"]
        routes = [{ match = ["GET /a"], bucket = "default", cost.requests = 2 }]
        http = { style = ["ietf"], report = "first", denials = [{ limits = ["b"] }] }"#;
    let shouted = r#"
        PLANS = ["free", "Pro"]
        Secret = ["KEY"]
        Limits.a = { KIND = "Calendar", Period = "DAY", max = { FREE = 1, pro = "Unlimited" }, per = "KEY", unit = "Requests" }
        Limits.b = { Like = "A", per = "Global", count = " SUCCESS " }
        BUCKETS.default = ["A", "B"]
        Routes = [{ Match = ["get /a"], bucket = "Default", cost.REQUESTS = 2 }]
        HTTP = { style = ["IETF"], report = "First", denials = [{ limits = ["B"] }] }"#;
    assert_eq!(read(shouted), read(clean));
    assert_eq!(read(shouted).to_string(), read(clean).to_string());
}
