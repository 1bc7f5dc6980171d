//! The least max at which a `gcra` limit admits all of one caller's requests.
//!
//! With a burst equal to its max, the limit admits `max * (1 + span / window)` units in any span.
//! So the max must reach the steepest slope from a point (time, total before a request) to the
//! point (now + window, total now). Only the lower convex hull of those points can give it.

use std::collections::VecDeque;

#[derive(Default)]
pub(super) struct Rate {
    hull: VecDeque<Point>,
    needed: u64,
}

#[derive(Clone, Copy)]
struct Point {
    nanos: u64,
    total: u64,
}

impl Rate {
    /// Adds a request that took the caller's total from `before` to `after`, and gives the max
    /// that it and all before it need.
    pub(super) fn add(&mut self, now: u64, before: u64, after: u64, window: u64) -> u64 {
        let point = Point { nanos: now, total: before };
        while let Some(&last) = self.hull.back()
            && (last.total >= before || self.is_above_the_way_to(point))
        {
            self.hull.pop_back();
        }
        if self.hull.back().is_none_or(|last| last.nanos < now) {
            // Most callers never have more than a point or two.
            self.hull.reserve_exact(1);
            self.hull.push_back(point);
        }

        let end = Point { nanos: now + window, total: after };
        // A point that loses now could later win only with a slope less than this one.
        while self.hull.len() > 1 && !is_steeper(self.hull[0], self.hull[1], end) {
            self.hull.pop_front();
        }
        let start = self.hull[0];
        let units = u128::from(after.saturating_sub(start.total));
        let slope = (units * u128::from(window)).div_ceil((end.nanos - start.nanos).into());
        self.needed = self.needed.max(slope as u64);
        self.needed
    }

    /// Whether the hull's last point is no corner once `point` follows it.
    fn is_above_the_way_to(&self, point: Point) -> bool {
        let len = self.hull.len();
        len > 1 && !is_steeper(self.hull[len - 1], self.hull[len - 2], point)
    }
}

/// Whether the way from `a` to `end` is steeper than the way from `b`.
fn is_steeper(a: Point, b: Point, end: Point) -> bool {
    let rise = |from: Point| u128::from(end.total.saturating_sub(from.total));
    let run = |from: Point| u128::from(end.nanos - from.nanos);
    rise(a) * run(b) > rise(b) * run(a)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn it_is_the_least_max_that_a_token_bucket_needs(
            requests in vec((prop_oneof![Just(0), 0..9_u64, 0..300_u64], 1..20_u64), 1..60),
        ) {
            const WINDOW: u64 = 100;
            let admits = |max: u64| {
                let mut level = 0_u64;
                requests.iter().all(|&(gap, cost)| {
                    level = level.saturating_sub(gap * max) + cost * WINDOW;
                    level <= max * WINDOW
                })
            };
            let (mut rate, mut now, mut total) = (Rate::default(), 0, 0);
            for &(gap, cost) in &requests {
                (now, total) = (now + gap, total + cost);
                rate.add(now, total - cost, total, WINDOW);
            }
            prop_assert!(admits(rate.needed) && !admits(rate.needed - 1));
        }
    }
}
