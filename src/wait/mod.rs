//! Waiting in line for a grant, instead of taking a denial.
//!
//! `queues` keeps who waits behind whom, and `waitlist` shares that between threads. A `waiter`
//! takes a `turn` each time that it is woken, and `sleep`s in between.

mod calls;
mod forecast;
mod lateness;
mod needs;
#[cfg(feature = "tokio")]
mod payment;
mod queues;
mod settings;
mod sleep;
#[cfg(feature = "tokio")]
mod throttle;
mod turn;
mod waiter;
mod waitlist;

pub use settings::Wait;
#[cfg(feature = "redis")]
pub(crate) use sleep::Sleep;
#[cfg(feature = "tokio")]
pub use throttle::Throttled;
#[cfg(test)]
pub(crate) use waiter::Waiter;
