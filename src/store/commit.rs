//! All or nothing: read every limit, then write each, and undo after a lost race.

use super::claim::{Claim, Stop};
use crate::algorithm::{Now, Receipt, Refusal, Rule};
use crate::clock::Timer;
use std::cmp::Reverse;

/// The claims of one request. There are at most 64.
pub(crate) trait Claims<'a>: Copy {
    fn len(self) -> usize;
    /// `None` for a limit that takes no part.
    fn get(self, step: usize) -> Option<Claim<'a>>;

    /// The step's place in its bucket, which settles ties.
    #[inline(always)]
    fn place(self, step: usize) -> usize {
        step
    }
}

impl<'a> Claims<'a> for &[Option<Claim<'a>>] {
    #[inline(always)]
    fn len(self) -> usize {
        <[_]>::len(self)
    }

    #[inline(always)]
    fn get(self, step: usize) -> Option<Claim<'a>> {
        self[step]
    }
}

/// Why nothing was charged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setback {
    Denied {
        step: usize,
        refusal: Refusal,
    },
    /// The request lost a race, or its reading was too old to deny it by. Start over. Charges that
    /// it made and undid may have denied others meanwhile.
    Again,
    Full,
}

impl Setback {
    /// A thread that was descheduled after reading the clock sees the charges made since, but not
    /// the time that paid for them. So a wait that is already over is no denial.
    #[inline(always)]
    pub(crate) fn confirmed(self, now: Now, timer: &Timer) -> Self {
        match self {
            Self::Denied { refusal: Refusal::After(wait), .. }
                if timer.now().elapsed.saturating_sub(now.elapsed) >= wait =>
            {
                Self::Again
            }
            _ => self,
        }
    }
}

/// Charges every claim or none, and returns a bit for each shadow limit that would have denied.
/// So many claims are `charged` already, by a pass that then lost a race.
#[inline(always)]
pub(crate) fn commit<'a>(
    claims: impl Claims<'a>,
    charged: usize,
    now: Now,
    timer: &Timer,
    receipts: &mut [Receipt],
) -> Result<u64, Setback> {
    // The first claim tests itself as it is charged, before anything is written.
    for step in (1..claims.len()).filter(|_| charged == 0) {
        if claims.get(step).is_some_and(|claim| !claim.shadow && claim.test(now, timer).is_err()) {
            return Err(test(claims, now, timer).err().unwrap_or(Setback::Again));
        }
    }
    let mut shadowed = 0;
    for step in charged..claims.len() {
        let Some(claim) = claims.get(step) else { continue };
        match claim.charge(now, timer) {
            Ok(receipt) => receipts[step] = receipt,
            Err(Stop::Refused(_) | Stop::Full) if claim.shadow => shadowed |= 1 << step,
            // The others were just seen to admit, so this is the one to name.
            Err(Stop::Refused(refusal)) if step == 0 => {
                return Err(Setback::Denied { step, refusal });
            }
            Err(stop) => {
                undo(claims, &receipts[..step], shadowed, now, timer);
                return Err(if stop == Stop::Full { Setback::Full } else { Setback::Again });
            }
        }
    }
    Ok(shadowed)
}

#[cold]
fn undo<'a>(claims: impl Claims<'a>, receipts: &[Receipt], shadowed: u64, now: Now, timer: &Timer) {
    for (step, &receipt) in
        receipts.iter().enumerate().filter(|(step, _)| shadowed >> step & 1 == 0)
    {
        if let Some(claim) = claims.get(step) {
            claim.refund(receipt, now.elapsed, timer);
        }
    }
}

/// The answer that `commit` would give, with nothing written.
#[inline(never)]
pub(crate) fn test<'a>(claims: impl Claims<'a>, now: Now, timer: &Timer) -> Result<(), Setback> {
    let mut verdict = Verdict::default();
    for step in 0..claims.len() {
        let Some(claim) = claims.get(step).filter(|claim| !claim.shadow) else { continue };
        match claim.test(now, timer) {
            Ok(()) => {}
            Err(Stop::Refused(refusal)) => {
                verdict.add(step, claims.place(step), claim.rule, refusal)
            }
            Err(_) => return Err(Setback::Again),
        }
    }
    verdict.setback().map_or(Ok(()), Err)
}

/// Chooses the limit that a denial names.
#[derive(Default)]
pub(crate) struct Verdict(Option<(Rank, Setback)>);

/// The kind of refusal, then its wait, then the first in the bucket.
type Rank = (u8, u64, Reverse<usize>);

impl Verdict {
    #[inline]
    pub(crate) fn add(&mut self, step: usize, place: usize, rule: &Rule, refusal: Refusal) {
        let (kind, wait) = match (refusal, rule) {
            (Refusal::Never, _) => (3, 0),
            (Refusal::WhenFreed, Rule::Stock { .. }) => (2, 0),
            (Refusal::After(wait), _) => (1, wait),
            (Refusal::WhenFreed, _) => (0, 0),
        };
        let rank = (kind, wait, Reverse(place));
        if self.0.is_none_or(|(best, _)| rank > best) {
            self.0 = Some((rank, Setback::Denied { step, refusal }));
        }
    }

    #[inline]
    pub(crate) fn setback(self) -> Option<Setback> {
        self.0.map(|(_, setback)| setback)
    }
}
