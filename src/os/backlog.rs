//! Whether a clean-up that works in small pieces should run again soon.

/// What a round of pruning or log rotation has left. The greater of two is the result of both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backlog {
    Clear,
    /// There may be more to do, so the next round should come soon.
    Remains,
}
