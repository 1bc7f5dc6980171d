//! A typical request to each page.

use crate::by_hand;
use ratewell::{Engine, Error, ManualClock, Options, Request};
use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

const CHARACTERS: u64 = 800;
const EVENTS: u64 = 20;

/// Checks a request of the customer with this number, ends it, and says whether it was admitted.
pub type Decide = Box<dyn Fn(usize) -> bool + Sync>;

/// Each customer has a key and an account, both of 32 bytes, and an address.
#[derive(Clone)]
pub struct Customers {
    keys: Arc<[String]>,
    accounts: Arc<[String]>,
    addresses: Arc<[IpAddr]>,
}

impl Customers {
    pub fn new(count: usize) -> Self {
        let scattered = || (0..count as u64).map(|index| index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let texts = |prefix| scattered().map(|bits| format!("{prefix}{bits:024x}")).collect();
        Self {
            keys: texts("sk_live_"),
            accounts: texts("account_"),
            addresses: scattered().map(|bits| Ipv4Addr::from(bits as u32).into()).collect(),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    /// Default options, and requests that name their bucket by its handle.
    Plain,
    ByRoute,
    /// With thresholds that no customer reaches.
    Alerts,
    /// With an override on a key that makes no request.
    Override,
    /// On a manual clock, so that the work does not depend on the time: a boost comes and goes.
    Stopped,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Page {
    Speech,
    Memory,
    Audio,
    Payments,
    Events,
}

impl Page {
    pub const ALL: [Self; 5] =
        [Self::Speech, Self::Memory, Self::Audio, Self::Payments, Self::Events];

    pub fn name(self) -> &'static str {
        match self {
            Self::Speech => "speech",
            Self::Memory => "memory",
            Self::Audio => "audio",
            Self::Payments => "payments",
            Self::Events => "events",
        }
    }

    /// A new engine, with every customer on a paid plan that admits at least 200 requests at once.
    pub fn engine(self, customers: &Customers, setup: Setup) -> Result<Decide, Error> {
        let (plan, bucket, limit, (method, path)) = match self {
            Self::Speech => ("pro", "default", "daily", ("POST", "/v1/memos")),
            Self::Memory => {
                ("BUSINESS", "SEARCH", "search", ("POST", "/v1/characters/42/memories/search"))
            }
            Self::Audio => ("pro", "default", "daily", ("GET", "/api/v1/tracks/42")),
            Self::Payments => ("bulk", "general", "general", ("GET", "/v1/customers/42")),
            Self::Events => ("pro", "default", "minute", ("POST", "/events")),
        };
        let options = match setup {
            Setup::Alerts => Options::new().alerts([80, 100], |alert| _ = black_box(alert)),
            Setup::Stopped => Options::new().clock(ManualClock::default()),
            _ => Options::new(),
        };
        let engine = Engine::with_options(self.policy().parse()?, options)?;
        let (plan, handle) = (engine.plan(plan)?, engine.bucket(bucket)?);
        let holders = if self == Self::Payments { &customers.accounts } else { &customers.keys };
        holders.iter().try_for_each(|holder| engine.assign(holder, plan))?;
        if setup == Setup::Override {
            engine.set_override(limit, "another key", 1_000_000, None)?;
        }
        if setup == Setup::ByRoute {
            assert_eq!(engine.usage_for(Request::route(method, path)).bucket(), Some(bucket));
            return self.requests(engine, customers, move || Request::route(method, path));
        }
        self.requests(engine, customers, move || Request::new(handle))
    }

    fn policy(self) -> &'static str {
        match self {
            Self::Speech => include_str!("../../policies/speech.toml"),
            Self::Memory => include_str!("../../policies/memory.toml"),
            Self::Audio => include_str!("../../policies/audio.toml"),
            Self::Payments => include_str!("../../policies/payments.toml"),
            Self::Events => include_str!("../../policies/events.toml"),
        }
    }

    fn requests(
        self,
        engine: Engine,
        customers: &Customers,
        request: impl Fn() -> Request<'static> + Sync + 'static,
    ) -> Result<Decide, Error> {
        let Customers { keys, accounts, addresses } = customers.clone();
        let key = engine.subject(if self == Self::Audio { "user" } else { "key" })?;
        Ok(match self {
            Self::Speech | Self::Events => {
                let (unit, cost) = match self {
                    Self::Speech => (engine.unit("characters")?, CHARACTERS),
                    _ => (engine.unit("events")?, EVENTS),
                };
                Box::new(move |at| {
                    admits(engine.check(request().subject(key, &keys[at]).cost(unit, cost)))
                })
            }
            Self::Memory => {
                Box::new(move |at| admits(engine.check(request().subject(key, &keys[at]))))
            }
            Self::Audio => {
                let ip = engine.subject("ip")?;
                Box::new(move |at| {
                    let request = request().subject(key, &keys[at]).subject(ip, addresses[at]);
                    admits(engine.check(request))
                })
            }
            Self::Payments => {
                let account = engine.subject("account")?;
                Box::new(move |at| {
                    let request = request().subject(key, &keys[at]).subject(account, &accounts[at]);
                    admits(engine.check(request))
                })
            }
        })
    }

    /// The same bucket and plan, written by hand.
    pub fn by_hand(self, customers: &Customers) -> Decide {
        let Customers { keys, accounts, addresses } = customers.clone();
        match self {
            Self::Speech => {
                let (page, cost) = (by_hand::Speech::new(&keys, 1), black_box(CHARACTERS));
                Box::new(move |at| admits(page.check(&keys[at], cost)))
            }
            Self::Memory => {
                let page = by_hand::Memory::new(&keys, 3);
                Box::new(move |at| admits(page.check(&keys[at])))
            }
            Self::Audio => {
                let page = by_hand::Audio::new(&keys, 2);
                Box::new(move |at| admits(page.check(&keys[at], addresses[at])))
            }
            Self::Payments => {
                let page = by_hand::Payments::new(&accounts, 1);
                Box::new(move |at| admits(page.check(&keys[at], &accounts[at])))
            }
            Self::Events => {
                let (page, cost) = (by_hand::Events::new(&keys, 2), black_box(EVENTS));
                Box::new(move |at| admits(page.check(&keys[at], cost)))
            }
        }
    }
}

/// Makes the whole result exist in memory, and says whether it admits.
#[inline(always)]
fn admits<T, E>(result: Result<T, E>) -> bool {
    black_box(&result).is_ok()
}
