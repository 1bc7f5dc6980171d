use crate::{HOUR, PATIENT, TICK, limiter};
use ratewell::{Limit, Limiter, Reason, Wait};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

#[test]
fn of_ten_threads_three_pass_five_queue_and_two_fail() {
    let (limiter, clock) = limiter([Limit::gcra(1, TICK).burst(3)]);
    let (start, (report, reports)) = (clock.now(), mpsc::channel());
    thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| {
                let reason = limiter
                    .blocking_wait("a", PATIENT.queue(5))
                    .err()
                    .map(|denied| denied.reason());
                report.send((reason, clock.now())).unwrap();
            });
        }
        let at_once: Vec<_> = reports.iter().take(5).map(|(reason, _)| reason).collect();
        let count = |wanted| at_once.iter().filter(|&&reason| reason == wanted).count();
        assert_eq!((count(None), count(Some(Reason::QueueFull))), (3, 2));
        for tick in 1..=5 {
            clock.advance(TICK);
            assert_eq!(reports.recv().unwrap(), (None, start + tick * TICK));
        }
    });
}

/// A wake-up that is lost leaves a thread asleep until its deadline, and it is then denied.
#[test]
fn no_returned_permit_goes_unnoticed() {
    let limiter = Limiter::new([Limit::concurrent(2)]).unwrap();
    let inside = AtomicUsize::new(0);
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                for _ in 0..2_000 {
                    let _grant =
                        limiter.blocking_wait("a", Wait::up_to(Duration::from_secs(60))).unwrap();
                    assert!(inside.fetch_add(1, SeqCst) < 2);
                    thread::yield_now();
                    inside.fetch_sub(1, SeqCst);
                }
            });
        }
    });
    assert_eq!(limiter.usage("a")[0].used(), 0);
}

#[tokio::test]
async fn threads_and_tasks_sleep_on_the_real_clock() {
    let limiter =
        Limiter::new([Limit::interval(Duration::from_millis(2)), Limit::stock(20)]).unwrap();
    for _ in 0..10 {
        drop(limiter.blocking_wait((), Wait::up_to(HOUR)).unwrap());
        drop(limiter.wait((), Wait::up_to(HOUR)).await.unwrap());
    }
    let brief = Wait::up_to(Duration::from_millis(5));
    assert_eq!(limiter.blocking_wait((), brief).unwrap_err().reason(), Reason::WhenFreed);
    assert_eq!(limiter.wait((), brief).await.unwrap_err().reason(), Reason::WhenFreed);
}
