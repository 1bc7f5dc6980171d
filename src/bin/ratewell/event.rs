//! What a line of a trace or a log asks the engine to do.

use std::time::{Duration, SystemTime};

pub(crate) struct Event {
    pub(crate) at: Option<SystemTime>,
    pub(crate) operation: Operation,
}

pub(crate) enum Operation {
    Check(Check),
    Finish { id: String, ending: Ending<String> },
    Assign { key: String, plan: String, from: Option<SystemTime> },
    Anchor { key: String, from: SystemTime },
    Override { account: Account, max: Option<u64>, until: Option<SystemTime> },
    Pause { account: Account, duration: Duration },
    Release { account: Account, amount: u64 },
    Reset { account: Account },
    Restart,
}

/// One key's use of one limit.
pub(crate) struct Account {
    pub(crate) limit: String,
    /// A value for each of the limit's subjects, so none for a global limit.
    pub(crate) key: Vec<String>,
}

pub(crate) struct Check {
    pub(crate) is_peek: bool,
    pub(crate) target: Target,
    pub(crate) subjects: Vec<(String, String)>,
    pub(crate) plan: Option<String>,
    pub(crate) anchor: Option<SystemTime>,
    pub(crate) costs: Vec<(String, u64)>,
    pub(crate) request_id: Option<String>,
    /// At least 1, and exactly 1 with `hold`.
    pub(crate) repeat: u64,
    pub(crate) hold: Option<String>,
    /// How a grant that is not held ends.
    pub(crate) outcome: Outcome,
}

pub(crate) enum Target {
    Bucket(String),
    Route { method: String, path: String },
}

/// How a grant ends. `U` stands for a unit.
pub(crate) enum Ending<U> {
    As(Outcome),
    Settle(Vec<(U, u64)>),
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    /// Every charge stays.
    Unknown,
    Success,
    Failure,
    Refund,
    /// A response, which each limit judges by its own `success`.
    Status(u16),
}
