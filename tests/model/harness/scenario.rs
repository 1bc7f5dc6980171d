//! What a scenario is made of, as plain data, and how to say it to the library.

use ratewell::policy::Route;
use ratewell::{KeyBuf, Kind, Limit, ManualClock, Options, Policy};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, SystemTime};

pub type Name = &'static str;
/// Stands for a key of some type: see [`key`].
pub type KeyId = u64;

pub const SECOND: u64 = 1_000_000_000;
pub const UNLIMITED: u64 = Limit::UNLIMITED;
pub const PLANS: [Name; 3] = ["free", "pro", "team"];
pub const SUBJECTS: [Name; 3] = ["key", "ip", "user"];
pub const COMBINATIONS: [Name; 2] = ["user+ip", "key+ip+user"];
pub const GLOBAL: Name = "global";
pub const UNITS: [Name; 3] = ["requests", "tokens", "bytes"];
pub const BUCKETS: [Name; 3] = ["default", "read", "write"];
pub const LIMITS: [Name; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];

/// What a scenario may contain.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// Plans, subjects, units, buckets, routes and named anchors: all that a `Limiter` lacks.
    pub policies: bool,
    pub reloads: bool,
    /// Saving a snapshot and starting from it.
    pub restarts: bool,
    /// A small `max_keys`.
    pub caps: bool,
    /// Steps of the wall clock forward.
    pub wall_steps: bool,
    /// Only limits of this kind.
    pub only: Option<Kind>,
    /// At most four limits that count requests per key, mostly of the cheapest kinds: what the
    /// library has short paths for.
    pub plain: bool,
}

impl Scope {
    pub const ENGINE: Self = Self {
        policies: true,
        reloads: true,
        restarts: cfg!(feature = "snapshot"),
        caps: true,
        wall_steps: true,
        only: None,
        plain: false,
    };
    pub const LIMITER: Self = Self { policies: false, reloads: false, ..Self::ENGINE };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Period {
    Day,
    Week,
    Month,
    Year,
}

/// Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Gcra { window: u64 },
    Log { window: u64 },
    Counter { window: u64 },
    Fixed { window: u64, boost: Option<Boost> },
    FirstRequest { window: u64 },
    Calendar { period: Period, zone: Option<Name>, billing: bool },
    Interval,
    Concurrency,
    Stock,
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Boost {
    pub first: u64,
    pub times: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Count {
    All,
    Success,
    Failure,
}

/// What one plan gets of a limit.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub max: u64,
    pub burst: Option<u64>,
    pub every: u64,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub name: Name,
    pub shape: Shape,
    pub per: Name,
    pub unit: Name,
    /// In the order of [`PLANS`].
    pub allowances: [Allowance; 3],
    pub count: Option<Count>,
    pub lockout: Option<u64>,
    pub shadow: bool,
}

#[derive(Clone, Debug)]
pub struct Bucket {
    pub name: Name,
    pub limits: Vec<Name>,
    /// The cost of the route `/NAME`.
    pub route_cost: Option<(Name, u64)>,
}

#[derive(Clone, Debug)]
pub struct Terms {
    pub plans: Vec<Name>,
    pub plans_by: Name,
    pub rules: Vec<Rule>,
    /// `default` is the first.
    pub buckets: Vec<Bucket>,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub terms: Terms,
    pub wall: u64,
    pub max_keys: Option<usize>,
    /// How many keys the scenario draws from, starting at `first_key`.
    pub keys: u64,
    pub first_key: KeyId,
    /// Options that must change no answer.
    pub secret: bool,
    pub alerts: bool,
    pub statistics: bool,
}

#[derive(Clone, Debug)]
pub struct Ask {
    pub bucket: Name,
    pub by_route: bool,
    pub plan: Option<Name>,
    pub anchor: Option<u64>,
    pub subjects: Vec<(Name, KeyId)>,
    pub costs: Vec<(Name, u64)>,
}

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Dropped,
    Success,
    Failure,
    Refund,
    Settle(Name, u64),
}

/// Instants are in nanoseconds since the Unix epoch.
#[derive(Clone, Debug)]
pub enum Change {
    Release {
        limit: Name,
        key: KeyId,
        amount: u64,
    },
    SetStock {
        limit: Name,
        key: KeyId,
        held: u64,
    },
    Reset {
        limit: Name,
        key: KeyId,
    },
    ResetKey {
        subject: Name,
        key: KeyId,
    },
    Assign {
        key: KeyId,
        plan: Name,
        from: Option<u64>,
    },
    Unassign {
        key: KeyId,
    },
    Override {
        limit: Name,
        key: KeyId,
        max: u64,
        until: Option<u64>,
    },
    RemoveOverride {
        limit: Name,
        key: KeyId,
    },
    Pause {
        limit: Name,
        key: KeyId,
        length: u64,
    },
    /// Pauses every limit of a `Limiter`.
    PauseKey {
        key: KeyId,
        length: u64,
    },
    /// Without an instant, it removes the anchor.
    Anchor {
        key: KeyId,
        at: Option<u64>,
    },
    Reload(Terms),
}

#[derive(Clone, Debug)]
pub enum Step {
    /// Without an ending, the grant is held.
    Check(Ask, Option<Ending>),
    /// A check, and if it must wait, a peek one nanosecond early and a check on time.
    Retry(Ask),
    /// Every grant is held.
    Batch(Vec<Ask>),
    Peek(Ask),
    /// Ends the held grant at this place.
    End(usize, Ending),
    /// Charges more, in each unit, to the held grant at this place.
    ChargeMore(usize, Vec<(Name, u64)>),
    /// Drops every grant, saves a snapshot, and restores it under these terms after this long.
    Restart(Terms, u64),
    Advance(u64),
    JumpWall(u64),
    Change(Change),
    /// Reads a key's usage, and lists the subject's keys.
    Inspect(Name, KeyId),
}

/// The id of the tuple of these keys: a byte for each, after a 1. That of one key is its own.
pub fn tuple_id(parts: &[KeyId]) -> KeyId {
    parts.iter().fold(u64::from(parts.len() > 1), |id, part| id << 8 | part)
}

/// Different ids give different keys, of every type, that look as alike as they can.
pub fn key(id: KeyId) -> KeyBuf {
    let part = |from_last: u32| key(id >> (8 * from_last) & 0xff);
    match id.max(1).ilog2() / 8 {
        0 => {}
        2 => return KeyBuf::new((&part(1), &part(0))),
        _ => return KeyBuf::new((&part(2), &part(1), &part(0))),
    }
    let n = id as u16 / 13;
    match id % 13 {
        0 => KeyBuf::new(n),
        1 => KeyBuf::new(n.to_string()),
        2 => KeyBuf::new(Ipv4Addr::from(u32::from(n))),
        3 => KeyBuf::new(format!("{n:x>40}")),
        4 => KeyBuf::new(format!("{n:x>100}")),
        5 => KeyBuf::new(Ipv6Addr::from(u128::from(n))),
        6 => KeyBuf::new(-1 - i32::from(n)),
        7 => KeyBuf::new(1 << 64 | u128::from(n)),
        8 => KeyBuf::new(&u64::from(n).to_le_bytes()),
        9 => KeyBuf::new((n.to_string(), "")),
        10 => KeyBuf::new(("", n.to_string())),
        11 => KeyBuf::new((n, (), format!("{n:x>40}"))),
        _ if n == 0 => KeyBuf::new(()),
        _ => KeyBuf::new(u64::MAX - u64::from(n)),
    }
}

pub fn instant(wall: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(wall)
}

impl Shape {
    pub fn kind(self) -> Kind {
        match self {
            Self::Gcra { .. } => Kind::Gcra,
            Self::Log { .. } => Kind::SlidingLog,
            Self::Counter { .. } => Kind::SlidingCounter,
            Self::Fixed { .. } | Self::FirstRequest { .. } => Kind::Fixed,
            Self::Calendar { .. } => Kind::Calendar,
            Self::Interval => Kind::Interval,
            Self::Concurrency => Kind::Concurrency,
            Self::Stock => Kind::Stock,
            Self::Size => Kind::Size,
        }
    }
}

impl Rule {
    pub fn on(&self, plan: Name) -> Allowance {
        self.allowances[PLANS.iter().position(|&name| name == plan).unwrap()]
    }

    /// The limit with one allowance, for every plan.
    fn limit_with(&self, Allowance { max, every, .. }: Allowance) -> Limit {
        let time = Duration::from_nanos;
        let limit = match self.shape {
            Shape::Gcra { window } => Limit::gcra(max, time(window)),
            Shape::Log { window } => Limit::sliding_log(max, time(window)),
            Shape::Counter { window } => Limit::sliding_counter(max, time(window)),
            Shape::Fixed { window, .. } => Limit::fixed(max, time(window)),
            Shape::Calendar { period: Period::Day, .. } => Limit::daily(max),
            Shape::Calendar { period: Period::Week, .. } => Limit::weekly(max),
            Shape::Calendar { period: Period::Month, .. } => Limit::monthly(max),
            Shape::Calendar { period: Period::Year, .. } => Limit::yearly(max),
            Shape::FirstRequest { window } => {
                Limit::fixed(max, time(window)).anchor_first_request()
            }
            Shape::Interval => Limit::interval(time(every)),
            Shape::Concurrency => Limit::concurrent(max),
            Shape::Stock => Limit::stock(max),
            Shape::Size => Limit::size(max),
        };
        let limit = match self.shape {
            Shape::Fixed { boost: Some(boost), .. } => limit.boost(time(boost.first), boost.times),
            Shape::Calendar { zone: Some(zone), .. } => limit.zone(zone),
            Shape::Calendar { billing: true, .. } => limit.anchor_billing(),
            _ => limit,
        };
        let limit = match self.count {
            Some(Count::All) => limit.count_all(),
            Some(Count::Success) => limit.count_success(),
            Some(Count::Failure) => limit.count_failure(),
            None => limit,
        };
        let limit = if self.shadow { limit.shadow() } else { limit };
        let limit = self.lockout.map(time).into_iter().fold(limit, Limit::lockout);
        let limit = match self.per.contains('+') {
            true => limit.per_each(self.per.split('+')),
            false => limit.per(self.per),
        };
        limit.named(self.name).unit(self.unit)
    }
}

impl Terms {
    pub fn rule(&self, name: Name) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.name == name)
    }

    /// For a `Limiter`.
    pub fn limits(&self) -> impl Iterator<Item = Limit> {
        self.rules.iter().map(|rule| {
            let allowance = rule.on(self.plans[0]);
            allowance.burst.into_iter().fold(rule.limit_with(allowance), Limit::burst)
        })
    }

    pub fn policy(&self) -> Policy {
        let mut policy = Policy::builder().plans(self.plans.clone()).plans_by(self.plans_by);
        for rule in &self.rules {
            let mut limit = rule.limit_with(rule.allowances[0]);
            for &plan in &self.plans {
                let Allowance { max, burst, every } = rule.on(plan);
                limit = match (rule.shape, burst) {
                    (Shape::Interval, _) => limit.every_for(plan, Duration::from_nanos(every)),
                    (_, Some(burst)) => limit.max_for(plan, max).burst_for(plan, burst),
                    (_, None) => limit.max_for(plan, max),
                };
            }
            policy = policy.limit(limit);
        }
        for Bucket { name, limits, route_cost } in &self.buckets {
            let route = Route::new([format!("/{name}").as_str()], name);
            let route = route_cost.iter().fold(route, |route, &(unit, n)| route.cost(unit, n));
            policy = policy.bucket(name, limits.clone()).route(route);
        }
        policy.build().unwrap()
    }
}

impl Setup {
    pub fn options(&self, clock: &ManualClock) -> Options {
        let options = Options::new().clock(clock).statistics(self.statistics);
        let options = self.max_keys.into_iter().fold(options, Options::max_keys);
        let options = if self.secret { options.secret_keys() } else { options };
        if self.alerts { options.alerts([50, 100], |_| {}) } else { options }
    }
}

impl Ask {
    pub fn key_of(&self, subject: Name) -> Option<KeyId> {
        if subject == GLOBAL {
            return Some(0);
        }
        let given = |part| self.subjects.iter().find(|&&(name, _)| name == part).map(|it| it.1);
        Some(tuple_id(&subject.split('+').map(given).collect::<Option<Vec<_>>>()?))
    }
}
