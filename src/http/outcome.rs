//! A decision, and the figures that a response tells of it.

use crate::denied::{Denied, Reason};
use crate::limit::Kind;
use crate::policy::Spec;
use crate::policy::http::{HttpSpec, Report, RetryAfter};
use crate::report::UsageRef;
use crate::status::Status;
use std::iter::once;

pub(super) const SECOND: u64 = 1_000_000_000;

pub(super) struct Outcome<'a> {
    pub(super) usage: UsageRef<'a>,
    pub(super) denied: Option<&'a Denied>,
    pub(super) request_id: Option<&'a str>,
    /// The place of the limit that denied, unless a reload has just removed it.
    pub(super) denier: Option<usize>,
    /// The limit that `X-RateLimit-*` describe.
    pub(super) reported: Option<&'a Status>,
}

impl<'a> Outcome<'a> {
    #[inline(always)]
    pub(super) fn new(
        usage: UsageRef<'a>,
        denied: Option<&'a Denied>,
        request_id: Option<&'a str>,
    ) -> Self {
        let denier = denied.and_then(Denied::limit).and_then(|name| usage.terms.limit(name).ok());
        let outcome = Self { usage, denied, request_id, denier, reported: None };
        let mut resetting = outcome.enforced().filter(|status| status.gauge.reset.is_some());
        let reported = match outcome.settings().report {
            Report::First => resetting.next(),
            Report::Tightest => {
                resetting.min_by_key(|status| (Some(status.index) != denier, status.remaining()))
            }
        };
        Self { reported, ..outcome }
    }

    pub(super) fn settings(&self) -> &'a HttpSpec {
        &self.usage.terms.http
    }

    pub(super) fn spec(&self, limit: usize) -> &'a Spec {
        &self.usage.terms.limits[limit]
    }

    pub(super) fn denying_spec(&self) -> Option<&'a Spec> {
        self.denier.map(|limit| self.spec(limit))
    }

    /// The limits that a caller can run into.
    pub(super) fn enforced(&self) -> impl Iterator<Item = &'a Status> + use<'a> {
        let limits = &self.usage.terms.limits;
        self.usage
            .statuses
            .iter()
            .filter(|status| status.max().is_some() && !limits[status.index].shadow)
    }

    /// The limit that denied, and then the others that are used up.
    pub(super) fn violated(&self) -> Vec<&'static str> {
        let Some(denier) = self.denied.and_then(Denied::limit) else { return Vec::new() };
        let used_up = self.enforced().filter(|status| status.remaining() == Some(0));
        once(denier).chain(used_up.map(Status::name).filter(|&name| name != denier)).collect()
    }

    /// Nanoseconds until the request passes, where time alone helps.
    fn wait(&self) -> Option<u64> {
        Some(self.denied?.retry_after()?.as_nanos().try_into().unwrap_or(u64::MAX))
    }

    /// The wait, if it is this limit's doing.
    pub(super) fn wait_for(&self, status: &Status) -> Option<u64> {
        self.wait().filter(|_| Some(status.index) == self.denier)
    }

    /// Nanoseconds until a limit resets, and no fewer than the wait that it imposed.
    pub(super) fn reset_after(&self, status: &Status) -> Option<u64> {
        // The wait was measured just before this reading, so one that ends with the reset looks a
        // little longer, and would round a reset at midnight up to 00:00:01. A wait truly outlasts
        // the reset for a sliding counter, and for an override that has yet to end.
        const READING_DELAY: u64 = SECOND / 10;
        let reset = status.gauge.reset.unwrap_or(0);
        let wait = self.wait_for(status).filter(|&wait| {
            status.kind == Kind::SlidingCounter || wait.saturating_sub(reset) > READING_DELAY
        });
        status.gauge.reset.max(wait)
    }

    /// The same, as nanoseconds since the Unix epoch.
    pub(super) fn reset_at(&self, status: &Status) -> Option<u64> {
        Some(status.wall.saturating_add(self.reset_after(status)?))
    }

    /// The seconds of `Retry-After`.
    #[inline]
    pub(super) fn retry_after(&self) -> Option<u64> {
        let (reason, shape) = (self.denied?.reason(), self.denying_spec().map(|spec| &spec.shape));
        match reason {
            Reason::RetryAfter(_) => {
                let window = match self.settings().retry_after {
                    RetryAfter::Window => shape.and_then(|shape| shape.window()),
                    RetryAfter::Exact => None,
                };
                Some(self.wait().max(window)?.div_ceil(SECOND).max(1))
            }
            Reason::WhenFreed => (self.denied?.kind == Some(Kind::Concurrency)).then_some(1),
            Reason::QueueFull | Reason::Unavailable => Some(1),
            Reason::Never
            | Reason::TableFull
            | Reason::SubjectMissing(_)
            | Reason::AmbiguousPath => None,
        }
    }
}
