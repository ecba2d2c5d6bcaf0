//! The result of a clean-up that works in small batches, which tells the caller whether to run it again soon.

/// Whether work is left after a round of pruning or log rotation. Combine two results with `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backlog {
    /// Nothing is left to do.
    Clear,
    /// There may be more to do, so the next round should come soon.
    Remains,
}
