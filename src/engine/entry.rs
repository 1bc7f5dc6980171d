//! An engine's way into a bucket's lane, or else through the whole ledger.

use super::Engine;
use crate::denied::Denied;
use crate::ledger::{Brief, Grant, Hold, Outcome, Request, Tab, Trip};

impl Engine {
    pub(super) fn enter(&self, request: &Request<'_>) -> Result<Grant<'_>, Denied> {
        let ledger = self.ledger();
        let routed = ledger.route(request);
        'lane: {
            let Some(lane) = &ledger.programs[routed.bucket].lane else { break 'lane };
            let (Some(cost @ 1..), Some(key)) =
                (request.only_cost(&routed), request.key_of(lane.subject))
            else {
                break 'lane;
            };
            let (key, store) = (key.to_buf(), &*lane.store);
            let Some(record) = store.find_quickly(&key) else {
                break 'lane;
            };

            let (named, now) = (ledger.plan_of(request.plan), lane.now());
            let Some(plan) = lane.plan_for(&ledger, named, &key, record, now.wall) else {
                break 'lane;
            };
            let trip = Trip { record, plan, cost };
            match lane.travel(&trip, &now) {
                Outcome::Admitted(charge) => {
                    let (mark, brief) = (lane.mark, Brief::new(key, lane.mark, &trip, &charge));
                    return Ok(Grant::brief(Hold::Guard(ledger), mark, brief));
                }
                Outcome::Denied(denied) => return Err(denied),
                Outcome::Left => ledger.shared.signal.freed(Some(&key)),
            }
        }
        let mut tab = Tab::default();
        ledger.check_routed(request, routed, &mut tab)?;
        Ok(Grant::admitted(Hold::Guard(ledger), tab))
    }
}
