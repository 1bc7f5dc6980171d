//! A limit once it is checked and resolved against the plans.

use super::http::Statuses;
use crate::limit::{Anchor, Counting, Kind, Period};
use crate::name::Name;
use crate::zone::Zone;

/// A valid limit. Times are nanoseconds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Spec {
    pub(crate) name: Name,
    pub(crate) label: String,
    /// `None` for a `global` limit and for `size`, which need no value. A combination of subjects
    /// has a name of its own, such as `user+ip`, and its keys are tuples.
    pub(crate) subject: Option<Name>,
    /// The subjects of a combination, in order. Empty for any other limit.
    pub(crate) parts: Vec<Name>,
    pub(crate) unit: Name,
    pub(crate) shape: Shape,
    /// One for each plan, in the policy's order.
    pub(crate) allowances: Vec<Allowance>,
    /// `Billing` only on a calendar without a zone, `FirstRequest` only on a plain fixed window.
    pub(crate) anchor: Option<Anchor>,
    pub(crate) lockout: Option<u64>,
    pub(crate) counting: Counting,
    pub(crate) success: Statuses,
    pub(crate) shadow: bool,
}

/// The settings that are the same on every plan.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Shape {
    Gcra { window: u64 },
    SlidingLog { window: u64 },
    SlidingCounter { window: u64 },
    Fixed { window: u64, boost: Option<Boost> },
    Calendar { period: Period, zone: Option<Zone> },
    Interval,
    Concurrency { max_hold: Option<u64> },
    Stock,
    Size,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Boost {
    /// Above 0 and at most the window.
    pub(crate) first: u64,
    /// `(times - 1) * max` is at most `MAX_COUNT` for every finite max.
    pub(crate) times: u64,
}

/// The settings that plans differ in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Allowance {
    /// May be `UNLIMITED`. It is 1 for an interval.
    pub(crate) max: u64,
    /// For GCRA, if one was set. May be `UNLIMITED`, which makes the limit so unless max is 0.
    pub(crate) burst: Option<u64>,
    /// For an interval; else 0.
    pub(crate) every: u64,
}

impl Shape {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Gcra { .. } => Kind::Gcra,
            Self::SlidingLog { .. } => Kind::SlidingLog,
            Self::SlidingCounter { .. } => Kind::SlidingCounter,
            Self::Fixed { .. } => Kind::Fixed,
            Self::Calendar { .. } => Kind::Calendar,
            Self::Interval => Kind::Interval,
            Self::Concurrency { .. } => Kind::Concurrency,
            Self::Stock => Kind::Stock,
            Self::Size => Kind::Size,
        }
    }

    pub(crate) fn window(&self) -> Option<u64> {
        match *self {
            Self::Gcra { window }
            | Self::SlidingLog { window }
            | Self::SlidingCounter { window }
            | Self::Fixed { window, .. } => Some(window),
            _ => None,
        }
    }

    pub(crate) fn period(&self) -> Option<Period> {
        match *self {
            Self::Calendar { period, .. } => Some(period),
            _ => None,
        }
    }
}

/// How a grant ends. Its permits return in every case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Success,
    Failure,
    Refund,
}

impl Spec {
    /// Whether the limit's charge comes back when a grant ends so. Permits are not asked.
    pub(crate) fn is_refunded_on(&self, ending: Ending) -> bool {
        match ending {
            Ending::Success => self.counting == Counting::Failure,
            Ending::Failure => self.counting == Counting::Success,
            Ending::Refund => true,
        }
    }

    pub(crate) fn opens_on_first_request(&self) -> bool {
        self.anchor == Some(Anchor::FirstRequest)
    }

    /// Whether usage counted under `earlier` carries over to this limit.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        self.name == earlier.name
            && self.subject == earlier.subject
            && self.shape.kind() == earlier.shape.kind()
            && self.shape.window() == earlier.shape.window()
            && self.shape.period() == earlier.shape.period()
            && self.opens_on_first_request() == earlier.opens_on_first_request()
    }
}
