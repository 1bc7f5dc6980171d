//! Telling the application that a key nears a limit.

use super::{CompiledLimit, CompiledPolicy};
use crate::algorithm::Now;
use crate::bounds::UNLIMITED;
use crate::key::KeyBuf;
use crate::status::{Gauge, Status};
use crate::store::Claim;
use std::fmt;
use std::sync::Arc;

/// A key has reached a share of a limit. See [`Options::alerts`](crate::Options::alerts).
#[derive(Clone, Debug)]
pub struct Alert {
    key: KeyBuf,
    percent: u8,
    status: Status,
}

impl Alert {
    /// The key, as a digest if it is secret.
    pub fn key(&self) -> &KeyBuf {
        &self.key
    }

    /// The threshold that was reached.
    pub fn percent(&self) -> u8 {
        self.percent
    }

    /// The limit, and where the key stands against it.
    pub fn status(&self) -> &Status {
        &self.status
    }
}

#[derive(Clone)]
pub(crate) struct Alerts {
    /// Ascending.
    pub(crate) percents: Vec<u8>,
    pub(crate) notify: Arc<dyn Fn(&Alert) + Send + Sync>,
}

impl Alerts {
    fn passed(&self, Gauge { max, used, .. }: Gauge) -> u8 {
        let reached =
            |&&percent: &&u8| u128::from(used) * 100 >= u128::from(max) * u128::from(percent);
        if used == 0 || max == UNLIMITED {
            0
        } else {
            self.percents.iter().take_while(reached).count() as u8
        }
    }
}

impl fmt::Debug for Alerts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.percents.fmt(f)
    }
}

impl CompiledPolicy {
    /// Like `review`, but reads the clock only if there are alerts to send.
    pub(super) fn review_now(&self, meter: &CompiledLimit, plan: usize, key: &KeyBuf) {
        if self.shared.options.alerts.is_some() {
            self.review(meter, plan, key, self.shared.timer.now());
        }
    }

    /// Follows a change to a key's usage: sends the alerts that are due, and rearms those of stock.
    pub(super) fn review(&self, meter: &CompiledLimit, plan: usize, key: &KeyBuf, now: Now) {
        let (Some(alerts), Some(site)) = (&self.shared.options.alerts, &meter.site) else { return };
        let Some(record) = site.store.find(key) else { return };
        let rule = self.rule_for(meter, plan, key, now.wall);
        let claim = Claim::idle(&rule, record.starting_at(site.column().first), site.store.rings());
        let Ok(Some((due, gauge))) =
            claim.mark(now, &self.shared.timer, |gauge| alerts.passed(gauge))
        else {
            return;
        };
        for &percent in due.filter_map(|mark| alerts.percents.get(usize::from(mark))) {
            let key = self.shown(self.spec(meter).subject, *key);
            (alerts.notify)(&Alert { key, percent, status: self.status(meter, gauge, now) });
        }
    }
}
