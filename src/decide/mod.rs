//! The one way that a request is decided, behind both `Limiter` and `Engine`.
//!
//! `compile` turns each bucket of a policy into a list of steps. `charge` resolves a request against
//! one, `check` decides it, with `full_step` for what is not the common case, and `refund` ends the
//! grant. `short_cut` is the same check, unrolled for a limiter's plain limits.

mod admin;
mod alert;
mod charge;
mod check;
mod compile;
mod compiled;
mod counters;
mod full_step;
mod grant;
mod in_force;
mod notify;
mod options;
mod refund;
mod request;
mod short_cut;
mod signal;
mod top_up;
mod verdict;

pub use alert::Alert;
pub(crate) use charge::Charge;
pub(crate) use check::Mode;
#[cfg(feature = "snapshot")]
pub(crate) use compiled::Location;
pub(crate) use compiled::{CompiledLimit, CompiledPolicy, Shared, Step, bits};
pub(crate) use counters::Totals;
pub(crate) use grant::PolicyRef;
pub use grant::{Grant, OwnedGrant};
pub(crate) use in_force::{Account, InForce};
pub use options::Options;
#[cfg(any(feature = "tower", feature = "actix"))]
pub(crate) use request::Target;
pub use request::{Bucket, Plan, Request, Subject, Unit};
pub(crate) use short_cut::{Outcome, ShortCut};
pub(crate) use signal::{Change, Listener};

#[cfg(feature = "redis")]
pub(crate) use crate::policy::Ending;
#[cfg(any(feature = "tower", feature = "actix", feature = "redis"))]
pub(crate) use refund::Settlement;
#[cfg(feature = "redis")]
pub(crate) use verdict::Verdict;
