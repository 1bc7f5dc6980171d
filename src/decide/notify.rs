//! What follows a decision: its count, its event and its alerts. None of it is in the retry loop.

use super::alert::Alert;
use super::charge::Charge;
use super::compiled::{CompiledBucket, CompiledLimit, CompiledPolicy, Step, bits};
use super::in_force::{Account, InForce};
use crate::algorithm::{Now, Refusal};
use crate::denied::Denied;
use crate::events::{self, Topic};
use crate::key::KeyBuf;
use crate::status::{Gauge, Status};
use crate::store::Gone;

impl CompiledPolicy {
    #[inline]
    pub(super) fn count_admitted(&self, bucket: &CompiledBucket, charge: &Charge) {
        self.count_admitted_by(bucket, charge, |step| {
            let (account, now) = (self.account(charge), self.shared.timer.now());
            let test = |in_force: InForce<'_>| in_force.test(now, charge.cost_of(step));
            self.inspect(&step.limit, account, charge.key_of(step)?, now, test)
        });
    }

    /// `refusal_by` is asked why a shadow limit would have denied, if anybody listens.
    #[inline]
    pub(crate) fn count_admitted_by(
        &self,
        bucket: &CompiledBucket,
        charge: &Charge,
        refusal_by: impl Fn(&Step) -> Option<Refusal>,
    ) {
        if let Some(counters) = &bucket.counters {
            counters.admitted();
        }
        if charge.shadowed != 0 {
            self.count_shadow_denials(charge, refusal_by);
        }
    }

    #[cold]
    fn count_shadow_denials(&self, charge: &Charge, refusal_by: impl Fn(&Step) -> Option<Refusal>) {
        let bucket = &self.buckets[charge.bucket];
        if let Some(counters) = &bucket.counters {
            counters.shadow_denied(bits(charge.shadowed));
        }
        for step in bucket.steps_in(charge.shadowed) {
            let wait = || self.refused(step, 0, refusal_by(step)?).retry_after();
            events::shadow_denied(wait, || self.topic(charge, Some(step)));
        }
    }

    /// Counts a denial, or sends the alerts of a charge that a grant owns.
    #[inline]
    pub(super) fn conclude(
        &self,
        charge: &Charge,
        answer: Result<(), Denied>,
    ) -> Result<(), Denied> {
        answer.inspect_err(|&denied| self.count_denied(charge, denied))?;
        self.send_alerts(charge, charge.alerting);
        Ok(())
    }

    /// A denial is counted apart from its check, since a caller who waits checks many times.
    pub(crate) fn count_denied(&self, charge: &Charge, denied: Denied) {
        let bucket = &self.buckets[charge.bucket];
        let index = || bucket.steps.iter().position(|step| Some(step.name) == denied.name());
        if let Some(counters) = &bucket.counters {
            counters.denied(index());
        }
        events::denied(denied, || self.topic(charge, index().map(|index| &bucket.steps[index])));
    }

    pub(super) fn count_table_full(&self, charge: &Charge) {
        if let Some(counters) = &self.buckets[charge.bucket].counters {
            counters.table_full();
        }
        events::table_full(|| self.topic(charge, None));
    }

    fn topic(&self, charge: &Charge, step: Option<&Step>) -> Topic {
        let shown =
            |step: &Step| Some(self.shown(self.spec(&step.limit).subject, *charge.key_of(step)?));
        Topic {
            bucket: self.terms().buckets[charge.bucket].name,
            plan: self.terms().plans[charge.plan],
            limit: step.map(|step| step.name),
            key: step.and_then(shown),
        }
    }

    /// Follows a change to these steps' usage. The callback may panic, so a grant must own the
    /// charge by now, and all else must be done.
    pub(crate) fn send_alerts(&self, charge: &Charge, steps: u64) {
        if steps != 0 && self.shared.options.alerts.is_some() {
            let (bucket, account) = (&self.buckets[charge.bucket], self.account(charge));
            for step in bucket.steps_in(steps) {
                charge.key_of(step).inspect(|key| self.review(&step.limit, account, key));
            }
        }
    }

    /// Comes before a charge that may reach an alert.
    #[inline]
    pub(super) fn rearm(&self, in_force: InForce<'_>) -> Result<(), Gone> {
        let Some(alerts) = &self.shared.options.alerts else { return Ok(()) };
        in_force.state.rearm(|gauge| alerts.passed(gauge))
    }

    /// Sends the alerts that are due to one key in one limit, and rearms those of stock.
    pub(super) fn review(&self, limit: &CompiledLimit, account: Account, key: &KeyBuf) {
        let (Some(alerts), Some(location)) = (&self.shared.options.alerts, &limit.location) else {
            return;
        };
        let Some(record) = location.store.find(key) else { return };
        let now = self.shared.timer.now();
        let marked = self.in_force(limit, account, (key, record), now, |in_force| {
            in_force.state.mark(now, |gauge| alerts.passed(gauge))
        });
        let Ok(Some((due, gauge))) = marked else { return };
        for &percent in due.filter_map(|mark| alerts.percents.get(usize::from(mark))) {
            let key = self.shown(self.spec(limit).subject, *key);
            (alerts.notify)(&Alert { key, percent, status: self.status(limit, gauge, 0, now) });
        }
    }

    /// The status of a limit that is closed for so many nanoseconds more, or 0.
    #[inline]
    pub(crate) fn status(
        &self,
        limit: &CompiledLimit,
        gauge: Gauge,
        closed_for: u64,
        now: Now,
    ) -> Status {
        let spec = self.spec(limit);
        Status {
            name: spec.name,
            kind: spec.shape.kind(),
            index: limit.index,
            gauge: Gauge { reset: gauge.reset.map(|reset| reset.max(closed_for)), ..gauge },
            closed: closed_for > 0,
            wall: now.wall,
        }
    }
}
