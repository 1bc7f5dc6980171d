//! Readers, writers and streams at a rate.

use crate::executor::Tasks;
use crate::{MS, TICK, limiter};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use ratewell::{Denied, Limit, Limiter, ManualClock, Reason};
use std::io;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const MB: usize = 1_000_000;
const SECOND: Duration = Duration::from_secs(1);

fn data(length: usize) -> Vec<u8> {
    let mut data = Vec::from_iter(0..251).repeat(length / 251 + 1);
    data.truncate(length);
    data
}

/// The milliseconds after which each task had ended, with the clock moving 10 at a time.
fn timed(clock: &ManualClock, tasks: &mut Tasks<'_, ()>, count: usize) -> Vec<u32> {
    let mut ends = Vec::new();
    for now in (0..30_000).step_by(10) {
        ends.extend(tasks.run().iter().map(|_| now));
        if ends.len() == count {
            return ends;
        }
        clock.advance(10 * MS);
    }
    panic!("only {ends:?} ended");
}

fn millis(clock: &ManualClock, work: impl Future<Output = ()> + Send) -> u32 {
    let mut tasks = Tasks::default();
    tasks.spawn(work);
    timed(clock, &mut tasks, 1)[0]
}

async fn read(limiter: &Limiter, data: &[u8]) {
    let mut read = Vec::new();
    limiter.throttle("a", data).read_to_end(&mut read).await.unwrap();
    assert!(read == data);
}

async fn write(limiter: &Limiter, data: &[u8]) {
    let mut writer = limiter.throttle("a", Vec::new());
    writer.write_all(data).await.unwrap();
    writer.shutdown().await.unwrap();
    assert!(writer.into_inner() == data);
}

async fn pass_chunks(limiter: &Limiter, data: &[u8], size: usize) {
    let chunks = stream::iter(data.chunks(size)).map(io::Result::Ok);
    let passed: Vec<_> = limiter.throttle_stream("a", chunks).try_collect().await.unwrap();
    assert!(passed.concat() == data);
}

#[test]
fn ten_megabytes_at_one_a_second_take_ten_seconds_less_the_burst() {
    let data = data(10 * MB);
    for (limit, expected) in [
        (Limit::gcra(MB as u64, SECOND).burst(50_000), 9_950),
        // Five pieces fall due in each step of the clock.
        (Limit::gcra(MB as u64, SECOND).burst(4_000), 10_000),
        (Limit::gcra(MB as u64, SECOND), 9_000),
        (Limit::fixed(MB as u64, SECOND), 9_000),
        (Limit::sliding_log(MB as u64, SECOND), 9_000),
    ] {
        let (limiter, clock) = limiter([limit, Limit::daily(u64::from(u32::MAX))]);
        for way in 0..4 {
            let took = match way {
                0 => millis(&clock, read(&limiter, &data)),
                1 => millis(&clock, write(&limiter, &data)),
                2 => millis(&clock, pass_chunks(&limiter, &data, 30_001)),
                _ => millis(&clock, pass_chunks(&limiter, &data, 10 * MB)),
            };
            assert_eq!((way, took, limiter.usage("a")[1].used()), (way, expected, 10 * MB as u64));
            limiter.reset_key("a");
            clock.advance(Duration::from_millis(20_000 - u64::from(took)));
        }
    }
}

#[test]
fn transfers_of_one_key_share_its_rate_evenly() {
    let (limiter, clock) = limiter([Limit::gcra(MB as u64, SECOND).burst(20_000)]);
    let (data, mut tasks) = (data(MB), Tasks::default());
    (0..4).for_each(|_| tasks.spawn(write(&limiter, &data)));
    let ends = timed(&clock, &mut tasks, 4);
    assert!(ends[0] >= 3_850 && ends[3] == 3_980, "{ends:?}");
}

#[test]
fn a_max_that_is_lowered_midway_slows_a_transfer_and_does_not_end_it() {
    let (limiter, clock) = limiter([Limit::gcra(1_000, SECOND).named("bytes"), Limit::size(700)]);
    let (data, mut tasks) = (data(1_500), Tasks::default());
    tasks.spawn(write(&limiter, &data));
    assert_eq!(tasks.run(), []);
    limiter.set_override("bytes", "a", 100, None).unwrap();
    assert_eq!(timed(&clock, &mut tasks, 1), [14_000]);
}

#[tokio::test]
async fn errors_come_through_as_io_errors() {
    let (closed, _) = limiter([Limit::gcra(0, SECOND)]);
    let error = closed.throttle("a", Vec::new()).write(b"x").await.unwrap_err();
    assert_eq!(error.downcast::<Denied>().unwrap().reason(), Reason::Never);

    let chunks = stream::iter([Ok(""), Ok("x"), Err(io::Error::from(io::ErrorKind::TimedOut))]);
    let passed = closed.throttle_stream("a", chunks).map_err(|error| error.kind());
    assert_eq!(
        passed.collect::<Vec<_>>().await,
        [Ok(""), Err(io::ErrorKind::Other), Err(io::ErrorKind::TimedOut)]
    );
}

#[tokio::test]
async fn a_cancelled_read_holds_up_nobody_and_loses_no_bytes() {
    let limiter = Limiter::new([Limit::gcra(1, MS).burst(2)]).unwrap();
    limiter.pause("a", TICK);
    let mut reader = limiter.throttle("a", &b"kept"[..]);
    let mut kept = Vec::new();
    reader.read_buf(&mut kept).now_or_never();
    tokio::time::timeout(60 * SECOND, write(&limiter, b"others pass")).await.unwrap();
    reader.read_to_end(&mut kept).await.unwrap();
    assert_eq!(kept, b"kept");
}

#[tokio::test]
async fn a_socket_is_paced_on_the_real_clock() {
    let limiter =
        Limiter::new([Limit::gcra(MB as u64, SECOND).burst(10_000), Limit::stock(100_000)]);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let socket = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let (mut socket, start) = (limiter.unwrap().throttle("a", socket), std::time::Instant::now());
    tokio::spawn(async move { socket.write_all(&data(100_000)).await.unwrap() });
    let mut received = Vec::new();
    listener.accept().await.unwrap().0.read_to_end(&mut received).await.unwrap();
    assert!(received == data(100_000) && start.elapsed() >= 89 * MS);
}
