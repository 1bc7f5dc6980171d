//! The five pricing pages of `policies/`, as ratewell runs them and as written by hand.

mod by_hand;
mod pages;

pub use pages::{Customers, Decide, Page, Setup};
