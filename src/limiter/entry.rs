//! A limiter's ways into its lane, one for each form of key.

use super::Limiter;
use crate::algorithm::Now;
use crate::decide::{
    Brief, Grant, Halt, Lane, LaneCharge, LaneMark, Outcome, PolicyRef, RateBrief, Trip, by_shape,
};
use crate::denied::Denied;
use crate::key::{Key, KeyBuf, Sorted, Width};
use crate::store::{Header, Probe};
use crate::sync::Backoff;

type Answer<'a> = Result<Grant<'a>, Denied>;

/// Keys that share one clock reading.
const BATCH: usize = 64;
/// A key's record starts loading so many decisions before its own, and its index entry twice as many.
const AHEAD: usize = 8;

#[derive(Clone, Copy)]
struct Batched {
    key: KeyBuf,
    cost: u64,
    probe: Probe,
}

/// The instances for one lane's shape. Each builds the grant where the caller wants it.
#[derive(Clone, Copy)]
pub(super) struct Entries {
    narrow: fn(&Limiter, u8, u64, u64) -> Answer<'_>,
    text: for<'a> fn(&'a Limiter, &[u8], u64) -> Answer<'a>,
    batched: for<'a> fn(&'a Limiter, &Batched, &Now) -> Answer<'a>,
}

impl Entries {
    pub(super) fn of(lane: Option<&Lane>) -> Self {
        let shape = lane.and_then(|lane| lane.plain_shape);
        Self {
            narrow: by_shape!(shape, Limiter::enter_narrow, |limiter, form, word, cost| limiter
                .enter_any(&KeyBuf::narrow(form, word), cost)),
            text: by_shape!(shape, Limiter::enter_text, Limiter::enter_any_text),
            batched: by_shape!(shape, Limiter::enter_batched, |limiter, batched, _| limiter
                .enter_any(&batched.key, batched.cost)),
        }
    }
}

impl Limiter {
    /// Only the plainest case is inlined into the caller: one rate, and a key of one word or none.
    #[inline(always)]
    pub(super) fn enter(&self, key: Key<'_>, cost: u64) -> Answer<'_> {
        let (form, word, width) = match key.sorted() {
            Sorted::Nothing => (KeyBuf::NOTHING.form(), 0, Width::Nothing),
            Sorted::Narrow { form, word } => (form, word, Width::Narrow),
            Sorted::Text(text) => return (self.entries.text)(self, text, cost),
            Sorted::Other(key) => return self.enter_any(&key, cost),
        };
        let key = KeyBuf::narrow(form, word);
        if let Some(lane) = self.lane.as_ref().filter(|lane| lane.is_bare_rate && cost > 0)
            && let Some(record) = lane.store.try_find(&key, width, lane.store.probe(&key, width))
            && let Some(decided) = lane.try_rate(record, width == Width::Nothing, cost)
        {
            return match decided {
                Ok((at, receipt)) => Ok(Grant::rate(
                    &self.compiled,
                    RateBrief { form, word, identity: record.identity(), cost, at, receipt },
                )),
                Err(refusal) => Err(lane.rate_denial(refusal)),
            };
        }
        if width == Width::Narrow {
            (self.entries.narrow)(self, form, word, cost)
        } else {
            self.enter_any(&KeyBuf::NOTHING, cost)
        }
    }

    fn enter_narrow<const RATES: usize, const COUNTS: usize>(
        &self,
        form: u8,
        word: u64,
        cost: u64,
    ) -> Answer<'_> {
        self.pass::<RATES, COUNTS>(KeyBuf::narrow(form, word), Width::Narrow, cost, None)
    }

    fn enter_text<const RATES: usize, const COUNTS: usize>(
        &self,
        text: &[u8],
        cost: u64,
    ) -> Answer<'_> {
        match KeyBuf::short_text(text) {
            Some(key) => self.pass::<RATES, COUNTS>(key, Width::Wide, cost, None),
            None => self.enter_any_text(text, cost),
        }
    }

    fn enter_batched<const RATES: usize, const COUNTS: usize>(
        &self,
        &Batched { key, cost, probe }: &Batched,
        now: &Now,
    ) -> Answer<'_> {
        self.pass::<RATES, COUNTS>(key, key.width(), cost, Some((probe, *now)))
    }

    /// `width` is the key's. Each way out is given as little as it can do with, since all that it
    /// is given has to be kept through the pass.
    #[inline(always)]
    fn pass<const RATES: usize, const COUNTS: usize>(
        &self,
        key: KeyBuf,
        width: Width,
        cost: u64,
        batched: Option<(Probe, Now)>,
    ) -> Answer<'_> {
        if let Some(lane) = self.lane.as_ref().filter(|_| cost > 0)
            // The clock is read while a load is on its way: a text's bytes, or else the record.
            && let early = if let Some((_, now)) = batched { Some(now) } else if width == Width::Wide { lane.try_now() } else { None }
            && (early.is_some() || width != Width::Wide)
            && let probe = if let Some((probe, _)) = batched { probe } else { lane.store.probe(&key, width) }
            && let Some((record, now)) = lane.store.try_find_and(&key, width, probe, || if early.is_some() { early } else { lane.try_now() })
        {
            let trip = Trip { record, plan: 0, cost };
            return match lane.pass::<RATES, COUNTS>(trip, now, true) {
                Ok(charge) => Ok(self.grant(LaneMark::PLAIN, key, &trip, &charge)),
                Err(Halt::Declined) => self.decline(&key.apart(), cost),
                Err(Halt::Lost { charged: 0, .. }) => self.contend(&key.apart(), cost),
                Err(Halt::Lost { charged, charge }) => {
                    self.resume(&key.apart(), cost, record.identity(), charged, charge.apart())
                }
            };
        }
        self.enter_any(&key.apart(), cost)
    }

    /// Has `decide` decide on the key's record, or goes the full way if it has none.
    #[inline(always)]
    fn on_record(
        &self,
        key: &KeyBuf,
        cost: u64,
        decide: impl FnOnce(&Lane, &Trip<'_>) -> Outcome,
    ) -> Answer<'_> {
        let Some(lane) = self.lane.as_ref().filter(|_| cost > 0) else {
            return self.check_fully(key, cost);
        };
        let Some(record) = lane.store.find(key) else { return self.check_fully(key, cost) };
        let trip = Trip { record, plan: 0, cost };
        match decide(lane, &trip) {
            Outcome::Admitted(charge) => Ok(self.grant(lane.mark, *key, &trip, &charge)),
            Outcome::Denied(denied) => Err(denied),
            Outcome::Left => {
                self.compiled.shared.signal.freed(Some(key));
                self.check_fully(key, cost)
            }
        }
    }

    #[inline(always)]
    fn grant(
        &self,
        mark: LaneMark,
        key: KeyBuf,
        trip: &Trip<'_>,
        charge: &LaneCharge,
    ) -> Grant<'_> {
        Grant::brief(PolicyRef::Borrowed(&self.compiled), mark, Brief::new(key, mark, trip, charge))
    }

    #[inline(never)]
    fn decline(&self, key: &KeyBuf, cost: u64) -> Answer<'_> {
        self.on_record(key, cost, Lane::decline)
    }

    #[cold]
    fn contend(&self, key: &KeyBuf, cost: u64) -> Answer<'_> {
        Backoff::default().pause();
        self.enter_any(key, cost)
    }

    #[cold]
    #[inline(never)]
    fn resume(
        &self,
        key: &KeyBuf,
        cost: u64,
        identity: Header,
        charged: usize,
        charge: LaneCharge,
    ) -> Answer<'_> {
        self.on_record(key, cost, |lane, trip| lane.resume(trip, identity, charged, charge))
    }

    #[inline(never)]
    fn enter_any_text(&self, text: &[u8], cost: u64) -> Answer<'_> {
        self.enter_any(&KeyBuf::new(text), cost)
    }

    #[inline(never)]
    fn enter_any(&self, key: &KeyBuf, cost: u64) -> Answer<'_> {
        self.on_record(key, cost, |lane, trip| lane.travel(trip, &lane.now()))
    }

    #[inline(never)]
    fn check_fully(&self, key: &KeyBuf, cost: u64) -> Answer<'_> {
        Grant::check(PolicyRef::Borrowed(&self.compiled), &self.request(key.into(), cost))
    }

    #[inline(always)]
    fn try_batched_rate(&self, lane: &Lane, batched: &Batched, now: Now) -> Option<RateBrief> {
        let Batched { ref key, cost, probe } = *batched;
        if !lane.is_bare_rate || key.width() != Width::Narrow || cost == 0 {
            return None;
        }
        let record = lane.store.try_find(key, Width::Narrow, probe)?;
        let receipt = lane.try_rate_at(record, now, cost)?;
        let (form, word, identity) = (key.form(), key.words()[0], record.identity());
        Some(RateBrief { form, word, identity, cost, at: now.elapsed, receipt })
    }

    #[inline(always)]
    pub(super) fn enter_batch<'a>(
        &'a self,
        mut requests: impl Iterator<Item = (KeyBuf, u64)>,
        mut answer: impl FnMut(usize, Answer<'a>),
    ) {
        let Some(lane) = &self.lane else {
            return requests
                .enumerate()
                .for_each(|(index, (key, cost))| answer(index, self.check_fully(&key, cost)));
        };
        let store = &*lane.store;
        let mut batch = [Batched { key: KeyBuf::NOTHING, cost: 0, probe: Probe::default() }; BATCH];
        for first in (0..).step_by(BATCH) {
            let mut len = 0;
            for (slot, (key, cost)) in batch.iter_mut().zip(&mut requests) {
                *slot = Batched { key, cost, probe: store.probe(&key, key.width()) };
                if len < 2 * AHEAD {
                    store.prefetch_entry(&key, slot.probe);
                }
                len += 1;
            }
            let (batch, now) = (&batch[..len], lane.now());
            batch.iter().take(AHEAD).for_each(|soon| store.prefetch_record(&soon.key, soon.probe));
            for (index, batched) in batch.iter().enumerate() {
                if let Some(later) = batch.get(index + 2 * AHEAD) {
                    store.prefetch_entry(&later.key, later.probe);
                }
                if let Some(soon) = batch.get(index + AHEAD) {
                    store.prefetch_record(&soon.key, soon.probe);
                }
                // A grant that is built here is not copied on its way to `answer`.
                match self.try_batched_rate(lane, batched, now) {
                    Some(brief) => answer(first + index, Ok(Grant::rate(&self.compiled, brief))),
                    None => answer(first + index, (self.entries.batched)(self, batched, &now)),
                }
            }
            if len < BATCH {
                return;
            }
        }
    }
}
