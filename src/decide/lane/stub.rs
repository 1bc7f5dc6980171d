//! What a response's headers need of a request whose charges can no longer change.

use super::Brief;
use crate::decide::{CompiledPolicy, UsageRef};
use crate::key::KeyBuf;
use crate::name::NameId;
use crate::store::PASS_STEPS;
use smallvec::SmallVec;
use std::sync::Arc;

/// Who made a request in a lane, and on what terms. Unlike a grant, it is cheap to move.
pub(crate) struct Stub {
    compiled: Arc<CompiledPolicy>,
    key: KeyBuf,
    bucket: u32,
    plan: u32,
}

impl Brief {
    #[inline(always)]
    pub(crate) fn stub(&self, compiled: &Arc<CompiledPolicy>) -> Option<Stub> {
        let (key, bucket, plan) = (self.key.apart(), self.bucket, self.plan);
        let is_final = compiled.buckets[bucket as usize].returned_on_failure
            | compiled.buckets[bucket as usize].returned_on_success
            == 0;
        is_final.then(|| Stub { compiled: Arc::clone(compiled), key, bucket, plan })
    }
}

impl Stub {
    /// Lends where the key stands now. It allocates nothing.
    #[inline]
    pub(crate) fn with_standing(&self, read: impl FnOnce(UsageRef<'_>)) {
        let (compiled, bucket, plan) = (&*self.compiled, self.bucket as usize, self.plan as usize);
        let (now, mut statuses) = (compiled.shared.timer.now(), SmallVec::<[_; PASS_STEPS]>::new());
        for step in
            compiled.buckets[bucket].steps.iter().filter(|step| step.unit == NameId::REQUESTS)
        {
            if let Some(status) = compiled.status_of(&step.limit, plan, &self.key, now) {
                statuses.push(status);
            }
        }
        read(UsageRef { terms: compiled.terms(), bucket: Some(bucket), plan, statuses: &statuses });
    }
}
