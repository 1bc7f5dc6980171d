//! What a response's headers need of a request whose charges can no longer change.

use super::Brief;
use crate::key::KeyBuf;
use crate::ledger::{Ledger, Standing};
use crate::name::NameId;
use crate::store::PASS_STEPS;
use smallvec::SmallVec;
use std::sync::Arc;

/// Who made a request in a lane, and on what terms. Unlike a grant, it is cheap to move.
pub(crate) struct Stub {
    ledger: Arc<Ledger>,
    key: KeyBuf,
    bucket: u32,
    plan: u32,
}

impl Brief {
    #[inline(always)]
    pub(crate) fn stub(&self, ledger: &Arc<Ledger>) -> Option<Stub> {
        let (key, bucket, plan) = (self.key.apart(), self.bucket, self.plan);
        let is_final = ledger.programs[bucket as usize].returned_on_failure == 0;
        is_final.then(|| Stub { ledger: Arc::clone(ledger), key, bucket, plan })
    }
}

impl Stub {
    /// Lends where the key stands now. It allocates nothing.
    #[inline]
    pub(crate) fn with_standing(&self, read: impl FnOnce(Standing<'_>)) {
        let (ledger, bucket, plan) = (&*self.ledger, self.bucket as usize, self.plan as usize);
        let (now, mut statuses) = (ledger.shared.timer.now(), SmallVec::<[_; PASS_STEPS]>::new());
        for step in
            ledger.programs[bucket].steps.iter().filter(|step| step.unit == NameId::REQUESTS)
        {
            if let Some(status) = ledger.status_of(&step.meter, plan, &self.key, now) {
                statuses.push(status);
            }
        }
        read(Standing { terms: ledger.terms(), bucket: Some(bucket), plan, statuses: &statuses });
    }
}
