//! How far in time a log has come, which a few wrongly dated lines must not decide.

/// How late a line may be and still be put in its place, in nanoseconds.
pub(super) const WINDOW: u64 = 10 * 60 * 1_000_000_000;
/// How many more lines must agree with one that jumps ahead by more than the window.
const CONFIRMATIONS: usize = 3;

#[derive(Clone, Default)]
pub(super) struct Watermark {
    /// The latest time that is believed.
    latest: Option<u64>,
    /// The times that are not believed yet, the latest first. A log's first is one of them.
    jumps: Vec<u64>,
}

impl Watermark {
    pub(super) fn is_unused(&self) -> bool {
        self.latest.is_none() && self.jumps.is_empty()
    }

    pub(super) fn time(&self) -> u64 {
        self.latest.unwrap_or(0)
    }

    pub(super) fn is_late(&self, at: u64) -> bool {
        at + WINDOW < self.time()
    }

    /// Takes the time of the next line that is not late.
    pub(super) fn advance(&mut self, at: u64) {
        self.jumps.retain(|&jump| jump <= at + WINDOW);
        self.jumps.insert(self.jumps.partition_point(|&jump| jump > at), at);
        while let Some(&earliest) = self.jumps.last()
            && (self.jumps.len() > CONFIRMATIONS
                || self.latest.is_some_and(|latest| earliest <= latest + WINDOW))
        {
            self.latest = self.latest.max(self.jumps.pop());
        }
    }
}
