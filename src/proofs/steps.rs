//! What one thread does step by step: how many it takes, and what a stall between two can do.

use super::{MINUTE, limiter, used};
use crate::Limit;
use crate::sync::{Step, stepping};
use std::cell::Cell;
use std::rc::Rc;
use std::thread;
use std::time::Duration;

#[test]
fn a_long_log_under_a_small_max_denies_in_the_steps_of_a_short_one() {
    let steps_with = |entries: u64| {
        let (limiter, clock) = limiter(&[Limit::sliding_log(entries, MINUTE).named("log")], 9);
        for _ in 0..entries {
            drop(limiter.check(0).unwrap());
            clock.advance(Duration::from_micros(1));
        }
        limiter.set_override("log", 0, 10, None).unwrap();
        let steps = Rc::new(Cell::new(0));
        let counter = Rc::clone(&steps);
        let denied = stepping(move |_| counter.set(counter.get() + 1), || limiter.check(0));
        assert_eq!(denied.unwrap_err().retry_after(), Some(MINUTE - Duration::from_micros(10)));
        steps.get()
    };
    assert_eq!(steps_with(100_000), steps_with(100));
}

/// While a check stalls, its key is used up, goes idle and is reclaimed. If the check is then
/// admitted as of its old reading, its charge has already expired, and the key gets one too many.
#[test]
fn a_stalled_check_is_not_admitted_in_the_past() {
    let limits = [Limit::sliding_log(1, MINUTE), Limit::gcra(1, MINUTE), Limit::fixed(1, MINUTE)];
    for (limit, is_known) in limits.iter().flat_map(|limit| [(limit, true), (limit, false)]) {
        let stalls_at = |&stall_at: &usize| {
            // A new key's check holds the room for one more.
            let (limiter, clock) =
                limiter(std::slice::from_ref(limit), if is_known { 1 } else { 2 });
            if is_known {
                drop(limiter.check(1).unwrap());
            }
            let has_stalled = Rc::new(Cell::new(false));
            let (other, stalled) = (limiter.clone(), Rc::clone(&has_stalled));
            let (mut steps, mut has_locked) = (0.., false);
            let hook = move |step| {
                // With a lock held, it would keep the other thread from reclaiming.
                if steps.next() == Some(stall_at) && !has_locked {
                    let meanwhile = || {
                        drop(other.check(1));
                        clock.advance(MINUTE);
                        other.check(2).unwrap().refund();
                    };
                    thread::scope(|scope| scope.spawn(meanwhile).join().unwrap());
                    stalled.set(true);
                }
                has_locked |= step == Step::Lock;
            };
            let is_admitted = stepping(hook, || limiter.check(1).is_ok());
            if has_stalled.get() {
                assert_eq!(used(&limiter, 1), [u64::from(is_admitted)], "{limit:?} {stall_at}");
            }
            has_stalled.get()
        };
        assert!((0..).take_while(stalls_at).count() > 3, "{limit:?}");
    }
}
