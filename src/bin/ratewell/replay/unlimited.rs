//! Plays the same events where no limit denies, to learn what each caller asked for.
//!
//! Under the real policy no caller's use passes the max, which says nothing of the max it needed.

use super::backend::Local;
use super::player::Player;
use crate::event::{Check, Event, Operation};
use crate::summary::Demand;
use ratewell::{Error, ManualClock, Policy};
use std::time::SystemTime;

/// With nothing to deny it, a `repeat` is played one by one, so it must end somewhere.
const MAX_REPEAT: u64 = 100_000;

pub(super) struct Unlimited(Player<Local>);

impl Unlimited {
    pub(super) fn new(policy: &Policy) -> Result<Self, Error> {
        let policy = ratewell::__cli::without_denials(policy);
        let clock = ManualClock::new(SystemTime::UNIX_EPOCH);
        Ok(Self(Player::new(Local::new(&policy, &clock)?, policy, clock)))
    }

    /// Takes an event that the real policy has played. An error here is no mistake of the trace's:
    /// it may settle or hold again a request that the real policy denied.
    pub(super) fn play(&mut self, event: &Event) -> Option<Demand> {
        let player = &mut self.0;
        player.move_clock(event.at).ok()?;
        match &event.operation {
            Operation::Check(Check { is_peek: true, .. })
            | Operation::Override { .. }
            | Operation::Pause { .. } => None,
            Operation::Check(check) => {
                let repeat = check.repeat.min(MAX_REPEAT);
                let before = player.usage_for(check).ok()?;
                let answer = player.check(check, repeat).ok()?;
                answer.denied.is_none().then_some(Demand { before, after: answer.usage, repeat })
            }
            _ => player.play(event).ok().and(None),
        }
    }
}
