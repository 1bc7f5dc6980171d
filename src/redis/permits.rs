//! The permits of live grants, whose leases are renewed.

use super::client::{Client, Origin};
use super::job::Part;
use super::rows::Change;
use crate::decide::{Account, CompiledPolicy};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

/// So many renewals are on their way at once, which is all that a request can find ahead of it.
const WAVE: usize = 256;

#[derive(Clone)]
struct Permit {
    compiled: Arc<CompiledPolicy>,
    part: Part,
}

/// By the id of their grant.
#[derive(Default)]
pub(super) struct Permits(Mutex<HashMap<Arc<str>, Vec<Permit>, ahash::RandomState>>);

impl Permits {
    pub(super) fn hold(&self, grant: &Arc<str>, compiled: &Arc<CompiledPolicy>, part: Part) {
        let permit = Permit { compiled: Arc::clone(compiled), part };
        self.0.lock().entry(Arc::clone(grant)).or_default().push(permit);
    }

    pub(super) fn forget(&self, grant: &str) {
        self.0.lock().remove(grant);
    }

    /// A renewal that fails is made up for by the next.
    pub(super) async fn renew(&self, client: &Client) {
        let mut all = Vec::new();
        for (grant, permits) in self.0.lock().iter() {
            all.extend(permits.iter().map(|permit| (Arc::clone(grant), permit.clone())));
        }
        // Rows of one key that follow each other share a call in a Cluster too.
        // The order is the same each time, so no permit waits for two rounds.
        let hasher = self.0.lock().hasher().clone();
        all.sort_by_cached_key(|(_, permit)| {
            hasher.hash_one(permit.part.owner.map(|owner| owner.key))
        });
        for wave in all.chunks(WAVE) {
            let renew = |(grant, Permit { compiled, part }): &(Arc<str>, Permit)| {
                let origin = Origin { compiled, account: Account::default(), grant };
                client.change(origin, part, Change::Renew)
            };
            _ = client.confirm(wave.iter().map(renew).collect::<Vec<_>>()).await;
        }
    }
}
