use crate::{VERSION_1, clock_at, policy};
use ratewell::{Engine, Error, ErrorKind, Options};

fn refusal(bytes: &[u8]) -> Error {
    let error = Engine::restore(policy(), Options::new().clock(clock_at(72)), bytes).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Snapshot, "{error}");
    error
}

/// A file whose checksums are right.
fn framed(contents: &[u8]) -> Vec<u8> {
    let (mut file, mut checksum) = (VERSION_1[..12].to_vec(), crc32fast::Hasher::new());
    checksum.update(&file);
    for frame in [contents, &[]] {
        let frame = [&(frame.len() as u32).to_le_bytes(), frame].concat();
        checksum.update(&frame);
        file.extend(frame.into_iter().chain(checksum.clone().finalize().to_le_bytes()));
    }
    file
}

#[test]
fn every_truncation_and_every_flipped_bit_is_refused() {
    for place in 0..VERSION_1.len() {
        assert_eq!(refusal(&VERSION_1[..place]).to_string(), "the snapshot is truncated");
        let mut flipped = VERSION_1.to_vec();
        flipped[place] ^= 1 << (place % 8);
        refusal(&flipped);
    }
}

#[test]
fn a_newer_file_and_another_file_say_so() {
    let newer = [&VERSION_1[..8], &[3], &VERSION_1[9..]].concat();
    assert!(
        refusal(&newer).to_string().contains("format version 3, and this release reads 1 to 2")
    );
    assert_eq!(refusal(b"[limits.daily]").to_string(), "this is not a ratewell snapshot");
}

#[test]
fn a_false_length_allocates_little() {
    let huge = [0xff, 0xff, 0xff, 0xff, 0x0f];
    let log_table = b"\0\0\0\x01\x03key\x01\0\x01x\x01y\0\0\x02a\x03\0";
    for bytes in [
        [&VERSION_1[..12], &[0xff; 4]].concat(),
        framed(&[&[0], &huge[..]].concat()),
        framed(&[log_table, &huge[..]].concat()),
    ] {
        let allocated = allocation_counter::measure(|| drop(refusal(&bytes)));
        assert!(allocated.bytes_max < 1 << 20, "{allocated:?}");
    }
}
