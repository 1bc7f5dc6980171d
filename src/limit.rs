//! A limit, as a user states it.

use crate::bounds::UNLIMITED;
use std::fmt;
use std::time::Duration;

/// One limit: a kind, its settings, and what it counts.
///
/// Nothing is checked until the limit goes into a [`Limiter`](crate::Limiter) or a
/// [`Policy`](crate::Policy), which refuse a setting that is out of range or does not fit the kind.
/// A max or burst is 0 to 10^15 or [`UNLIMITED`](Self::UNLIMITED), and a window 1 ms to 366 days.
///
/// ```
/// use ratewell::Limit;
/// use std::time::Duration;
///
/// let rate = Limit::gcra(600, Duration::from_secs(60)).burst(20);
/// let tokens = Limit::monthly(50_000).max_for("pro", 5_000_000).unit("tokens").per("org");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Limit {
    pub(crate) kind: Kind,
    pub(crate) name: Option<String>,
    pub(crate) label: Option<String>,
    /// One subject, or several whose combinations are counted apart.
    pub(crate) per: Option<Vec<String>>,
    pub(crate) unit: Option<String>,
    pub(crate) max: PerPlan<u64>,
    pub(crate) burst: PerPlan<u64>,
    pub(crate) every: PerPlan<Duration>,
    pub(crate) times: u64,
    pub(crate) window: Option<Duration>,
    pub(crate) period: Option<Period>,
    pub(crate) zone: Option<String>,
    pub(crate) boost: Option<(Duration, u64)>,
    pub(crate) max_hold: Option<Duration>,
    pub(crate) anchor: Option<Anchor>,
    pub(crate) lockout: Option<Duration>,
    pub(crate) counting: Option<Counting>,
    pub(crate) success: Option<Vec<u16>>,
    pub(crate) shadow: bool,
}

/// The algorithm behind a [`Limit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// See [`Limit::gcra`].
    Gcra,
    /// See [`Limit::sliding_log`].
    SlidingLog,
    /// See [`Limit::sliding_counter`].
    SlidingCounter,
    /// See [`Limit::fixed`].
    Fixed,
    /// See [`Limit::daily`], [`Limit::weekly`], [`Limit::monthly`] and [`Limit::yearly`].
    Calendar,
    /// See [`Limit::interval`].
    Interval,
    /// See [`Limit::concurrent`].
    Concurrency,
    /// See [`Limit::stock`].
    Stock,
    /// See [`Limit::size`].
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Period {
    Day,
    Week,
    Month,
    Year,
}

/// Where windows start, if not at the ordinary instants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Anchor {
    /// A calendar's periods run from the customer's own instant.
    Billing,
    /// A fixed window opens with the charge that finds none open.
    FirstRequest,
}

/// Which requests keep their charge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counting {
    All,
    Success,
    Failure,
}

/// A setting that plans may differ in. A later entry for a plan replaces an earlier one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct PerPlan<T> {
    pub(crate) otherwise: Option<T>,
    pub(crate) plans: Vec<(String, T)>,
}

impl Limit {
    /// A max that admits everything. Usage is still counted, except by GCRA and sliding logs.
    pub const UNLIMITED: u64 = UNLIMITED;

    pub(crate) fn of_kind(kind: Kind) -> Self {
        Self {
            kind,
            name: None,
            label: None,
            per: None,
            unit: None,
            max: PerPlan::default(),
            burst: PerPlan::default(),
            every: PerPlan::default(),
            times: 1,
            window: None,
            period: None,
            zone: None,
            boost: None,
            max_hold: None,
            anchor: None,
            lockout: None,
            counting: None,
            success: None,
            shadow: false,
        }
    }

    fn counting(kind: Kind, max: u64) -> Self {
        let mut limit = Self::of_kind(kind);
        limit.max.otherwise = Some(max);
        limit
    }

    fn windowed(kind: Kind, max: u64, window: Duration) -> Self {
        Self { window: Some(window), ..Self::counting(kind, max) }
    }

    fn calendar(period: Period, max: u64) -> Self {
        Self { period: Some(period), ..Self::counting(Kind::Calendar, max) }
    }

    /// A smooth rate of `max` per `window`: a bucket that drains steadily and holds
    /// [`burst`](Self::burst) units, `max` by default.
    pub fn gcra(max: u64, window: Duration) -> Self {
        Self::windowed(Kind::Gcra, max, window)
    }

    /// At most `max` in any span of `window`, exactly. It remembers each request, so `max` is at
    /// most 10^6.
    pub fn sliding_log(max: u64, window: Duration) -> Self {
        Self::windowed(Kind::SlidingLog, max, window)
    }

    /// About `max` in any span of `window`: this window's count, plus the previous one's weighted
    /// by the share of this window still to run.
    pub fn sliding_counter(max: u64, window: Duration) -> Self {
        Self::windowed(Kind::SlidingCounter, max, window)
    }

    /// At most `max` in each window. Windows start at multiples of `window` since the Unix epoch.
    pub fn fixed(max: u64, window: Duration) -> Self {
        Self::windowed(Kind::Fixed, max, window)
    }

    /// At most `max` each day, from midnight UTC.
    pub fn daily(max: u64) -> Self {
        Self::calendar(Period::Day, max)
    }

    /// At most `max` each week, from Monday, midnight UTC.
    pub fn weekly(max: u64) -> Self {
        Self::calendar(Period::Week, max)
    }

    /// At most `max` each month, from the 1st, midnight UTC.
    pub fn monthly(max: u64) -> Self {
        Self::calendar(Period::Month, max)
    }

    /// At most `max` each year, from 1 January, midnight UTC.
    pub fn yearly(max: u64) -> Self {
        Self::calendar(Period::Year, max)
    }

    /// One request, whatever its cost, and then none until `every` has passed.
    pub fn interval(every: Duration) -> Self {
        let mut limit = Self::of_kind(Kind::Interval);
        limit.every.otherwise = Some(every);
        limit
    }

    /// At most `max` grants alive at once, up to 10^9. Each takes one permit, whatever its cost.
    pub fn concurrent(max: u64) -> Self {
        Self::counting(Kind::Concurrency, max)
    }

    /// At most `max` held until released: stored bytes, seats, created objects.
    pub fn stock(max: u64) -> Self {
        Self::counting(Kind::Stock, max)
    }

    /// At most `max` in one request. It keeps no state and needs no key.
    pub fn size(max: u64) -> Self {
        Self::counting(Kind::Size, max)
    }

    /// Names the limit in denials, statuses and snapshots.
    ///
    /// The default is its kind, or `daily`, `weekly`, `monthly` or `yearly`; a second limit that
    /// would have the same default gets `-2`, and so on.
    pub fn named(mut self, name: &str) -> Self {
        self.name = Some(name.to_owned());
        self
    }

    /// Sets the text of `{label}` in HTTP templates. The default is the name.
    pub fn label(mut self, label: &str) -> Self {
        self.label = Some(label.to_owned());
        self
    }

    /// For GCRA: how many units may pass at one instant.
    pub fn burst(mut self, burst: u64) -> Self {
        self.burst.otherwise = Some(burst);
        self
    }

    /// For a fixed window: adds a pool of `(times - 1) * max` during the `first` part of each
    /// window. The pool is spent first, and what is left of it lapses.
    pub fn boost(mut self, first: Duration, times: u64) -> Self {
        self.boost = Some((first, times));
        self
    }

    /// For a calendar limit: the IANA time zone whose midnights it follows.
    #[cfg(feature = "zones")]
    pub fn zone(mut self, zone: &str) -> Self {
        self.zone = Some(zone.to_owned());
        self
    }

    /// For a concurrency limit: gives grants a deadline, which their holder enforces. See
    /// [`Grant::time_left`](crate::Grant::time_left).
    pub fn max_hold(mut self, max_hold: Duration) -> Self {
        self.max_hold = Some(max_hold);
        self
    }

    /// Refunds the charge when a grant [fails](crate::Grant::fail). The default for stock.
    pub fn count_success(mut self) -> Self {
        self.counting = Some(Counting::Success);
        self
    }

    /// Keeps the charge when a grant [fails](crate::Grant::fail). The default for all but stock.
    pub fn count_all(mut self) -> Self {
        self.counting = Some(Counting::All);
        self
    }

    /// Refunds the charge when a grant [succeeds](crate::Grant::succeed), so that only failures
    /// count, such as wrong passwords. Each request is charged up front, so parallel guesses cannot
    /// pass the max. It does not fit stock, concurrency or size.
    pub fn count_failure(mut self) -> Self {
        self.counting = Some(Counting::Failure);
        self
    }

    /// Sets the HTTP statuses that the middleware takes for a success, when the limit counts only
    /// [successes](Self::count_success) or [failures](Self::count_failure). The default is 2xx and
    /// 101, and for stock 3xx too.
    ///
    /// ```
    /// let orders = ratewell::Limit::daily(10).count_success().success((200..300).chain([303]));
    /// ```
    pub fn success(mut self, statuses: impl IntoIterator<Item = u16>) -> Self {
        self.success = Some(statuses.into_iter().collect());
        self
    }

    /// For a calendar limit: starts each period at the customer's billing anchor, which the
    /// [request names](crate::Request::anchor) or the [engine stores](crate::Engine::set_anchor).
    ///
    /// Periods run both ways from the anchor, in UTC. Months and years keep its day and time, or
    /// take the last day of a shorter month. A customer with no anchor has the ordinary periods.
    pub fn anchor_billing(mut self) -> Self {
        self.anchor = Some(Anchor::Billing);
        self
    }

    /// For a fixed window without a boost: each key's window opens with its first request.
    pub fn anchor_first_request(mut self) -> Self {
        self.anchor = Some(Anchor::FirstRequest);
        self
    }

    /// For a limit with a window or a period: once it denies a key, it denies that key everything
    /// for this long. [Resetting](crate::Engine::reset) the limit ends the lockout.
    pub fn lockout(mut self, lockout: Duration) -> Self {
        self.lockout = Some(lockout);
        self
    }

    /// Never denies: the grant [names](crate::Grant::shadow_denials) the limit when it would have.
    pub fn shadow(mut self) -> Self {
        self.shadow = true;
        self
    }

    /// Multiplies every max and burst, to derive one limit from a clone of another.
    pub fn times(mut self, times: u64) -> Self {
        self.times = self.times.saturating_mul(times);
        self
    }

    /// Sets the subject that the limit counts per. The default is `key`; `global` is one count
    /// for all requests. Other subjects need a [`Policy`](crate::Policy).
    pub fn per(mut self, subject: &str) -> Self {
        self.per = Some(vec![subject.to_owned()]);
        self
    }

    /// In a [`Policy`](crate::Policy): counts each combination of two to four subjects apart.
    ///
    /// A request needs every one of them. The limit's key is then a tuple, such as `("ann", ip)`,
    /// and the combination is itself a subject, named like `user+ip`.
    pub fn per_each(mut self, subjects: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.per = Some(subjects.into_iter().map(|subject| subject.as_ref().to_owned()).collect());
        self
    }

    /// In a [`Policy`](crate::Policy): the unit that the limit counts. The default is `requests`.
    pub fn unit(mut self, unit: &str) -> Self {
        self.unit = Some(unit.to_owned());
        self
    }

    /// In a [`Policy`](crate::Policy): the max on one plan, in place of the constructor's.
    pub fn max_for(mut self, plan: &str, max: u64) -> Self {
        self.max.plans.push((plan.to_owned(), max));
        self
    }

    /// In a [`Policy`](crate::Policy): the [`burst`](Self::burst) on one plan.
    pub fn burst_for(mut self, plan: &str, burst: u64) -> Self {
        self.burst.plans.push((plan.to_owned(), burst));
        self
    }

    /// In a [`Policy`](crate::Policy): the [`interval`](Self::interval) on one plan.
    pub fn every_for(mut self, plan: &str, every: Duration) -> Self {
        self.every.plans.push((plan.to_owned(), every));
        self
    }
}

impl Kind {
    /// The spelling in a policy file.
    pub(crate) fn keyword(self) -> &'static str {
        match self {
            Self::Gcra => "gcra",
            Self::SlidingLog => "sliding-log",
            Self::SlidingCounter => "sliding-counter",
            Self::Fixed => "fixed",
            Self::Calendar => "calendar",
            Self::Interval => "interval",
            Self::Concurrency => "concurrency",
            Self::Stock => "stock",
            Self::Size => "size",
        }
    }
}

/// The spelling in a policy file, such as `sliding-log`.
impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.keyword())
    }
}
